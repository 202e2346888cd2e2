"""The solvers for a fixed feed, and the certificate, against brute force."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller import InputError, solve
from controller.cable_loading import CableLoading
from controller.planning.solvers.certificate import upper_bound
from controller.planning.solvers.fixed_feed import ApertureLimits
from tests.support.paths import DATA

seeds = st.integers(0, 10**6)


def gaussian(seed, *shape):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j]


def sum_rates(channels, background, apertures, feed="fixed"):
    """Of each row of apertures, as a static plan at 0 dB."""
    powers = np.abs(np.einsum("uck,pk->puc", channels, apertures) + background) ** 2
    if feed == "tracking":
        powers /= np.maximum((apertures**2).sum(1), 1)[:, None, None]
    return np.log2(1 + powers).mean((1, 2))


def grid(slots, levels):
    return np.array(list(product(np.linspace(0, 1, levels), repeat=slots)))


@given(seeds, st.integers(1, 9), st.sampled_from([0, 1, 5]))
def test_one_users_vector_is_the_best_of_every_pattern(seed, slots, direct):
    channels, background = gaussian(seed, 1, 1, slots), direct * gaussian(seed + 1, 1, 1)
    found = solve(channels, snr_db=0, feed="fixed", background=background)
    assert found.sum_rate == pytest.approx(sum_rates(channels, background, grid(slots, 2)).max())


@settings(max_examples=15)
@given(seeds, st.sampled_from([1, 3]), st.booleans())
def test_a_static_vector_is_no_worse_than_a_grid(seed, cases, binary):
    channels, background = gaussian(seed, 3, cases, 5), gaussian(seed + 1, 3, cases)
    found = solve(channels, "static", binary, snr_db=0, feed="fixed", background=background)
    assert found.sum_rate >= sum_rates(channels, background, grid(5, 2 if binary else 5)).max() - 1e-4
    assert found.sum_rate == pytest.approx(sum_rates(channels, background, found.apertures[:1])[0])
    assert not binary or set(found.apertures.ravel()) <= {0, 1}


def test_a_binary_pattern_for_too_many_to_try_is_near_the_best():
    channels, none = gaussian(3, 2, 1, 15), np.zeros((2, 1))
    found = solve(channels, "static", True, snr_db=0, feed="fixed")
    assert found.sum_rate >= 0.99 * sum_rates(channels, none, grid(15, 2)).max()


def test_a_static_vector_gives_up_rate_to_serve_a_weak_user():
    channels = np.array([[10, 10, 10], [1, -1, 1]], complex)
    assert solve(channels, "static", snr_db=0, feed="fixed", min_rate=1.15).outage.size == 0
    assert solve(channels * [[1], [0.1]], "static", snr_db=0, feed="fixed").apertures.min() == 1


def test_groups_move_together_and_the_papers_method_is_scored_at_the_same_feed():
    channels = np.array([[1, 1, -1, 3, -2, 1]], complex)
    assert solve(channels, feed="fixed", groups="aabbcc").apertures.tolist() == [[1, 1, 1, 1, 0, 0]]
    paper = solve(channels, method="paper", snr_db=0, feed="fixed")
    assert paper.sum_rate == pytest.approx(np.log2(1 + abs(channels[0] @ paper.apertures[0]) ** 2))


def test_a_loading_is_planned_on():
    """Two slots turn the wave by a right angle, which brings the third into phase."""
    loading = CableLoading.stack([CableLoading.of(np.exp(-0.25j * np.pi))], 1)
    channels = np.array([[1, np.exp(0.25j * np.pi), 1j]])
    assert solve(channels, snr_db=0, feed="fixed", loading=loading).sum_rate == pytest.approx(np.log2(10))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"feed": "constant"}, "'tracking' or 'fixed'"),
        ({"feed": "fixed", "loading": 0.9}, "that of these channels"),
        ({"loading": CableLoading.stack([CableLoading.of(0.9)], 1)}, "only a fixed feed"),
    ],
)
def test_bad_arguments_are_refused(arguments, words):
    with pytest.raises(InputError, match=words):
        solve([[1, 1j]], **arguments)


@given(seeds, st.floats(0.1, 12))
def test_the_nearest_point_under_a_cap_is_allowed_and_no_other_is_nearer(seed, cap):
    rng = np.random.default_rng(seed)
    limits, point = ApertureLimits(np.array([1.0, 2, 3, 4]), cap), 2 * rng.normal(size=4)
    nearest, others = limits.nearest(point), rng.random((300, 4))
    assert limits.allow(nearest) and nearest.min() >= 0 and nearest.max() <= 1
    distances = (others[limits.allow(others)] - point) ** 2 @ limits.sizes
    assert (distances >= (nearest - point) ** 2 @ limits.sizes - 1e-9).all()


@pytest.mark.parametrize(("feed", "cases", "direct"), product(["tracking", "fixed"], [1, 2], [0, 1]))
@pytest.mark.parametrize("scale", [1e-3, 0.05, 1, 1e4])
def test_the_bound_is_above_every_plan_and_near_the_best(feed, cases, direct, scale):
    channels, background = scale * gaussian(cases, 3, cases, 4), direct * scale * gaussian(9, 3, cases)
    bound = upper_bound(channels, background, np.ones(4), static=True, fixed=feed == "fixed")
    best = solve(channels, "static", snr_db=0, feed=feed, background=background).sum_rate
    assert max(best, sum_rates(channels, background, grid(4, 7), feed).max()) <= bound <= 1.15 * best


@pytest.mark.parametrize("feed", ["tracking", "fixed"])
def test_the_command_gives_a_bound_for_each_mode(lcxctl, feed):
    def solved(*more):
        return lcxctl("solve", DATA / "paper-room.csv", "--feed", feed, "--groups", 5, "--json", *more).json

    dynamic, static = solved("--certify"), solved("--certify", "--mode", "static")
    assert dynamic["upper_bound"] == pytest.approx(dynamic["sum_rate"])
    assert static["sum_rate"] <= static["upper_bound"] < min(1.05 * static["sum_rate"], dynamic["sum_rate"])
    assert "upper_bound" not in solved() and min(dynamic["gains_db"]) >= 0


def test_a_bound_past_its_limits_or_with_a_loading_is_refused(lcxctl):
    with pytest.raises(InputError, match="at most 128 actuators"):
        upper_bound(np.ones((2, 1, 129), complex), np.zeros((2, 1), complex), np.ones(129), True, False)
    outcome = lcxctl("solve", DATA / "channels-v3.csv", "--feed", "fixed", "--loading", "--certify")
    assert outcome.code == 2 and "no bound holds" in outcome.err
    assert "only --loading counts" in lcxctl("solve", DATA / "channels-v3.csv", "--feed", "fixed").out
