"""The figures of merit and the solvers, where the answer can be worked out by hand."""

from itertools import product
from math import log, log2

import numpy as np
import pytest

from controller.planning.solvers import Solution, analysis, merge_slots, metrics, paper, solve, tabu
from controller.planning.solvers.fairness import highest_common_rate
from controller.planning.solvers.static import _AscentOnSphere, _neighbours
from tests.controller.planning.toys import close


def test_rates_are_the_mean_over_cases_of_a_share_of_the_capacity():
    close(metrics.all_open_rates(np.array([[1, 1j], [1, -1]]), 10), [log2(11) / 2, 0])
    close(metrics.rates_under(np.array([[[0.1, 5], [0.3, 5]]]), np.array([0.5, 0]), 20), [log2(20) / 2])
    close(metrics.gains(np.ones((1, 2)), np.zeros(2)), [0])
    close(metrics.snrs(np.array([[[3, 9]]]), np.array([2.0, 0]), np.array([[8j]])), [25])


def test_the_snr_that_a_rate_needs_stays_finite_at_both_ends():
    close(metrics.needed_snrs(1.5, np.array([2, 4]), 2), [7, 63])
    close(metrics.snr_db_of(log2(101) / 3, 3), 20)
    assert 1e100 < metrics.needed_snr(1000, 64) < np.inf
    assert -np.inf < metrics.snr_db_of(0, 1) < -100


def test_exactly_the_minimum_is_served_and_a_guard_cannot_take_more_than_all():
    close(metrics.goodputs(np.array([0.9, 1, 2]), 1, np.array([1, 0.5, -1])), [0, 0.5, 0])
    solution = Solution(np.ones((3, 1)), np.array([1, 0.9, 2]), 1.0)
    assert (solution.sum_rate, solution.outage.tolist()) == (3, [1])


def test_merit_ranks_by_users_served_then_rate_then_the_nearest_miss():
    snr = np.array([[0, 0], [0, 2.9], [3, 0], [3.1, 0], [1e30, 2.9], [3, 3]])
    assert (np.diff(metrics.merit(snr, 3)) > 0).all()
    close(np.diff(metrics.merit(np.array([[1, 1], [3, 1]]), 0, np.array([1.5, 0.5]))), [1.5 * log(2)])


def test_slots_of_one_actuator_need_not_be_neighbours():
    assert merge_slots(np.array([[[1, 2, 4j], [8, 16, 32]]]), np.array([1, 0, 1])).tolist() == [
        [[2, 1 + 4j], [16, 40]]
    ]


def test_coherence_and_the_bound_that_it_sets():
    channels = np.array([[2, 2], [1, 1j], [3, -1], [1, -1], [0, 0]])
    close(analysis.coherence(channels), [1, 0.5, 0.2, 0, 0])
    close(analysis.gain_bound(channels[:4]), [0, 1, log2(5), np.inf])


@pytest.mark.parametrize(
    ("channel", "pattern", "sizes", "can"),
    [
        ([1, 1], [1, 1], [1, 1], False),
        ([1, 0.9], [1, 1], [1, 1], True),
        ([1, 3], [1, 1], [1, 3], False),
        ([1, 0.01], [1, 0], [1, 1], True),
        ([1, 1j], [1, 0], [1, 1], False),
        ([1, -1], [1, 1], [1, 1], True),
        ([0, 0], [1, 1], [1, 1], False),
    ],
)
def test_whether_part_opening_improves_a_pattern(channel, pattern, sizes, can):
    assert analysis.can_improve(np.array([channel], complex), np.array([pattern]), np.array(sizes))[0] == can


def test_bisection_tries_rounded_midpoints_and_stops_when_they_gain_nothing():
    tried = []

    def lowest(rate):
        tried.append(rate)
        return min(rate, 0.33)

    assert highest_common_rate(lowest, 0, 1, tries=99) == 0.33
    assert tried == [0.5, 0.25, 0.37, 0.31, 0.34, 0.32, 0.33]
    assert highest_common_rate(lowest, 0, 1, tries=3) == 0.25


@pytest.mark.parametrize(
    ("met", "advised"), [(0.29, 0.29), (1.99, 1.9), (127, 120), (0.004567, 0.0045), (1e-8, None), (0, None)]
)
def test_an_advised_rate_is_rounded_down_to_two_digits(met, advised):
    assert highest_common_rate(None, met, 999, tries=0) == pytest.approx(advised)


@pytest.mark.parametrize("method", ["best", "paper"])
def test_a_group_is_opened_by_its_gain_per_slot(method):
    solution = solve([[1, 4, 3, -1]], method=method, snr_db=0, groups="abac")
    close(solution.apertures, [[0.5, 1, 0.5, 0]], 5e-3)
    close(solution.rates, [log2(25)], 1e-4)


def test_a_user_who_hears_nothing_gets_everything_open():
    close(solve([[0, 0], [1, -2]]).apertures, [[1, 1], [0, 1]])


def test_with_a_background_a_vector_has_unit_norm_unless_it_is_binary():
    settings = {"channels": [[1, 1, 1, -1]], "snr_db": 20, "background": [2], "groups": "aabc"}
    smooth, binary = solve(**settings), solve(**settings, binary=True)
    close(smooth.apertures, np.array([[1, 1, 1, 0]]) / 3**0.5, 1e-3)
    close(smooth.rates, [log2(1 + 100 * (2 + 3**0.5) ** 2)], 1e-5)
    close(binary.apertures, [[0, 0, 1, 0]])
    close(binary.rates, [log2(901)])


def test_the_papers_method_plans_for_the_middle_case_and_says_so():
    solution = solve([[[1, 0, 0], [0, 1, 0], [0, 0, 1]]], method="paper")
    close(solution.apertures, [[0, 1, 0]])
    assert "middle case" in solution.notes[0]
    assert solve([[1, 2]], method="paper", background=[1]).notes == solution.notes
    assert solve([[1, 2]], method="paper").notes == ()


def test_a_static_vector_divides_its_power_by_shares_and_then_by_minimum_rates():
    def first_power(**more):
        apertures = solve(np.eye(2), "static", **more).apertures[0]
        return apertures[0] ** 2 / (apertures @ apertures)

    close(first_power(snr_db=60, shares=[3, 1]), 0.75, 1e-3)
    close(first_power(snr_db=10, min_rate=[1.5, 0]), 0.7, 1e-3)


def iterated(answers, floor=0.0, channels=((3, -1),)):
    """The paper's static method, with each convex step answered from a list."""
    posed, answers = [], iter(answers)

    def step(*arguments):
        posed.append(arguments)
        answer = next(answers)
        return None if answer is None else np.array(answer, float)

    return *paper.iterate_quadratic_transform(np.array(channels, complex), np.ones(2), floor, step), posed


def test_the_papers_iteration_keeps_its_best_iterate_and_stops_when_the_rate_settles():
    best, notes, posed = iterated([[1.2, -0.1], [1, 0.5], [1, 0.5]], channels=[[3, 1j]])
    assert (best.tolist(), notes, len(posed)) == ([1, 0], [], 3)
    close(np.hstack([np.ravel(each) for each in posed[0]]), [4.5, 0.5, 2.5, 1 / log(64), 0])


def test_infeasible_steps_are_taken_without_their_constraints_and_counted():
    _, notes, posed = iterated([None, [1, 0.5], [1, 0], None, [1, 0]], floor=5.0)
    assert "infeasible in 2 of" in notes[0]
    close([each[3] for each in posed], [5, 0, 5, 5, 0], 1e-3)
    assert posed[0][3] > 5


@pytest.mark.parametrize("answer", [None, [0, 0]])
def test_a_step_that_fails_or_shuts_everything_ends_the_iteration(answer):
    best, notes, _ = iterated([answer])
    assert (best.tolist(), notes) == ([1, 1], [])


def test_single_flips_never_shut_the_last_slot_and_weigh_groups_by_size():
    assert paper.flip_slots(np.zeros((1, 1)), np.ones(1), 0.0).tolist() == [1]
    assert paper.flip_slots(np.array([[3, 3]]), np.array([1.0, 4]), 0.0).tolist() == [1, 0]
    assert paper.flip_slots(np.array([[3, 3]]), np.array([1.0, 2]), 0.0).tolist() == [1, 1]


@pytest.mark.parametrize("seed", range(3))
def test_tabu_search_matches_brute_force_with_cases_groups_weights_and_a_background(seed, monkeypatch):
    monkeypatch.setattr(tabu, "_MOST_TO_TRY_ALL", 0)
    rng = np.random.default_rng(seed)
    channels, background = rng.normal(size=(3, 2, 7, 2)) @ [1, 1j], rng.normal(size=(3, 2, 2)) @ [1, 1j]
    sizes, weights, floor = rng.integers(1, 4, 7).astype(float), np.array([2, 0.7, 0.3]), 1.5

    def rank(pattern):
        nats = np.log(1 + np.abs(channels @ pattern + background) ** 2 / (sizes @ pattern)).mean(1)
        served = nats >= log(1 + floor)
        return served.sum(), (weights * nats)[served].sum()

    found = tabu.best_shared_pattern(channels, background, sizes, floor, np.ones((1, 7)), weights)
    close(rank(found), max(map(rank, np.array(list(product((0, 1), repeat=7)))[1:])))


def test_neighbouring_sets_are_as_large_or_one_larger_and_hold_only_wanted_users():
    served, wanted = np.arange(6) < 2, np.arange(6) < 5
    sets = _neighbours(served, wanted, 96, np.random.default_rng(0))
    assert set(sets.sum(1).tolist()) == {2, 3}
    assert sets[:, :2].mean() > 0.7 > sets[:, 2:5].mean() > sets[:, 5].mean() == 0
    assert (_neighbours(wanted, wanted, 96, np.random.default_rng(0)) == wanted).all()


def test_a_failing_start_gives_up_its_dearest_user_but_never_its_last():
    search = _AscentOnSphere(np.ones((2, 1, 1), complex), np.zeros((2, 1), complex), 10.0, 1.0)
    snr = np.array([[20, 1], [10, 20], [20, 1]], float)
    serving, prices = np.array([[1, 1], [1, 1], [0, 1]], float), np.tile([2.0, 4], (3, 1))
    search._shed(snr, serving, prices)
    assert serving.tolist() == [[1, 0], [1, 1], [0, 1]]
    assert prices[0, 0] < 2 and prices[1:].tolist() == [[2, 4], [2, 4]]
