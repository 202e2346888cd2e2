import itertools

import numpy as np
import pytest

from controller import solve
from controller.planning.solvers import binary
from tests.support.rooms import awkward_channels, rooms


def every_rate(channels, labels, snr_db):
    """Patterns × users."""
    choices = np.array(list(itertools.product([0.0, 1.0], repeat=labels.max() + 1)))[:, labels]
    choices = choices[choices.any(1)]
    return np.log2(
        1 + 10 ** (snr_db / 10) * np.abs(choices @ channels.T) ** 2 / choices.sum(1)[:, None]
    ) / len(channels)


def test_the_dynamic_binary_optimum_equals_brute_force():
    rng = np.random.default_rng(0)
    for case in range(600):
        slots = rng.integers(1, 12)
        channels = np.array([awkward_channels(rng, slots)])
        labels = rng.integers(0, 6, slots) if case % 2 else np.arange(slots)
        solution = solve(channels, binary=True, snr_db=0, groups=labels)
        assert solution.rates == pytest.approx(every_rate(channels, labels, 0).max(0), abs=1e-12)
        assert not solution.notes


def test_the_static_binary_search_finds_the_optimum_of_15_slots():
    for index, channels in enumerate(rooms(12, slots=15)):
        least = (0.3, 0.8)[index % 2]
        rates = every_rate(channels, np.arange(15), 84)
        served, total = max(zip((rates >= least).sum(1), (rates * (rates >= least)).sum(1), strict=True))
        solution = solve(channels, "static", binary=True, min_rate=least)
        assert (4 - len(solution.outage), solution.sum_rate) == (served, pytest.approx(total))


def test_a_search_that_would_be_too_slow_falls_back_and_says_so(monkeypatch):
    ring = np.exp(2j * np.pi * np.arange(200) / 200)  # Every rotation of the best pattern ties with it.
    exact = solve(ring, binary=True)
    monkeypatch.setattr(binary, "_MOST_WORK", 5000)
    cut_short = solve(ring, binary=True)
    assert not exact.notes and "best one found" in cut_short.notes[0]
    assert cut_short.rates == pytest.approx(exact.rates)
