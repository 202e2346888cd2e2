import itertools
from dataclasses import replace

import numpy as np
import pytest

from controller.errors import InputError
from controller.planning.planner import make_plan
from tests.support.rigs import Recording, problem


def goodput(**settings):
    try:
        return make_plan(problem(**settings)).goodput
    except InputError:
        return 0.0


@pytest.mark.parametrize("dwell_ms", [20, 100, 200, 500, 2000])
@pytest.mark.parametrize(
    "rig",
    [{}, {"actuators__levels": 2}, {"actuators__levels": 8, "actuators__groups": 3}, {"room__users": 7}],
)
def test_auto_is_never_below_static_or_dynamic(dwell_ms, rig):
    auto, *others = (
        goodput(seed=dwell_ms, schedule__mode=mode, schedule__dwell_ms=dwell_ms, **rig)
        for mode in ("auto", "static", "dynamic")
    )
    assert auto >= max(others) - 1e-9


def test_auto_spans_static_to_dynamic_and_says_why():
    short, usual, long = (make_plan(problem(schedule__dwell_ms=dwell)) for dwell in (20, 500, 60_000))
    assert short.travel.max() == 0 and "hold one vector" in short.reason
    assert usual.goodput > 1.08 * max(goodput(schedule__mode="static"), goodput(schedule__mode="dynamic"))
    assert "4 moves a frame" in usual.reason
    assert long.goodput == pytest.approx(
        sum(d.rate for d in make_plan(problem(schedule__mode="dynamic")).dwells), 2e-3
    )
    assert all(dwell.feed_gain <= 1 + 1e-9 for plan in (short, usual, long) for dwell in plan.dwells)


def test_auto_is_as_good_as_every_pair_of_vectors_on_a_grid():
    grid = np.array(list(itertools.product(np.linspace(0, 1, 11), repeat=3)))
    grid = grid[(grid**2).sum(1) >= 1]
    moves = np.abs(grid[:, None] - grid).max(2)
    for seed in range(6):
        posed = problem(seed=seed, cable__slots=3, room={"users": 2, "length_m": 4}, schedule__min_rate=0)
        rates = np.log2(1 + 10**8.4 * np.abs(grid @ posed.channels.T) ** 2 / (grid**2).sum(1)[:, None]) / 2
        best = ((rates[:, None, 0] + rates[:, 1]) * (1 - (moves > 0) * (0.011 + 0.1 * moves) / 0.5)).max()
        assert make_plan(posed).goodput >= best - 0.01


def test_users_with_like_channels_are_neighbours_and_share_a_vector():
    posed = problem()
    plan = make_plan(replace(posed, channels=posed.channels[[0, 3, 0, 3]] * [[1], [1], [1j], [0.9]]))
    assert sorted(dwell.guard_s > 0 for dwell in plan.dwells) == [False, False, True, True]


def test_an_actuator_whose_move_buys_nothing_stays_still():
    posed = problem()
    faint = np.arange(50) % 5 == 0
    plan = make_plan(replace(posed, channels=posed.channels * np.where(faint, 0.002, 1)))
    assert plan.travel[faint].max() == 0 and plan.travel.max() > 0.3


def test_the_minimum_rate_holds_after_the_guard_where_it_can():
    def after_guards(min_rate):
        return [
            d.rate * (1 - d.guard_s / 0.5) for d in make_plan(problem(schedule__min_rate=min_rate)).dwells
        ]

    least = min(after_guards(0)) + 0.005
    assert min(after_guards(least)) >= least


def test_a_cap_on_starts_holds_from_the_first_move_to_the_safe_state():
    run = Recording(emulator__ideal=True, actuators__max_starts=6, schedule__dwell_ms=2000).run(2)
    held, starts = np.full(50, 1000.0), []
    for time, _, _, commanded in run.moves:
        starts.append((time, np.count_nonzero(np.abs(commanded - held) > 0)))
        held = np.where(np.isnan(commanded), held, commanded)
    times, counts = np.array([start for start in starts if start[1]]).T
    assert counts.max() == 6 and np.diff(times).min() > 0.0199
    assert (held == 1000).all() and run.summary["missed_dwells"] == run.summary["disturbed_grants"] == 0
    assert run.summary["goodput"] == pytest.approx(run.summary["planned_goodput"])
