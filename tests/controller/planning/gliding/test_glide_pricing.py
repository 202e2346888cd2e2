"""Glides on rigs small enough to work out by hand."""

from dataclasses import replace
from math import log, log2

import numpy as np
import pytest

from controller.planning.gliding.glide_cost import GLIDE_PRICE, airtime_lost, rest_s
from controller.planning.gliding.glide_pieces import Glide, GlideOptions, Piece, _amplitude_bounds, _timings
from controller.planning.gliding.glide_plan import better_of, entered_from, glided
from tests.controller.planning.toys import SWAP, close, priced, shutters, toy


def opening(posed, counts=100, at_rest=(3.0, 3.0)):
    return GlideOptions(posed, (0, 1), np.array([0]), np.array([counts]), np.array(at_rest))


def test_the_rest_is_long_enough_for_the_link_and_never_nothing():
    assert 0 < rest_s(toy()) < rest_s(toy(link_s=0.2)) == 0.2


def test_each_second_beyond_the_room_is_lost_whole():
    lost_s, slopes = airtime_lost(np.array([0.5, 2, 3]), np.ones(3))
    close([lost_s[0], lost_s[2] - lost_s[1]], [GLIDE_PRICE / 2, 1 + GLIDE_PRICE])
    close(slopes - GLIDE_PRICE, [0, 1, 1])


def test_a_piece_that_starts_on_the_boundary_is_the_later_users():
    before, after = Piece(-1, 0, 1, 1), Piece(0, 1, 1, 1)
    glide = Glide(np.zeros(1), 1, 1, np.zeros(1), (before, after))
    assert (glide.pieces_before, glide.pieces_after) == ([before], [after])


@pytest.mark.parametrize("cases", [1, 200])
def test_a_piece_has_the_field_of_its_start_and_the_feed_of_its_end(cases):
    channels = np.full((2, cases, 1), 3 * np.exp(0.7j))
    posed = toy(channels, shutters(1, leakage=0.1), feed=4, min_rate=0.9, needs={12: {"share": 3}})
    glide = opening(posed).best(most_early_s=0)
    close([glide.early_s, glide.late_s, glide.pieces[-1].stop_s], [0, 0.11, 0.11])
    for start_s, stop_s, feed_gain, rate in glide.pieces:
        close(feed_gain, min(4, (0.1 + 0.9 * min(10 * stop_s, 1)) ** -2), 1e-4)
        close(rate, 0.75 * log2(1 + feed_gain * (3 * min(10 * start_s, 1)) ** 2), 1e-4)
    first = glide.pieces[0]  # The minimum needs an aperture of 0.19.
    assert 0.019 <= first.start_s < 0.019 + first.stop_s - first.start_s


def test_a_move_is_made_in_the_dwell_of_the_user_who_loses_less():
    posed = toy([[3], [3]])
    early, late = opening(posed, at_rest=(3, 4)).best(), opening(posed, at_rest=(4, 3)).best()
    close([early.early_s, early.late_s, late.early_s, late.late_s], [0.11, 0, 0, 0.11])


def test_the_boundary_lies_where_the_later_user_begins_to_hear_more():
    glide = opening(toy([[-3], [3]], background=[3, 0]), at_rest=(log(10), log(10))).best()
    assert glide.early_s == pytest.approx(0.05, abs=0.006)


def test_a_glide_keeps_to_both_limits_or_is_none():
    options = opening(toy([[3], [3]]), at_rest=(3, 4))
    assert 0.03 < options.best(0.04, 0.09).early_s <= 0.04
    assert options.best(0.04, 0.06) is None
    assert options.best(most_late_s=0).late_s == 0


def test_a_move_shorter_than_any_piece_is_one_piece_and_includes_its_backlash():
    posed = toy([[3], [3]], shutters(1, settle_s=0.001, backlash=1), background=[1, 1])
    (piece,) = opening(posed, counts=1).best(most_early_s=0).pieces
    close(piece, [0, 0.003, 1, 0.5])


@pytest.mark.parametrize(
    ("rig", "elapsed_ms", "behind", "ahead"),
    [
        ({}, 30, 30, 30),
        ({"backlash": 4}, 30, 26, 30),
        ({"backlash": 4}, 2, 0, 2),
        ({"backlash": 4}, 62, 58, 60),
        ({"lag_s": 0.005, "start_delay_s": 0.002}, 30, 23, 30),
        ({"timing_doubt": 0.1}, 30, 24, 36),
        ({"timing_doubt": 0.1}, 0, 0, 0),
        ({"timing_doubt": 0.1, "backlash": 4}, 63, 53, 60),
        ({"timing_doubt": 0.1, "backlash": 4}, 65, 60, 60),
        ({"slowness": 1.5}, 30, 30, 45),
        ({"ramp_s": 0.02}, 10, 2.5, 2.5),
    ],
)
def test_a_blade_lies_between_a_late_one_and_an_early_one(rig, elapsed_ms, behind, ahead):
    origin, target, elapsed_s = np.array([10, 90]), np.array([70, 30]), np.full(2, elapsed_ms / 1e3)
    found = _amplitude_bounds(shutters(**rig), origin, target, elapsed_s)
    close(100 * np.array(found), [[10 + behind, 90 - behind], [10 + ahead, 90 - ahead]], 1e-3)


def test_closing_shutters_may_wait_until_the_last_opening_one_has_started():
    rig, travel_s = shutters(5, caps={"max_starts": 1}, stagger_s=0.1), np.array([40, 30, 20, 10, 0]) / 1e3
    timings = _timings(rig, travel_s, np.array([False, True, False, True, False]), (0.25, 0.5))
    close(timings, [[0, 0.1, 0.2, 0.3, 0], [0.2, 0, 0.3, 0.1, 0]])


def test_shutters_that_all_go_one_way_have_one_timing():
    for opens in (True, False):
        assert _timings(shutters(), np.array([0.1, 0.1]), np.full(2, opens), (0.25, 0.5)).tolist() == [[0, 0]]


def test_nothing_glides_if_nothing_moves_or_there_is_no_time():
    assert glided(toy(), priced(toy(), [[100, 100]] * 2)) is None
    assert glided(toy(link_s=0.4), priced(toy())) is None


@pytest.mark.parametrize("dwell_ms", [140, 500])
def test_a_gliding_dwell_earns_its_rest_and_its_pieces_and_leaves_time_to_confirm(dwell_ms):
    posed = toy([[30, 0], [2, 3]], dwell_ms=dwell_ms, link_s=0.015)
    plan = glided(posed, priced(posed))
    for dwell, following, rate in zip(plan.dwells, plan.dwells[::-1], (log2(901), log2(10)), strict=True):
        times_s = (np.arange(20_000) + 0.5) / 20_000 * dwell.length_s
        is_still = (times_s > dwell.glide.late_s) & (times_s < dwell.length_s - following.glide.early_s)
        granted = is_still * rate / 2
        for glide, since_s in ((dwell.glide, times_s), (following.glide, times_s - dwell.length_s)):
            for piece in glide.pieces:
                granted[(piece.start_s <= since_s) & (since_s < piece.stop_s)] += piece.rate
        close(dwell.goodput, granted.mean(), 1e-3)
        assert dwell.guard_s == 0 and is_still.mean() * dwell.length_s > 0.0149
    close(plan.goodput, plan.dwells[0].goodput + plan.dwells[1].goodput)


def test_a_user_in_outage_earns_nothing_and_takes_both_moves():
    posed = toy(needs={12: {"min_rate": 5}})
    served, lost = glided(posed, priced(posed)).dwells
    close([lost.goodput, served.goodput], [0, log2(10) / 2], 1e-4)


def gliding(plan, goodput, outage=0):
    dwells = [
        replace(dwell, glide=Glide(SWAP[0], 0.03, 0.02 + n / 10, np.zeros(2), ()), min_rate=9 * (n < outage))
        for n, dwell in enumerate(plan.dwells)
    ]
    return replace(plan, dwells=dwells, goodput=goodput)


def test_the_best_glide_serves_most_users_and_says_what_it_beat():
    guarded = priced(toy())
    candidates = [None, gliding(guarded, 2.8), gliding(guarded, 9, outage=1), gliding(guarded, 3)]
    assert better_of(toy(), guarded, candidates, "auto").reason == (
        "auto: gliding through 2 moves a frame, of up to 150 ms; goodput 3.00, where guards give 2.59"
    )


def test_guards_stay_unless_a_glide_earns_more_and_serves_as_many():
    guarded, still = priced(toy()), priced(toy(), [[100, 100]] * 2)
    for rival in (gliding(guarded, guarded.goodput), gliding(guarded, 9, outage=1)):
        assert better_of(toy(), guarded, [rival], "auto").reason == "given; gliding does not pay"
    assert better_of(toy(), guarded, [None], "auto").reason == "given; the moves are too long to glide"
    assert better_of(toy(), still, [None], "auto").reason == "given; gliding does not pay"


def test_any_glide_beats_guards_that_do_not_fit():
    guarded = priced(toy())
    best = better_of(toy(dwell_ms=100), guarded, [gliding(guarded, 0.1, outage=1)], "auto")
    assert best.reason.endswith("goodput 0.10, where guards do not fit")


def test_a_new_plan_is_entered_in_the_time_that_the_old_dwell_has_left():
    posed = toy(dwell_ms=100, link_s=0.02)
    plan = priced(posed)
    old = replace(plan.dwells[0], guard_s=0.04)
    entered = entered_from(posed, old, plan)
    assert (entered.user, entered.guard_s, entered.glide.origin.tolist()) == (12, 0, [100, 0])
    assert entered.glide.early_s <= 0.04 and entered.glide.late_s <= 0.08
    late = Glide(SWAP[1], 0, 0.06, np.zeros(2), ())
    for busy in (replace(old, guard_s=0.06), replace(old, guard_s=0, glide=late)):
        guarded = entered_from(posed, busy, plan)
        assert (guarded.glide, guarded.guard_s) == (None, pytest.approx(0.11))


def test_a_new_plan_that_begins_where_the_shutters_are_needs_no_move():
    plan = glided(toy(), priced(toy()))
    entered = entered_from(toy(), replace(plan.dwells[0], positions=SWAP[1]), plan)
    assert (entered.glide, entered.guard_s) == (None, 0)


def test_a_crowded_dwell_is_split_between_its_two_moves_and_a_dwell_with_one_gives_it_all(monkeypatch):
    """Users 11 and 12 share a vector, so there is no move between them."""
    posed, asked = toy([[3, 0, 0], [3, 0, 0], [0, 3, 0], [0, 0, 3]], dwell_ms=110), []
    monkeypatch.setattr(GlideOptions, "best", lambda _, *most_s: asked.append(most_s))
    assert glided(posed, priced(posed, 100 * np.eye(3, dtype=int)[[0, 0, 1, 2]])) is None
    for at_the_end, found in zip((0.05, 0.035, 0.065), np.reshape(asked[3:], (3, 3, 2)), strict=True):
        close(found, [[at_the_end, 0.1], [0.1, 0.1 - at_the_end], [at_the_end, 0.1 - at_the_end]])
