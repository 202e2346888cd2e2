"""How far a user's phases have strayed from those that we know.

A spread of 0 leaves every phase as it was, and a spread of 1 turns each by anything up to half a circle.
"""

from functools import lru_cache

import numpy as np

from controller.arrays import TINY, Complexes, Floats

SPREADS = np.array([0, 0.2, 0.35, 0.5, 0.7, 1])
_AFTER_A_FALL = np.array([0.02, 0.08, 0.1, 0.1, 0.1, 0.6])
_FORGET_IN_S = 60.0
"""Someone who leans away may lean back, so in the end the old phases are tried again."""
_SURE = 0.9
"""With this chance of the two least spreads, the old phases are trusted again."""
_SAMPLES = 32
_OUTLIERS = 1e-4
"""A reading that no spread explains counts, faintly, for the larger ones."""


@lru_cache(maxsize=8)
def phase_errors(cases: int, columns: int, seed: int = 0) -> Floats:
    """Cases × columns, spread evenly from -π to π.

    With random phases, a solver would find slots that happen to add up in its few cases. These columns are
    different harmonics, in a shuffled order, so that no two neighbours are correlated at all.
    """
    rng = np.random.default_rng(seed)
    harmonics = np.resize(1 + rng.permutation(max(cases - 1, 1)), columns)
    shifts = rng.integers(0, cases, columns)
    turns = (np.outer(np.arange(cases), harmonics) + shifts) % cases / cases
    return 2 * np.pi * (turns - turns.mean(0))


def _certain_of(spread: float) -> Floats:
    return np.eye(len(SPREADS))[np.abs(SPREADS - spread).argmin()]


class Staleness:
    def __init__(self, time: float, spread: float = 0.0) -> None:
        self.chances = _certain_of(spread)
        """Of each of SPREADS."""
        self._time = time

    @property
    def is_fresh(self) -> bool:
        return bool(self.chances[0] == 1)

    @property
    def is_lost(self) -> bool:
        return bool(self.chances[-1] > 0.5)

    def note_fall(self, time: float) -> None:
        self.chances, self._time = _AFTER_A_FALL.copy(), time

    def spreads(self, count: int) -> Floats:
        """One for each of that many cases, in proportion to its chance."""
        picks = np.searchsorted(self.chances.cumsum(), (np.arange(count) + 0.5) / count)
        return SPREADS[np.minimum(picks, len(SPREADS) - 1)]

    def weigh(self, time: float, parts: Complexes, power: float, error_db: float) -> None:
        """`power` was received where the known phases give the sum of `parts`: frequencies × sources."""
        forgotten = -np.expm1(-max(time - self._time, 0) / _FORGET_IN_S)
        self.chances += forgotten * (_AFTER_A_FALL - self.chances)
        self._time = time
        turns = np.exp(1j * SPREADS[:, None, None] * phase_errors(_SAMPLES, parts.shape[1]))
        powers_db = 10 * np.log10(np.mean(np.abs(turns @ parts.T) ** 2, axis=2) + TINY)
        variances = powers_db.var(1) + error_db**2
        misses_db = 10 * np.log10(power + TINY) - powers_db.mean(1)
        likelihoods = np.exp(-(misses_db**2) / (2 * variances)) / np.sqrt(variances)
        self.chances *= likelihoods + _OUTLIERS * (SPREADS + _OUTLIERS)
        self.chances /= self.chances.sum()
        if self.chances[:2].sum() > _SURE and self.chances[0] > self.chances[1] / 2:
            self.chances = _certain_of(0)
