"""What a problem derives from its settings, and the price of a plan, against figures worked out by hand."""

from dataclasses import replace
from math import log2

import numpy as np
import pytest

from controller.config.schema import Radio
from controller.planning import rounding
from tests.controller.planning.toys import APART, close, positions, priced, shutters, toy


def test_shares_divide_the_frame_and_an_own_minimum_of_zero_counts():
    posed = toy(np.eye(3), needs={11: {"share": 4}, 13: {"min_rate": 0}}, min_rate=0.5)
    close([posed.dwells_s, posed.turns, posed.weights], [[2, 0.5, 0.5], [1.5, 6, 6], [2, 0.5, 0.5]])
    close(posed.min_rates, [0.5, 0.5, 0])
    close(posed.floor, [2**0.75 - 1, 7, 0])


def test_groups_add_their_slots_and_the_background_is_scaled_like_them():
    posed = toy([[1, 2j, 3]], shutters(sizes=[2, 1]), background=[-0.5])
    posed = replace(posed, radio=Radio(power_dbm=5, noise_dbm=-15))
    close(posed.merged, [[[10 + 20j, 30]]])
    close(posed.powers(np.array([0]), np.array([[50, 10]])), [[3**2 + 10**2]])


def test_the_margin_over_the_minimum_grows_with_the_error_and_can_be_dropped():
    small, large = (toy(rig=shutters(error=error), min_rate=1) for error in (0.01, 0.03))
    assert (small.floor > 3.03).all()
    close(large.floor - 3, 3 * (small.floor - 3))
    bare = replace(large, with_margin=False).floor
    assert ((bare > 3) & (bare < 3 + 1e-6)).all()


def test_a_shut_slot_radiates_its_leakage_and_an_open_one_no_more_than_all():
    posed = toy(np.ones((1, 5)), shutters(sizes=[2, 3], leakage=0.2))
    close(posed.norms(np.array([[0, 0], [100, 100], [50, 0]])), [0.2, 5, 0.84])


def test_a_faint_background_bounds_the_leakage_in_proportion_and_a_strong_one_does_not():
    def leakage(background, scale=1):
        return toy(scale * np.array([[3, 4j], [4, 3]]), shutters(leakage=0.2), background=background).leakage

    assert leakage(None) == leakage([0, 0]) == leakage([5, 5]) == 0.2
    faint = leakage([0.005, 0.005])
    assert 0.001 < faint < 0.02
    close([leakage([0.015, 0.015j]), leakage([0.001, 0.007])], [3 * faint, faint])
    close(leakage([0.005, 0.005], scale=5), faint / 5)


@pytest.mark.parametrize(
    ("rig", "is_limited"),
    [
        ({}, False),
        ({"scatter": 0.01}, True),
        ({"scatter": 0.01, "error": 0.02}, True),
        ({"scatter": 0.01, "error": 0.3}, False),
        ({"scatter": 0.01, "levels": 3}, False),
    ],
)
def test_only_a_fine_calibrated_rig_limits_its_norm_unasked(rig, is_limited):
    posed = toy(rig=shutters(**rig))
    assert np.isfinite(posed.max_norm) == is_limited
    assert posed.max_norm > posed.min_norm


def test_the_greatest_norm_leaves_room_for_what_cannot_be_helped():
    def greatest(rig, **more):
        return toy(np.ones((1, 5)), rig, most_open=2, **more).max_norm

    fine = shutters(sizes=[2, 3])
    close(greatest(fine), 2)
    close(greatest(fine.pinned({1: 50})), 2.75)
    close(greatest(replace(fine, leakage=0.1)), 2.05)
    close(greatest(fine, feed=0.25), 4 * rounding.NORM_RANGE)
    close(greatest(shutters(sizes=[2, 3], levels=2)), 3 * rounding.NORM_RANGE)


@pytest.mark.parametrize(
    ("mode", "background", "expected"),
    [("auto", None, 0.2), ("static", None, 0), ("dynamic", None, 0), ("dynamic", [1], 0.2)],
)
def test_errors_add_to_the_norm_in_auto_mode_or_with_a_background(mode, background, expected):
    posed = toy(np.ones((1, 5)), shutters(sizes=[2, 3], error=0.2), mode=mode, background=background)
    close(posed.at_most(np.array(3.0), with_strays=True), 3 + expected)
    close(posed.at_most(np.array(3.0)), 3)


def test_scatter_lengthens_a_vector_by_some_deviations_of_its_largest_group():
    posed = toy(np.ones((1, 10)), shutters(sizes=[9, 1], scatter=0.02), margin=2)
    single = toy(rig=shutters(scatter=0.01)).length_error
    assert 0.03 <= single <= 0.06
    close(posed.length_error, 6 * single)
    lengths = np.sqrt(posed.at_most(np.array([9, 0.25, 0, -1e-9])) / 2 - 0.004)
    close(lengths - posed.length_error, [3, 0.5, 0, 0])


def test_the_feed_makes_up_the_norm_as_far_as_the_radio_can():
    posed = toy(rig=shutters(error=0.5), feed=4, margin=2)
    close(posed.feed_gains(np.array([0, 0.1, 0.25, 2])), [4, 4, 2, 0.25])
    close(posed.feed_gains(np.array(2.0), with_strays=True), 1 / 4.5)


@pytest.mark.parametrize(
    ("guards_s", "link_s", "fits"),
    [
        ([0.999, 0.499], 0, True),
        ([0.999, 0.5], 0, False),
        ([1, 0], 0, False),
        ([0, 0], 9, True),
        ([0.1, 0], 0.7, True),
        ([0.1, 0.1], 0.5, False),
        ([0.4, 0.4], 0.499, True),
    ],
)
def test_a_move_and_its_message_must_each_end_inside_the_dwell(guards_s, link_s, fits):
    posed = toy(needs={12: {"share": 2}}, link_s=link_s)
    assert posed.fits(np.array([1, 0]), np.array(guards_s)) == fits


def test_each_dwell_pays_for_the_move_into_it_and_a_user_in_outage_earns_nothing():
    posed = toy([[3, 0], [2, 2], [0, 1]], needs={12: {"share": 2}, 13: {"min_rate": 0.3}})
    plan = priced(posed, [[100, 100], [100, 0], [40, 80]], order=[1, 0, 2])
    rates = [log2(9) / 2, log2(10) / 4, log2(1.64) / 4]
    expected = {
        "user": [12, 11, 13],
        "length_s": [1, 0.5, 0.5],
        "turns": [2, 4, 4],
        "min_rate": [0, 0, 0.3],
        "guard_s": [0.07, 0.11, 0.09],
        "apertures": [[1, 1], [1, 0], [0.4, 0.8]],
        "feed_gain": [0.5, 1, 1],
        "rate": rates,
        "goodput": [0.93 * rates[0], 0.78 * rates[1], 0],
    }
    for name, values in expected.items():
        close([getattr(dwell, name) for dwell in plan.dwells], values)
    close([plan.goodput, plan.longest_guard_s, *plan.travel], [sum(expected["goodput"]), 0.11, 1.2, 2])
    assert plan.outage == 1
    assert [plan.dwell_after(user).user for user in (11, 12, 13)] == [13, 11, 12]


def test_a_rate_of_exactly_the_minimum_is_no_outage():
    assert priced(toy([[0, 0], [0, 3]])).outage == 0


def test_a_plan_commands_positions_and_not_levels():
    plan = priced(toy(APART, shutters(levels=3, backwards=[0])), [[2, 1], [0, 2]])
    assert positions(plan) == [[0, 50], [100, 100]]
