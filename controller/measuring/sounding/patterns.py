"""Patterns with few slots open, which the cable hardly notices, and with many, which show its loading."""

from itertools import cycle, islice

import numpy as np

from controller.arrays import TINY, Bools, Floats

_FEWEST_SPARE_WITH_PHASE, _FEWEST_SPARE_BY_POWER = 10, 20
_TRIES_FOR_A_NEW_ONE = 60
_CROWDED_SHARES = (0.35, 0.7)
_LEAST_CHANCE = 0.05
"""Of the weakest slot to be drawn, over that of the strongest."""


def readings_needed(actuators: int, has_phase: bool) -> int:
    """Enough for a sure estimate from random patterns, with some to spare for checking it."""
    if has_phase:
        return actuators + max(actuators // 2, _FEWEST_SPARE_WITH_PHASE)
    unknowns = 2 * actuators  # A power gives one number, and a gain has two.
    return unknowns + max(actuators, _FEWEST_SPARE_BY_POWER)


def mixes(count: int, sizes: range, strengths: Floats, rng: np.random.Generator) -> list[Bools]:
    """Different patterns, each with a number open from `sizes`. They favour each user's slots in turn.

    `strengths` is users × actuators. An actuator whose strength is negative is never opened.
    """
    chances = np.where(strengths < 0, 0, _LEAST_CHANCE + strengths / (strengths.max(1, keepdims=True) + TINY))
    patterns: list[Bools] = []
    seen: set[bytes] = set()
    for row in islice(cycle(chances), count):
        for _ in range(_TRIES_FOR_A_NEW_ONE):
            size = min(int(rng.choice(sizes)), int(np.count_nonzero(row)))
            pattern = np.zeros(len(row), bool)
            pattern[rng.choice(len(row), size, replace=False, p=row / row.sum())] = True
            if pattern.tobytes() not in seen:
                break
        seen.add(pattern.tobytes())
        patterns.append(pattern)
    return patterns


def crowds(count: int, actuators: int, rng: np.random.Generator) -> list[Bools]:
    """All open, and then random patterns with about as much open as a plan for a fixed feed has."""
    sizes = np.ceil(actuators * np.linspace(*_CROWDED_SHARES, max(count - 1, 0))).clip(2, None)
    return [np.ones(actuators, bool), *(rng.permutation(actuators) < size for size in sizes)][:count]
