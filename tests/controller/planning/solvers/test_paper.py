"""The paper's methods, and its three propositions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller import solve
from controller.planning.solvers.analysis import can_improve, gain_bound
from controller.planning.solvers.metrics import all_open_rates, gains
from controller.planning.solvers.paper import _parametrised_step
from tests.support.rooms import awkward_channels, rooms

channels = st.builds(
    lambda seed, slots: np.array([awkward_channels(np.random.default_rng(seed), slots)]),
    st.integers(0, 10**6),
    st.integers(1, 30),
)


@given(channels)
def test_proposition_1_apertures_are_never_worse_than_binary(h):
    assert solve(h, snr_db=0).rates >= solve(h, binary=True, snr_db=0).rates - 1e-12


@given(channels, st.integers(0, 999))
def test_proposition_2_holds_exactly_when_a_small_step_gains(h, seed):
    pattern = (np.random.default_rng(seed).random(h.shape[1]) < 0.6) * 1.0
    pattern[0] = 1
    nudged = pattern + 1e-5 * np.diag(1 - 2 * pattern)
    slope = (gains(h.repeat(len(nudged), 0), nudged).max() - gains(h, pattern)[0]) / 1e-5
    if abs(h @ pattern) > 0:
        assert can_improve(h, pattern)[0] == (slope > 2e-4)
    if can_improve(h, pattern)[0]:
        assert gains(h, solve(h).apertures) > gains(h, pattern)


@given(channels, st.floats(0, 90))
def test_proposition_3_bounds_the_gain_over_all_open(h, snr_db):
    gain = solve(h, snr_db=snr_db).rates - all_open_rates(h, snr_db)
    assert -1e-9 <= gain[0] <= gain_bound(h)[0] + 1e-9


def test_the_dynamic_update_is_the_published_one():
    for h in rooms(5)[0]:
        a = np.ones(50)
        for _ in range(2000):
            beta = h @ a / (a @ a)
            a = np.clip((beta.conjugate() * h).real / abs(beta) ** 2, 0, 1)
        assert gains(h, solve(h, method="paper").apertures[0]) == pytest.approx(gains(h, a), rel=1e-4)


def test_the_dynamic_update_sometimes_stops_at_a_local_optimum():
    shortfalls = np.concatenate([solve(h).rates - solve(h, method="paper").rates for h in rooms(100)])
    assert shortfalls.min() > -1e-12 and 0.02 < np.mean(shortfalls > 1e-3) < 0.2


@pytest.mark.parametrize("mode", ["dynamic", "static"])
def test_a_channel_that_cancels_exactly_is_survived(mode):
    assert solve([[1, -1, 2j, -2j]], mode, method="paper", snr_db=0).rates[0] > 2


def test_the_convex_step_matches_its_closed_form_and_keeps_its_constraints():
    rng = np.random.default_rng(0)
    a, b, weights, sizes = (
        rng.normal(size=(2, 6)),
        rng.random(2) + 0.1,
        np.array([1, 0.01]),
        np.arange(1.0, 7),
    )
    step = _parametrised_step(2, tuple(sizes))
    np.testing.assert_allclose(
        step(a, b, weights, 0), np.clip(weights @ a / (weights @ b * sizes), 0, 1), atol=1e-5
    )
    x = step(a, b, weights, 0.01)
    assert (2 * a @ x - b * (x**2 @ sizes)).min() == pytest.approx(0.01, abs=1e-6)
    assert step(a, b, weights, 100) is None


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("mode", ["dynamic", "static"])
@pytest.mark.parametrize("size", [1, 4])
def test_best_is_at_least_the_paper_which_is_at_least_all_open(mode, binary, size):
    for h in rooms(3):
        best, paper = (
            solve(h, mode, binary, method, groups=np.arange(50) // size) for method in ("best", "paper")
        )
        assert best.sum_rate >= paper.sum_rate - 1e-6 >= all_open_rates(h, 84).sum()
        assert (paper.apertures[:, 0] == paper.apertures[:, size - 1]).all()


def test_single_flips_end_where_no_flip_helps():
    (h,) = rooms(1, users=1)
    pattern = solve(h, binary=True, method="paper").apertures[0]
    assert gains(h.repeat(50, 0), np.abs(pattern - np.eye(50))).max() < gains(h, pattern)[0]
