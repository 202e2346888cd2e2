"""Whether a receiver's level follows the shutters in proportion.

Slots that are opened in phase give more than any of them did alone. A receiver that compresses reads less.
"""

from itertools import combinations

import numpy as np

from controller.arrays import Bools, Floats, Ints
from controller.channels import UserChannel
from controller.measuring.checking.causes import Cause
from controller.planning.solvers.field_model import merge_slots

FEWEST_TO_SHOW_PROPORTION = 6
"""Actuators. With fewer there may be none that add in phase, and there are few different patterns."""
UNCHECKED_PROPORTION = (
    "saturation and automatic gain can go unseen on this rig; to rule them out, see that every reading "
    "falls by 6 dB when you feed 6 dB less"
)
MOST_MISS_DB = 1.3
"""Noise and the cable's echoes can move a loud reading by about a decibel."""
LOUD_PATTERNS = 3
_CANDIDATES, _MOST_OPEN, _MOST_OPEN_WITH_LOADING = 8, 3, 6
"""Actuators. Without a model of the loading, more than a few would fall short by themselves."""
_NEAR_THE_TOP = 0.75
_FLAT = 0.06
"""As a share of the median level. Readings that spread no more than this either way may be all alike."""
_FAR_BELOW = 0.25
_SQUEEZED, _FLAT_TOPPED, _DEEP = 0.62, 0.87, 0.3
"""Shares of the largest reading."""
_LIFTED_LEAK = 0.15
"""Shutters do not leak this share of the loudest reading, so the gain must have risen."""


def loud_patterns(channel: UserChannel, actuator_of: Ints) -> list[Bools]:
    """The loudest few that the channel predicts, loudest first. There are none with one actuator."""
    strengths = np.mean(np.abs(merge_slots(channel.gains, actuator_of)) ** 2, axis=0)
    strongest = [row for row in np.argsort(-strengths, kind="stable")[:_CANDIDATES] if strengths[row]]
    most = _MOST_OPEN_WITH_LOADING if channel.loading else _MOST_OPEN
    subsets = [each for size in range(2, most + 1) for each in combinations(strongest, size)]
    patterns = [np.isin(np.arange(len(strengths)), each) for each in subsets]
    powers = [np.mean(np.abs(channel.fields(each[actuator_of].astype(complex))) ** 2) for each in patterns]
    return [patterns[index] for index in np.argsort(-np.array(powers), kind="stable")[:LOUD_PATTERNS]]


def is_flat(levels: Floats) -> bool:
    low, middle, high = np.quantile(levels, [0.03, 0.5, 0.9])
    return bool(max(high - middle, (middle - low) / 2) < _FLAT * middle)


def has_a_ceiling(levels: Floats) -> bool:
    """Whether most readings are at the top, and a few far below. Fields that add would spread both ways."""
    middle, high = np.quantile(levels, [0.5, 0.9])
    return bool(high - middle < _FLAT * middle and np.sort(levels)[1] < (1 - _FAR_BELOW) * middle)


def is_compressed(misses_db: Floats, loud_levels: Floats, levels: Floats) -> bool:
    """A wrong channel also promises too much, but its loud patterns are then not among the loudest read."""
    all_fall_short = misses_db.max() < -MOST_MISS_DB / 2 and misses_db.mean() < -MOST_MISS_DB
    return bool(all_fall_short and np.median(loud_levels) > _NEAR_THE_TOP * np.quantile(levels, 0.98))


def is_squeezed(levels: Floats) -> bool:
    """Fields that add give a few readings far above the usual one."""
    return bool(np.median(levels) > _SQUEEZED * levels.max())


def why_compressed(levels: Floats) -> list[Cause]:
    """From the sizes of all the readings, of which the first has all shut. The likeliest cause comes first.

    A receiver that saturates is true to faint signals. Automatic gain lifts them, so that none reads low.
    """
    low, middle, top = levels.min(), np.median(levels), levels.max()
    if levels[0] < _LIFTED_LEAK * top:
        return [Cause.SATURATION]
    is_flat_topped = middle > _FLAT_TOPPED * top
    has_dips = low < (_FLAT_TOPPED * middle if is_flat_topped else _DEEP * top)
    if has_dips and (is_flat_topped or levels[0] > np.quantile(levels, 0.1)):
        return [Cause.SATURATION, Cause.AUTOMATIC_GAIN]
    return [Cause.AUTOMATIC_GAIN, Cause.SATURATION]
