import itertools
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller import solve
from controller.files.channels import read_channels
from tests.support.paths import DATA, reference
from tests.support.rooms import awkward_channels

EXPECTED = json.loads((DATA / "expected.json").read_text())


def best_over_every_support(h, sizes):
    """The optimum is a non-negative eigenvector of the Gram matrix on some set of open actuators."""
    h, best = h / np.sqrt(sizes), 0.0
    for support in itertools.product([False, True], repeat=len(h)):
        if any(support):
            part = h[list(support)]
            for vector in np.linalg.eigh(np.outer(part, part.conj()).real)[1].T:
                best = max(best, abs(part @ np.abs(vector)) ** 2)
    return best


def gain(solution):
    return 2 ** solution.rates[0] - 1


@pytest.mark.parametrize("name", EXPECTED)
def test_the_reference_results_are_matched_or_beaten(name):
    channels, expected = read_channels(reference(name)), EXPECTED[name]
    np.testing.assert_allclose(solve(channels).rates, expected["dynamic_optimal_rates"], rtol=1e-9)
    static = solve(channels, "static", min_rate=0.5)
    assert len(channels) - len(static.outage) == expected["static_best_known_users_served"]
    assert static.sum_rate >= expected["static_best_known_sum_rate"] - 1e-6
    assert (static.apertures == static.apertures[0]).all()


def test_the_dynamic_optimum_equals_brute_force():
    rng = np.random.default_rng(0)
    for case in range(400):
        slots = rng.integers(1, 7)
        h = awkward_channels(rng, slots)
        labels = rng.integers(0, 4, slots) if case % 2 else np.arange(slots)
        groups = [labels == label for label in set(labels)]
        solution = solve([h], snr_db=0, groups=labels)
        expected = best_over_every_support(np.array([h[g].sum() for g in groups]), [g.sum() for g in groups])
        assert gain(solution) == pytest.approx(expected, abs=1e-9)
        assert all(np.ptp(solution.apertures[0, group]) == 0 for group in groups)


@given(
    st.integers(0, 10**6),
    st.sampled_from(["static", "dynamic"]),
    st.floats(0, 2),
    st.booleans(),
    st.sampled_from(["best", "paper"]),
)
def test_rates_are_those_of_the_apertures(seed, mode, min_rate, binary, method):
    rng = np.random.default_rng(seed)
    users, slots = rng.integers(1, 4), rng.integers(1, 9)
    channels = np.array([awkward_channels(rng, slots) for _ in range(users)])
    solution = solve(channels, mode, binary, method, snr_db=6, min_rate=min_rate)
    a = solution.apertures
    assert not binary or np.isin(a, [0, 1]).all()
    assert a.min() >= 0 and (a.max(1) == 1).all()
    snr = 10**0.6 * np.abs((channels * a).sum(1)) ** 2 / (a**2).sum(1)
    np.testing.assert_allclose(solution.rates, np.log2(1 + snr) / users, atol=1e-12)
    assert solution.sum_rate == pytest.approx(sum(rate for rate in solution.rates if rate >= min_rate))


def test_the_static_solver_is_as_good_as_a_fine_grid():
    rng = np.random.default_rng(1)
    grid = np.array(list(itertools.product(np.linspace(0, 1, 31), repeat=3)))[1:]
    for _ in range(30):
        channels = rng.normal(size=(3, 3)) + 1j * rng.normal(size=(3, 3))
        rates = np.log2(1 + 10 * np.abs(grid @ channels.T) ** 2 / (grid**2).sum(1)[:, None]) / 3
        served, total = max(zip((rates >= 1.4).sum(1), (rates * (rates >= 1.4)).sum(1), strict=True))
        solution = solve(channels, "static", snr_db=10, min_rate=1.4)
        assert (3 - len(solution.outage), solution.sum_rate + 1e-3) >= (served, total)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"channels": [[1, np.nan]]}, r"channels\[0, 1\]"),
        ({"channels": []}, "users × slots"),
        ({"channels": [["a"]]}, "array of numbers"),
        ({"channels": np.ones((1, 5000))}, "limit"),
        ({"mode": "auto"}, "'dynamic' or 'static'"),
        ({"method": "cvx"}, "'best' or 'paper'"),
        ({"groups": [1]}, "one label per slot"),
        ({"snr_db": np.nan}, "SNR"),
        ({"min_rate": -1}, "minimum rate"),
    ],
)
def test_bad_arguments_are_named(arguments, words):
    with pytest.raises(ValueError, match=words):
        solve(**{"channels": [[1, 1j]], **arguments})


@pytest.mark.parametrize(("method", "binary"), [("best", False), ("best", True), ("paper", False)])
def test_each_user_may_have_a_minimum_rate_of_their_own(method, binary):
    channels = 1e-4 * np.array([[1, 1, 1, 0, 0, 0], [0, 0, 0, 4, 4, 4]]) + 0j
    even = solve(channels, "static", binary, method)
    wanted = [even.rates[0] + 0.03, 0.2]
    solution = solve(channels, "static", binary, method, min_rate=wanted)
    assert (solution.rates >= wanted).all() and not len(solution.outage)
    with pytest.raises(ValueError, match="one for each of 2 users"):
        solve(channels, min_rate=[1, 2, 3])
