"""The rule for whether a measurement may replace another: of a channel, a curve or a timing."""

from collections.abc import Mapping
from enum import IntEnum


class Trust(IntEnum):
    """How a measurement fared in its own checks."""

    FAILED = 0
    """It gave nothing, or it does not predict the readings that were left out of its fit."""
    DOUBTFUL = 1
    """Its readings allow other results too, or are too few to check it."""
    PASSED = 2
    """This also stands for a channel from a file or a radio, which comes with no record of its checks."""


def worse_than_before(new: Mapping[int, Trust], earlier: Mapping[int, Trust]) -> list[int]:
    """The users or actuators whose new measurement may not replace their earlier one.

    A measurement replaces one that is trusted no more than itself. A first one is always better than none.
    """
    return [number for number, trust in new.items() if number in earlier and trust < earlier[number]]
