"""Several channels for each user, and a background, against brute force."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller import solve
from controller.planning.planner import make_plan
from tests.support.rigs import Recording, problem

seeds = st.integers(0, 9999)


def draw(seed, *shape):
    return 1e-4 * np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j]


def mean_rates(channels, apertures, background=0):
    """Users × vectors."""
    fields = channels @ apertures.T + np.asarray(background)[..., None]
    return np.log2(1 + 10**8.4 * np.abs(fields) ** 2 / (apertures**2).sum(1)).mean(1) / len(channels)


@settings(max_examples=20)
@given(seeds, st.sampled_from(["dynamic", "static"]), st.booleans(), st.booleans())
def test_no_vector_on_a_grid_does_better(seed, mode, binary, with_background):
    channels, background = draw(seed, 2, 3, 4), draw(seed + 1, 2, 3) * with_background
    grid = np.array(list(product([0.0, 1.0] if binary else np.linspace(0, 1, 9), repeat=4))[1:])
    if not binary:
        grid /= np.linalg.norm(grid, axis=1, keepdims=True)
    rates, solution = (
        mean_rates(channels, grid, background),
        solve(channels, mode, binary, background=background),
    )
    assert solution.sum_rate > (rates.max(1).sum() if mode == "dynamic" else rates.sum(0).max()) - 1e-4
    np.testing.assert_allclose(solution.rates, np.diag(mean_rates(channels, solution.apertures, background)))


@settings(max_examples=20)
@given(seeds, st.sampled_from(["dynamic", "static"]), st.booleans())
def test_one_case_gives_exactly_the_answer_without_cases(seed, mode, binary):
    channels = draw(seed, 3, 9)
    plain, cased = (solve(each, mode, binary, min_rate=0.3) for each in (channels, channels[:, None]))
    assert np.array_equal(plain.apertures, cased.apertures) and np.array_equal(plain.rates, cased.rates)


@settings(max_examples=20)
@given(seeds, st.integers(2, 40), st.booleans())
def test_nobody_is_below_their_best_single_slot(seed, cases, binary):
    channels = draw(seed, 3, cases, 14) * np.geomspace(0.1, 3, 14)
    assert (solve(channels, binary=binary).rates >= mean_rates(channels, np.eye(14)).max(1) - 1e-9).all()


@pytest.mark.parametrize("levels", [2, 4, 1000])
def test_nor_after_rounding_to_positions(levels):
    posed = problem(
        radio__bandwidth_hz=2e8, schedule__mode="dynamic", actuators__levels=levels, cable__slots=20
    )
    rates = np.array([dwell.rate for dwell in make_plan(posed).dwells])
    assert (rates >= mean_rates(posed.channels, np.eye(20)).max(1) - 1e-9).all()


@pytest.mark.parametrize("mode", ["dynamic", "static", "auto"])
def test_a_band_is_sounded_planned_and_delivered(mode):
    rig = {
        "radio__bandwidth_hz": 6e7,
        "emulator__ideal": True,
        "schedule__mode": mode,
        "cable__slots": 20,
        "sounding__at_start": True,
    }
    over_band = Recording(**rig).run(1).summary
    assert (
        over_band["goodput"] == pytest.approx(over_band["planned_goodput"], rel=0.02)
        and not over_band["faults"]
    )
    by_power = Recording(**rig, emulator__receiver__power_only=True).run(1)
    assert by_power.summary["goodput"] < over_band["goodput"] < by_power.summary["planned_goodput"]
    assert "cannot resolve the band" in by_power.faults[0].message


def test_a_background_that_opposes_every_slot_does_not_open_them_all():
    solution = solve([[1e-3, 1e-3]], "static", background=[-1e-2])
    assert sorted(solution.apertures[0]) == [0, 1]
    with pytest.raises(ValueError, match="background"):
        solve(draw(0, 2, 3, 4), background=draw(0, 3, 2))


def test_a_cap_below_one_group_still_lets_one_open():
    posed = problem(
        cable__slots=8, actuators__groups=4, schedule={"binary": True, "most_open": 1.2, "mode": "dynamic"}
    )
    assert all(dwell.apertures.sum() == 1 for dwell in make_plan(posed).dwells)
