"""One user's best open-or-shut apertures. The channel is summed over each actuator's `sizes` slots."""

import numpy as np

from controller.arrays import Complexes, Floats

_FIRST_ANGLES = 64
_SPLIT = 8
_FINEST_RAD = 1e-8
_MOST_WORK = 2**21
"""Angles times actuators that one user's search may look at in one round."""


def best_pattern(channel: Complexes, sizes: Floats) -> tuple[Floats, bool]:
    """One user's best pattern, and whether it is proven so.

    The points Σh/√(slots open), one for each pattern, have a convex hull, and the best pattern is
    its farthest corner. How far the hull reaches in a direction θ takes one sort: open the m
    actuators of largest Re(h·e^(-jθ)) per slot. If the farthest corner lies within δ of θ, that
    reach is at least cos δ of its distance. So ranges of θ that fall short of the best so far are
    dropped and the rest are split, until cos δ is 1 in floating point.
    """
    step = 2 * np.pi / _FIRST_ANGLES
    angles: np.ndarray = np.arange(_FIRST_ANGLES) * step
    pattern: np.ndarray = np.ones(len(sizes))
    best, proven = 0.0, True
    while step > _FINEST_RAD and len(angles):
        along = (np.exp(-1j * angles)[:, None] * channel).real
        order = np.argsort(-along / sizes, axis=1)
        points = channel[order].cumsum(1) / np.sqrt(sizes[order].cumsum(1))
        row, last = np.unravel_index(np.abs(points).argmax(), points.shape)
        if abs(points[row, last]) > best:
            best = abs(points[row, last])
            pattern = np.isin(np.arange(len(sizes)), order[row, : last + 1]).astype(float)
        reach = (np.exp(-1j * angles)[:, None] * points).real.max(1)
        promising = np.flatnonzero(reach > best * np.cos(step / 2) * (1 + 1e-15))
        if len(promising) > (most := max(_MOST_WORK // (_SPLIT * len(sizes)), 1)):
            promising, proven = promising[np.argsort(-reach[promising])[:most]], False
        step /= _SPLIT
        angles = (angles[promising, None] + step * (np.arange(_SPLIT) - (_SPLIT - 1) / 2)).ravel()
    return pattern, proven
