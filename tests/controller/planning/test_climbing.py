"""Tours, the smooth objective and the ascent, against optima that are known."""

from itertools import combinations
from math import log

import numpy as np
import pytest

from controller.planning.gliding.glide_cost import GLIDE_PRICE
from controller.planning.gradient_ascent import AscentStage, AscentState, GradientAscent
from controller.planning.objective import Objective, TravelCurves
from controller.planning.tours import Tours, _in_blocks, _short_cycle, propose
from tests.controller.planning.toys import close, shutters, toy


def fan(*degrees):
    return np.stack([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))], axis=1)


def blocks(tours):
    return [
        [part.tolist() for part in np.split(order, np.flatnonzero(moves)[1:])]
        for order, moves in zip(*tours, strict=True)
    ]


def one_tour(*moves):
    return Tours(np.arange(len(moves))[None], np.array([moves]))


def test_two_users_have_one_tour():
    assert blocks(propose(np.eye(2), np.ones(2), most=9)) == [[[0], [1]]]


def test_tours_go_from_a_move_each_to_two_and_the_slower_of_a_pair_takes_the_guard():
    apertures, rates = fan(0, 80, 5, 90), np.array([4, 1, 3, 2])
    found = blocks(propose(apertures, rates, most=3))
    assert [len(tour) for tour in found] == [4, 3, 2]
    assert [2, 0] in found[1]
    assert found[2] == [[2, 0], [1, 3]]


def test_four_users_are_tried_in_every_order_and_no_tour_comes_twice():
    found = blocks(propose(fan(0, 80, 5, 90), np.arange(4), most=99))
    assert sum(len(tour) == 4 for tour in found) == 6
    assert len({str(tour) for tour in found}) == len(found)


def test_many_users_fall_into_their_two_clusters():
    found = blocks(propose(fan(0, 90, 2, 87, 5, 83, 9), np.arange(7), most=99))
    assert all(sorted(user for block in tour for user in block) == list(range(7)) for tour in found)
    assert all(tour == [[0, 2, 4, 6], [1, 3, 5]] for tour in found if len(tour) == 2)
    assert (len(found[0]), min(map(len, found))) == (7, 2)


def test_a_cycle_is_cut_the_same_wherever_it_begins():
    unlike = 1 - fan(0, 4, 40, 85, 90) @ fan(0, 4, 40, 85, 90).T
    for shift in range(5):
        assert _in_blocks(np.roll(np.arange(5), shift), 3, unlike, -np.arange(5)) == ((1, 0), (2,), (4, 3))


@pytest.mark.parametrize("seed", range(5))
def test_no_reversal_shortens_a_short_cycle(seed):
    points = np.random.default_rng(seed).random((9, 2)) @ [1, 1j]

    def length(order):
        return np.abs(points[order] - points[np.roll(order, 1)]).sum()

    order = _short_cycle(np.abs(points[:, None] - points), seed).tolist()
    assert order[0] == seed and sorted(order) == list(range(9))
    for first, last in combinations(range(10), 2):
        assert length(order[:first] + order[first:last][::-1] + order[last:]) > length(order) - 1e-9


def test_travel_curves_invert_each_actuators_curve_and_carry_its_phase():
    rig = shutters(backwards=[0], curves={1: lambda at: (at / 100) ** 2 * np.exp(0.01j * at)})
    times_s, _, phases = TravelCurves(rig).at(np.array([[0.3, 0.25], [1, 0.64]]))
    close(times_s, [[0.03, 0.05], [0.1, 0.08]], 1e-4)
    close(np.angle(phases), [[0, 0.5], [0, 0.8]], 0.015)


def value_of(posed, apertures, moves=(True, True), rest_s=None, batches=1, step=0):
    objective = Objective(posed, TravelCurves(posed.actuators), one_tour(*moves), rest_s, batches)
    return objective.value(np.array([apertures], float), step)


def test_a_move_costs_its_travel_and_every_overhead_from_its_own_dwell():
    posed = toy(rig=shutters(backlash=[2, 6], ramp_s=0.02, lag_s=0.006), needs={12: {"share": 2}})
    close(value_of(posed, [[1, 0], [0.5, 0.4]]).share, [[0.82, 0.91]])
    close(value_of(posed, [[1, 0], [0.5, 0.4]], moves=(True, False)).share, [[0.82, 1]])


def test_a_glide_costs_its_price_until_it_outgrows_the_two_half_dwells_around_it():
    posed = toy(dwell_ms=100, needs={12: {"share": 3}})

    def lost_s(rest_s):
        return (1 - value_of(posed, np.eye(2), rest_s=rest_s).share[0]) * [0.1, 0.3]

    close(lost_s(0.05), [0.11 * GLIDE_PRICE] * 2)
    close(lost_s(0.2), [0.11 * GLIDE_PRICE + 0.11] * 2)


def test_the_snr_is_the_field_with_its_background_over_the_leaky_norm():
    value = value_of(toy(rig=shutters(leakage=0.2), background=[1, 4j], margin=2), [[1, 0.5], [0, 1]])
    close(value.snr, [[16 / 2.72, 25 / 2.08]])


def test_each_step_takes_the_next_batch_of_cases():
    posed = toy([[[1], [2], [3], [4]]])
    found = [value_of(posed, [[1]], (True,), batches=2, step=step).capacity.item() for step in range(3)]
    close(found, [log(20) / 2, log(85) / 2, log(20) / 2])


def test_the_best_tours_keep_their_own_apertures_and_prices():
    rows = np.arange(3)[:, None]
    state = AscentState(Tours(rows, rows > 1), 10 + rows, 20 + rows, np.array([5.0, 1, 9])).best(2)
    found = [np.ravel(each).tolist() for each in (*state.tours, state.apertures, state.prices, state.scores)]
    assert found == [[2, 0], [True, False], [12, 10], [22, 20], [9, 5]]


def climbed(posed, start, moves=(True, False), reachable=(1, 1), steps=80):
    state = AscentState.start(one_tour(*moves), np.array([start], float))
    GradientAscent(posed, np.array(reachable, float)).climb(state, AscentStage(steps, (0.05, 0.002), (9, 99)))
    return state


def first_slots_power(state):
    close(state.apertures[0, 0], state.apertures[0, 1])
    return state.apertures[0, 0, 0] ** 2 / np.sum(state.apertures[0, 0] ** 2)


def test_a_shared_vector_divides_its_power_by_the_users_shares():
    posed = toy(100 * np.eye(2), needs={11: {"share": 3}}, dwell_ms=1e5)
    state = climbed(posed, [[0.2, 1], [0.6, 0.8]])
    assert first_slots_power(state) == pytest.approx(0.75, abs=0.02)
    assert not state.prices.any()
    close(state.scores, [1.5 * log(7501) + 0.5 * log(2501)], 1e-3)


def test_a_minimum_rate_draws_just_the_power_that_it_needs():
    state = climbed(toy(needs={11: {"min_rate": 1.5}}, dwell_ms=1e5), np.ones((2, 2)), steps=200)
    assert first_slots_power(state) == pytest.approx(7 / 9, abs=0.03)
    assert state.prices[0, 0] > 0 == state.prices[0, 1]


def test_a_user_who_cannot_be_served_gets_no_power_and_neither_adds_to_the_score_nor_takes_from_it():
    state = climbed(toy(needs={12: {"min_rate": 9}}, dwell_ms=1e5), np.ones((2, 2)), reachable=(1, 0))
    assert first_slots_power(state) > 0.99
    close(state.scores, [log(10)], 5e-3)


@pytest.mark.parametrize("start", [0.05, 1])
def test_a_climb_keeps_within_the_norms_and_leaves_a_stuck_shutter_alone(start):
    posed = toy(np.ones((2, 5)), shutters(5).pinned({4: 0}), feed=0.5, most_open=3)
    apertures = climbed(posed, np.full((2, 5), start), steps=3).apertures
    assert 1.95 < np.sum(apertures[0, 0] ** 2) < 3.05
    assert not apertures[..., 4].any()
