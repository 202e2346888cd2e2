"""Open-or-shut apertures. `channels` are summed over each actuator's `sizes` slots."""

import numpy as np

from controller.arrays import Complexes, Floats
from controller.solvers.metrics import PerUser, merit, over_cases

_FIRST_ANGLES = 64
_SPLIT = 8
_FINEST_RAD = 1e-8
_MOST_WORK = 2**21
"""Angles times actuators that one user's search may look at in one round."""
_LONGEST_TABU = 7
_MOST_ROWS_TO_TRY_ALL = 1024
"""Users × cases."""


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
            best, pattern = (
                abs(points[row, last]),
                np.isin(np.arange(len(sizes)), order[row, : last + 1]) * 1.0,
            )
        reach = (np.exp(-1j * angles)[:, None] * points).real.max(1)
        promising = np.flatnonzero(reach > best * np.cos(step / 2) * (1 + 1e-15))
        if len(promising) > (most := max(_MOST_WORK // (_SPLIT * len(sizes)), 1)):
            promising, proven = promising[np.argsort(-reach[promising])[:most]], False
        step /= _SPLIT
        angles = (angles[promising, None] + step * (np.arange(_SPLIT) - (_SPLIT - 1) / 2)).ravel()
    return pattern, proven


def best_shared_pattern(
    channels: Complexes,
    background: Complexes,
    sizes: Floats,
    floor: PerUser,
    hints: Floats,
    weights: PerUser = 1.0,
) -> Floats:
    """One pattern for all, by tabu search from many starts: the rows of `hints`, rounded at many levels.

    `channels` is users × cases × actuators, and `background` users × cases.
    """
    users, cases, actuators = channels.shape
    columns, offsets = channels.reshape(-1, actuators).T, background.ravel()

    def snr_of(fields: Complexes, open_slots: Floats) -> Floats:
        by_case = (fields.real**2 + fields.imag**2) / np.where(open_slots > 0.5, open_slots, np.inf)[
            ..., None
        ]
        return over_cases(by_case.reshape(*open_slots.shape, users, cases))

    def worth(patterns: Floats) -> Floats:
        return merit(snr_of(patterns @ columns + offsets, patterns @ sizes), floor, weights)

    if actuators <= 12 and users * cases <= _MOST_ROWS_TO_TRY_ALL:
        every = (np.arange(1, 2**actuators)[:, None] >> np.arange(actuators) & 1).astype(float)
        return every[worth(every).argmax()]

    rng = np.random.default_rng(0)
    starts = int(np.clip(40_000 // channels.size, 2, 48))
    levels = np.linspace(0.1, 0.8, 8)[:, None, None] * hints.max(1, keepdims=True)
    rounded = np.vstack([*(hints >= levels), np.ones(actuators)])
    if cases > 1 or background.any():
        alone = merit(snr_of(columns + offsets, sizes), floor, weights)
        rounded = np.vstack([rounded, np.arange(actuators) == alone.argmax()])
    scores = worth(rounded)
    patterns = rounded[np.argsort(-scores, kind="stable")[np.arange(starts) % len(rounded)]]

    rows = np.arange(starts)
    best, best_merit = patterns[0].copy(), scores.max()
    free_at = np.zeros(patterns.shape)
    # Starts differ in how hard they are pulled towards serving everyone.
    pull = np.geomspace(0.3, 10, starts)[rng.permutation(starts), None]
    for step in range(int(np.clip(4 * actuators, 100, 300))):
        signs = 1 - 2 * patterns
        fields = (patterns @ columns + offsets)[:, None] + signs[..., None] * columns
        open_slots = (patterns @ sizes)[:, None] + signs * sizes
        snr = snr_of(fields, open_slots)
        capacity, served = np.log1p(snr), snr >= floor
        values = ((weights * capacity + 1e4) * served).sum(2)
        row, flip = np.unravel_index(values.argmax(), values.shape)
        if values[row, flip] > best_merit and open_slots[row, flip] > 0.5:
            best, best_merit = patterns[row].copy(), values[row, flip]
            best[flip] = 1 - best[flip]
        shortfall = np.minimum(np.log1p(floor) - capacity, 1) * ~served
        guide = (weights * capacity * served).sum(2) - pull * shortfall.sum(2) + 1e-3 * capacity.sum(2)
        flips = np.where((free_at <= step) & (open_slots > 0.5), guide, -np.inf).argmax(1)
        patterns[rows, flips] = 1 - patterns[rows, flips]
        free_at[rows, flips] = step + rng.integers(3, _LONGEST_TABU + 4, starts)
    return best
