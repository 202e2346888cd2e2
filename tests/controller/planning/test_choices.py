"""How frames are ranked, rounded, revised and refused, on rigs small enough to work out by hand."""

from dataclasses import replace
from itertools import product
from math import log2
from types import SimpleNamespace

import numpy as np
import pytest

from controller.errors import InputError
from controller.planning import advice, revising
from controller.planning.auto import best_frame, can_move, plan_for_goodput, rounded, worth
from controller.planning.external_plan import plan_as_given
from controller.planning.gliding.glide_cost import GLIDE_PRICE
from controller.planning.planner import best_single_actuators, levels_for, make_plan, why_too_short
from controller.planning.quantize import quantize
from tests.controller.planning.toys import APART, SWAP, close, positions, priced, shutters, toy

BOTH = np.arange(2)
OPEN = np.full((2, 2), 100)


@pytest.mark.parametrize(
    ("goodput", "served", "best"),
    [
        ([2, 3, 2.5], [1, 1, 1], 1),
        ([3, 2, 1.9], [1, 2, 3], 1),
        ([1, 2], [5, 0], 1),
        ([2, 3, 3 + 1e-12, 3], [1, 1, 1, 1], 1),
        ([3, 3.00001], [1, 1], 1),
    ],
)
def test_the_best_frame_has_enough_goodput_then_most_users_then_most_goodput(goodput, served, best):
    assert best_frame(np.array(goodput, float), np.array(served), least_goodput=2) == best


def test_moving_takes_two_users_and_one_dwell_longer_than_settling_and_the_link():
    assert can_move(toy(dwell_ms=11))
    assert can_move(toy(dwell_ms=10, needs={12: {"share": 2}}))
    assert not can_move(toy(dwell_ms=10))
    assert not can_move(toy(link_s=0.5))
    assert not can_move(toy([[1, 2]]))


def test_a_frame_is_worth_its_goodput_unless_the_radio_cannot_feed_it():
    frames = np.array([SWAP, OPEN, [[99, 0], [0, 100]]])
    close(worth(toy(), BOTH, frames)[0], [0.78 * log2(10), log2(5.5), -1])
    close(worth(toy(dwell_ms=110), BOTH, frames)[0], [-1, log2(5.5), -1])
    close(worth(toy(), BOTH, SWAP, gliding=True)[0], (1 - 0.22 * GLIDE_PRICE) * log2(10))
    close(worth(toy(rig=shutters(error=0.5)), BOTH, SWAP)[0], 0.78 * log2(7))


def test_a_user_served_counts_for_more_than_one_who_is_served_after_the_guard_too():
    def rank(first, second):  # Each has 1.66 before the guard, and 1.30 after it.
        return worth(toy(needs={11: {"min_rate": first}, 12: {"min_rate": second}}), BOTH, SWAP)[1]

    assert rank(1, 1) > rank(1, 1.5) > rank(1.5, 1.5) > rank(1, 2) > rank(1.5, 2) > rank(2, 2) == 0


def test_the_reason_counts_the_moves_and_the_movers_and_gives_both_rivals():
    static, dynamic = np.array([[100, 100, 0]] * 2), np.array([[100, 0, 0], [0, 100, 0]])
    assert plan_for_goodput(toy(3 * np.eye(2, 3)), static, dynamic, search=False).reason == (
        "auto: 2 moves a frame, by 2 of 3 actuators, with guards up to 110 ms; "
        "goodput 2.59, where static gives 2.46 and dynamic gives 2.59"
    )


def test_the_reason_says_when_errors_count_and_when_dynamic_does_not_fit():
    assert plan_for_goodput(toy(rig=shutters(error=0.5), dwell_ms=5), OPEN, SWAP).reason == (
        "auto: hold one vector, since no move repays its guard; "
        "allowing for amplitude error, goodput 2.20, where static gives 2.20 and dynamic does not fit"
    )


def test_dynamic_that_fits_and_earns_nothing_is_not_said_not_to_fit():
    assert plan_for_goodput(toy(min_rate=9), OPEN, SWAP, search=False).reason.endswith("dynamic gives 0.00")


def test_an_actuator_that_hardly_moves_is_held_and_those_that_matter_are_not():
    posed = toy([[30, 0, 3], [0, 30, 3]], dwell_ms=5000)
    apertures = np.array([[0.996, 0, 0.09], [0, 0.994, 0.11]])
    (frame,) = rounded(posed, BOTH, np.array([True, True]), apertures, gliding=False)
    assert frame.tolist() == [[100, 0, 10], [0, 100, 10]]


@pytest.mark.parametrize("sizes", [[1, 1, 1], [2, 1, 3]])
@pytest.mark.parametrize("background", [None, [0.5 - 1j]])
def test_quantizing_from_every_start_ends_on_the_best_levels_within_the_norms(sizes, background):
    channels = np.random.default_rng(3).normal(size=(1, sum(sizes), 2)) @ [1, 1j]
    posed = toy(channels, shutters(sizes=sizes, levels=5), background=background, most_open=1.5)

    def snr(levels):
        slots = np.repeat(levels, sizes) / 4
        norm, field = slots @ slots, channels[0] @ slots + sum(background or [])
        return abs(field) ** 2 / norm if 1 <= norm <= posed.max_norm else 0

    every = np.array(list(product(range(5), repeat=3)))
    close(snr(quantize(posed, np.array([0]), every[1:] / 4)), max(map(snr, every)))


def test_quantizing_climbs_from_a_poor_start_to_the_matched_vector():
    levels = quantize(toy([[30, 40, -20]], feed=100), np.array([0]), np.array([[0.9, 0.2, 0.6]]))
    assert levels[2] == 0
    assert levels[0] / levels[1] == pytest.approx(0.75, abs=0.04)


def test_a_shared_vector_leans_to_the_user_with_the_larger_share():
    posed = toy(100 * np.eye(2), needs={12: {"share": 4}}, feed=100)
    first, second = quantize(posed, BOTH, np.array([[0.5, 0.5]]))
    assert second / first == pytest.approx(2, abs=0.15)  # At a high SNR, power goes as the share.


def test_a_start_far_outside_the_norms_is_brought_inside_them():
    for start in (0.01, 1):
        posed = toy(np.ones((1, 6)), feed=0.5, most_open=3)
        assert 2 - 1e-9 <= np.sum((quantize(posed, np.array([0]), np.full((1, 6), start)) / 100) ** 2) <= 3


def test_the_best_single_actuator_allows_for_size_feed_background_and_cases():
    def best(*arguments, **more):
        return best_single_actuators(toy(*arguments, **more)).tolist()

    grouped = ([[1, 1, 1, 1, 3]], shutters(sizes=[4, 1]))
    assert best(*grouped) == [[0, 1]]
    assert best(*grouped, feed=0.25) == [[1, 0]]
    assert best([[3, -2]], background=[-1]) == [[0, 1]]
    assert best([[[10, 4], [0, 4]]]) == [[0, 1]]


def test_the_papers_vectors_are_rounded_as_they_are():
    posed = toy([[2, 2, -1], [-1, -1, 5]], shutters(sizes=[2, 1]), method="paper", binary=True)
    assert levels_for(posed, "dynamic").tolist() == SWAP.tolist()


def test_the_feed_that_all_open_would_need_is_named_and_exactly_enough_is_accepted():
    rig = shutters(sizes=[1, 3])
    with pytest.raises(InputError, match=r"feed -6\.0 dBm"):
        make_plan(toy(np.ones((1, 4)), rig, feed=0.24))
    with pytest.raises(InputError, match=r"feed -2\.4 dBm"):
        make_plan(toy(np.ones((1, 4)), rig.pinned({1: 50}), feed=0.5))
    plan = make_plan(toy(np.ones((1, 4)), rig, feed=0.25, mode="dynamic"))
    assert (positions(plan), plan.reason) == ([[100, 100]], "dynamic, as configured")


@pytest.mark.parametrize(
    ("settings", "said", "unsaid", "needed_ms"),
    [
        ({"dwell_ms": 110}, "= 110 is too short: the shutters need up to 110 ms", "link", 111),
        ({"link_s": 0.6}, "= 500 is too short: the link needs 600 ms", "shutters", 601),
        ({"dwell_ms": 50, "link_s": 0.07}, "settle, and the link needs 70 ms", "share", 111),
        ({"needs": {12: {"share": 0.2}}}, "short for user 12, whose share is 0.2: the", "link", 551),
        ({"needs": {11: {"share": 2}}, "dwell_ms": 50}, "too short: the shutters", "share", 111),
    ],
)
def test_a_dwell_that_is_too_short_names_its_causes_and_the_cure(settings, said, unsaid, needed_ms):
    posed = toy(**settings)
    words = why_too_short(posed, priced(posed))
    assert said in words and unsaid not in words
    assert words.endswith(f"at least {needed_ms} ms")


def test_given_apertures_are_only_rounded():
    plan = plan_as_given(toy(), np.array([[0.604, 0.796], [0, 0.993]]))
    assert (positions(plan), plan.reason) == ([[60, 80], [0, 99]], "as the given planner chose")


def test_given_apertures_that_are_too_small_are_refused_with_the_figures():
    posed = toy(np.ones((2, 3)), shutters(sizes=[2, 1]), feed=4)
    with pytest.raises(InputError, match=r"user 12 .* of 0\.22, .* radio's 4; .* at least 0\.25,"):
        plan_as_given(posed, np.array([[0, 0, 0.5], [0.2, 0.4, 0.2]]))


def test_given_apertures_that_move_too_far_are_refused():
    with pytest.raises(InputError, match="at least 111 ms, or have the planner move less"):
        plan_as_given(toy(dwell_ms=100), np.eye(2))


@pytest.mark.parametrize("mode", ["dynamic", "auto"])
def test_users_who_change_places_get_each_others_vectors_in_the_same_order(mode):
    last = priced(toy(), SWAP[::-1], order=[1, 0])
    plan = revising.revised(toy(APART[::-1], mode=mode, dwell_ms=5000), last, 12, np.array([100, 0]))
    assert [dwell.user for dwell in plan.dwells] == [12, 11]
    close(positions(plan), SWAP, 3)
    assert plan.reason == f"{mode}: following users who move"


@pytest.mark.parametrize(("second", "expected"), [(3.05, [100, 0]), (6, [0, 100])])
def test_a_new_vector_must_repay_the_move_into_it(second, expected):
    posed = toy([[-3, second]], mode="dynamic")
    plan = revising.revised(posed, priced(posed, [[100, 0]]), 11, np.array([100, 0]))
    assert positions(plan) == [expected]


def test_entering_a_frame_costs_what_it_adds_to_the_usual_move_or_all_of_it_if_it_overruns():
    frames = np.array([[[0, 0], [60, 0]], [[50, 0], [60, 0]], [[0, 0], [100, 0]], [[90, 0], [95, 0]]])

    def lost_s(**settings):
        posed = toy(dwell_ms=80, **settings)
        return revising._extra_airtime_lost_s(posed, priced(posed), frames, 12, np.array([28, 0]))

    close(lost_s(), [0, 0.022, 0.082, 0.062])
    close(lost_s(glide=True), [0, 0.022 * GLIDE_PRICE, 0.082, 0.062 * GLIDE_PRICE])


def test_a_revised_plan_glides_only_when_asked_to():
    for glide in (False, True):
        posed = toy(mode="dynamic", glide=glide)
        plan = revising.revised(posed, priced(posed), 11, np.array([0, 100]))
        assert [dwell.glide is not None for dwell in plan.dwells] == [glide, glide]


def test_each_user_starts_from_the_better_vector_whatever_its_scale():
    first, second = np.array([[0.1, 0], [1, 1]]), np.array([[1, 1], [0, 0.1]])
    close(revising._better_for_each(toy(), first, second), 0.1 * np.eye(2))


@pytest.fixture
def planned(monkeypatch):
    """The problems put to a planner that can give everyone 1.0 and no more."""
    problems = []

    def plan(posed):
        problems.append(posed)
        return SimpleNamespace(dwells=[SimpleNamespace(rate=rate) for rate in (7.0, 1.0)])

    monkeypatch.setattr(advice, "make_plan", plan)
    return problems


def test_advice_allows_for_what_is_lost_in_delivery_and_keeps_only_the_shares(planned):
    posed = toy(min_rate=0.1, glide=True, needs={12: {"share": 3, "min_rate": 1}})
    assert 0.45 <= advice.min_rate_for_all(posed, {11: 0.2, 12: 0.9}, kept=0.5) <= 0.5
    close([planned[0].min_rates, planned[0].shares], [[1.2, 1.2], [1, 3]])
    assert not planned[0].schedule.glide


def test_advice_plans_nothing_on_a_large_rig_or_if_nothing_was_delivered(planned):
    large = replace(toy(rig=shutters(500, levels=2), min_rate=1), users=tuple(range(64)))
    assert advice.min_rate_for_all(large, {11: 0.257, 12: 2}, kept=1) == 0.25
    assert advice.min_rate_for_all(toy(min_rate=1), {11: 0, 12: 0}, kept=0) is None
    assert not planned


def test_advice_takes_a_refused_plan_to_serve_nobody():
    assert advice.min_rate_for_all(toy(feed=0.1, min_rate=1), {11: 0.2, 12: 0.3}, kept=1) == 0.2
