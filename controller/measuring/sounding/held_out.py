"""How far a fit would be out on patterns that it has not seen.

Readings that are held out come from the same family as the rest. If that family is small or regular, they can
be predicted well by a channel that is wrong, so the error on fresh, random patterns is worked out too.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from controller.arrays import Floats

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


def fresh_patterns(design: Floats) -> Floats:
    """Random rows like those of `design`, whose last column is the background's."""
    is_open = np.random.default_rng(0).random((_FRESH_PATTERNS, design.shape[1])) < 0.5
    is_open[:, -1] = True
    return is_open * np.abs(design).max(0)


def caution(spare_numbers: int) -> float:
    """For a variance that rests on this many real numbers beyond the unknowns."""
    half = max(spare_numbers, 1) / 2
    return float(half / gammaincinv(half, _UNLUCKY))
