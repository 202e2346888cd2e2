"""Where the searches start, and how much work they allow themselves. It is counted, and never timed."""

from unittest.mock import Mock

import numpy as np
import pytest

from controller.planning import auto
from controller.planning.solvers import cases, static, tabu
from controller.planning.solvers.dynamic import best_weights
from tests.controller.planning.toys import close, toy


def room(*shape, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(*shape, 2)) @ [1, 1j], np.zeros(shape[:2], complex)


def calls_to(monkeypatch, owner, name):
    calls, real = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments: calls.append(arguments) or real(*arguments))
    return calls


def test_a_user_starts_from_their_best_slots_the_middle_case_at_twelve_phases_and_five_cases_own_best():
    channels, background = room(1, 9, 10)
    singles, turned, tuned = np.split(cases._starts(channels, background)[0], [3, 15])
    assert singles.argmax(1).tolist() == np.argsort(-np.log(1 + abs(channels[0]) ** 2).sum(0))[:3].tolist()
    phases = np.angle(channels[0, 4]) + np.radians(np.arange(0, 360, 30))[:, None]
    close(turned, cases.unit(abs(channels[0, 4]) * np.maximum(np.cos(phases), 0)))
    close(tuned, cases.unit(best_weights(channels[0, ::2])))


def test_a_users_starts_are_thinned_to_four_and_the_result_is_a_fixed_point(monkeypatch):
    channels, background = room(1, 9, 10)
    steps = calls_to(monkeypatch, cases, "_worth_and_pull")
    (found,) = cases.best_weights_over_cases(channels, background)
    assert [x.shape[1] for *_, x in steps] == [20] * 16 + [4] * 60
    fields = channels[0] @ found
    close(found, cases.unit(np.maximum((fields.conj() / (1 + abs(fields) ** 2) @ channels[0]).real, 0)), 1e-5)


@pytest.mark.parametrize(
    ("users", "large", "starts", "neighbourhoods"),
    [(12, 60_000, 48, 5), (16, 60_000, 48, 6), (16, 128, 24, 2), (16, 1, 6, 2)],
)
def test_a_crowded_static_search_tries_more_sets_for_more_users_and_fewer_on_a_large_rig(
    monkeypatch, users, large, starts, neighbourhoods
):
    """Each user hears one slot of their own, and needs over half of the power."""
    monkeypatch.setattr(static, "_LARGE", large)
    climbs = calls_to(monkeypatch, static._AscentOnSphere, "climb")
    static.best_shared_weights(np.eye(users)[:, None] + 0j, np.zeros((users, 1), complex), 0.6)
    assert [len(x) for _, x, *_ in climbs] == [starts] * 2 + [2 * starts] * neighbourhoods + [6]
    assert [each.sheds for *_, each in climbs] == [False, True] + [False] * (neighbourhoods + 1)
    assert climbs[1][-1].steps == 60 + 20 * users


@pytest.mark.parametrize(("sheds", "checks"), [(True, 3), (False, 0)])
def test_users_are_given_up_only_in_a_shedding_round_and_from_its_third_check(monkeypatch, sheds, checks):
    shedding = calls_to(monkeypatch, static._AscentOnSphere, "_shed")
    search = static._AscentOnSphere(*room(3, 1, 4), 1e9, 1.0)
    search.climb(np.full((1, 4), 0.5), np.ones((1, 3), bool), static.Round(steps=40, sheds=sheds))
    assert len(shedding) == checks


def test_a_static_search_that_serves_everyone_ends_early_and_tries_no_other_sets(monkeypatch):
    climbs, steps = (calls_to(monkeypatch, static._AscentOnSphere, name) for name in ("climb", "_stepped"))
    found = static.best_shared_weights(np.eye(2)[:, None] + 0j, np.zeros((2, 1), complex), 0.1)
    close(found[0], [0.5**0.5] * 2, 1e-3)
    assert len(climbs) == 2 and len(steps) < 100


@pytest.mark.parametrize(
    ("users", "slots", "starts", "steps"), [(2, 13, 48, 100), (50, 40, 20, 160), (250, 90, 2, 300)]
)
def test_a_tabu_search_has_fewer_starts_and_more_steps_as_the_rig_grows(
    monkeypatch, users, slots, starts, steps
):
    flips = calls_to(monkeypatch, tabu._TabuSearch, "_after_each_flip")
    channels, background = room(users, 1, slots)
    tabu.best_shared_pattern(channels, background, np.ones(slots), 0.0, abs(channels[:1, 0]))
    assert [len(patterns) for _, patterns in flips] == [starts] * steps


@pytest.mark.parametrize(("users", "slots", "searches"), [(1024, 2, 0), (1025, 2, 1), (1, 12, 0)])
def test_every_pattern_is_tried_while_that_is_cheap(monkeypatch, users, slots, searches):
    improved = calls_to(monkeypatch, tabu._TabuSearch, "improved")
    tabu.best_shared_pattern(*room(users, 1, slots), np.ones(slots), 0.0, np.ones((1, slots)))
    assert len(improved) == searches


def test_beside_a_background_the_best_single_slot_is_a_finalist_before_any_climb(monkeypatch):
    monkeypatch.setattr(static._AscentOnSphere, "climb", lambda *_: None)
    channels = np.array([[[-1, -2, -3]], [[-3, -2, -9]]], complex)
    assert [0, 1, 0] in static.best_shared_weights(channels, np.full((2, 1), 5 + 0j), 0.0).tolist()


@pytest.mark.parametrize(
    ("users", "cases", "slots", "most"), [(4, 1, 50, 150), (4, 100, 50, 10), (4, 1024, 50, 2)]
)
def test_auto_tries_fewer_tours_on_a_rig_with_more_apertures_or_more_gains(
    monkeypatch, users, cases, slots, most
):
    levels, propose = np.full((users, slots), 50), Mock(side_effect=InterruptedError)
    monkeypatch.setattr(auto.tours, "propose", propose)
    with pytest.raises(InterruptedError):
        auto.search_frames(toy(room(users, cases, slots)[0]), levels, levels)
    assert propose.call_args.kwargs["most"] == most
