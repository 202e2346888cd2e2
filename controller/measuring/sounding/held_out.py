"""How far a fit would be out on patterns that it has not seen, and so how far it is trusted.

Readings that are held out come from the same family as the rest. If that family is small or regular, they can
be predicted well by a channel that is wrong, so the error on fresh, random patterns is worked out too.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from controller.arrays import Floats
from controller.measuring.replacement import Trust

POOR_FIT_DB = -15.0
"""A fit is poor if its error, over the mean power of the readings, is above this."""
_POOR_FIT = 10 ** (POOR_FIT_DB / 10)
_MOST_GAINS_ERROR = 0.1
"""The power of the gains' error, over their own, above which an estimate is doubtful."""
_FRESH_PATTERNS = 200
_UNLUCKY = 0.03
"""The chance that the readings left over make the noise look smaller than `caution` allows for."""


class HeldOutErrors(NamedTuple):
    """Each is a power, over the mean power of the readings that it concerns."""

    held_out: float | None
    """None if no reading can be spared."""
    fresh: float
    """Expected on random on/off patterns."""
    gains: float
    """Expected in the slots' gains, over their own power."""
    caution: float = 1.0
    """How many times larger those two could well be, since the noise is known only from a few readings."""

    @property
    def trust(self) -> Trust:
        """Every fit of a channel is judged by this, with phase or without, live or from a table."""
        if self.held_out is None:
            return Trust.DOUBTFUL
        if self.held_out > _POOR_FIT:
            return Trust.FAILED
        if self.gains > _MOST_GAINS_ERROR or self.fresh > _POOR_FIT:
            return Trust.DOUBTFUL
        return Trust.PASSED

    @property
    def residual_db(self) -> float | None:
        return None if self.held_out is None else decibels(max(self.held_out, self.fresh))

    @property
    def worst_likely_db(self) -> float:
        """Above POOR_FIT_DB, it earns a note even for a fit that passes."""
        return decibels(max(self.fresh, self.gains) * self.caution)

    def for_sparse_plans(self) -> "HeldOutErrors":
        """Where few slots are ever open, dense patterns do not count, and only a doubt earns a note."""
        return self._replace(fresh=0.0, caution=_POOR_FIT / _MOST_GAINS_ERROR)


def decibels(power: float) -> float:
    return float(10 * np.log10(power + 1e-30))


def fresh_patterns(design: Floats) -> Floats:
    """Random rows like those of `design`, whose last column is the background's."""
    is_open = np.random.default_rng(0).random((_FRESH_PATTERNS, design.shape[1])) < 0.5
    is_open[:, -1] = True
    return is_open * np.abs(design).max(0)


def caution(spare_numbers: int) -> float:
    """For a variance that rests on this many real numbers beyond the unknowns."""
    half = max(spare_numbers, 1) / 2
    return float(half / gammaincinv(half, _UNLUCKY))
