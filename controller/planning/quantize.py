"""Apertures to actuator levels, with the rounding chosen by the gain that results."""

import numpy as np

from controller.arrays import TINY, Complexes, Floats, Ints
from controller.planning import rounding
from controller.planning.problem import Problem
from controller.planning.solvers.metrics import merit, snr_under_feed

_SCALES = np.geomspace(1, 8, 24)
_SCALES_DOWN = 1 / _SCALES[1:9]
_NORMS_TRIED = 6
_STRIDE_RATIO = 4
"""An actuator tries steps of 1, 4, 16 and so on levels."""
_WORTH_A_STEP = 1e-4
"""In nats."""
_MOST_ROUNDS = 60


def quantize(problem: Problem, user_rows: Ints, apertures: Floats) -> Ints:
    """The best levels found for one vector that `user_rows` share. Each row of `apertures` is a start.

    The search sees the true table, so it also allows for phase shift and for stuck shutters.
    """
    actuators = problem.actuators
    # Scaling up, with clipping, moves every rounding threshold at once.
    scales = _SCALES if actuators.coarse or problem.min_norm > 1 else _SCALES[:1]
    if actuators.coarse:
        scales = np.append(scales, _SCALES_DOWN)
    scaled = (scales[:, None, None] * apertures).reshape(-1, len(actuators.rows))
    if problem.max_norm < np.inf or problem.offsets.any():
        scaled = np.vstack(
            [scaled, *(_with_norm(problem, apertures, norm) for norm in _norms_to_try(problem))]
        )
    starts = actuators.nearest_levels(scaled)
    channels = problem.merged[user_rows].reshape(-1, len(actuators.rows)).T
    offsets = problem.offsets[user_rows].ravel()
    sums = actuators.amplitudes[actuators.rows, starts] @ channels + offsets
    levels = starts[_value(problem, user_rows, sums, problem.norms(starts)).argmax()]
    for _ in range(_MOST_ROUNDS):
        if not _improve(problem, user_rows, channels, offsets, levels):
            break
    return levels


def _norms_to_try(problem: Problem) -> Floats:
    """A background is worth most at the least norm, and errors in the curves cost least at the greatest."""
    least = rounding.NORM_OVER_LEAST * problem.min_norm
    most = min(problem.max_norm / rounding.NORM_UNDER_MOST, problem.sizes.sum())
    return np.geomspace(least, max(most, least), _NORMS_TRIED)


def _with_norm(problem: Problem, apertures: Floats, norm: float) -> Floats:
    return apertures * np.sqrt(norm / (apertures**2 @ problem.sizes + TINY))[:, None]


def _value(problem: Problem, user_rows: Ints, sums: np.ndarray, norms: Floats) -> Floats:
    """The last axis of `sums` holds each user's cases in turn."""
    powers = (sums.real**2 + sums.imag**2).reshape(*norms.shape, -1, problem.merged.shape[1])
    snr = snr_under_feed(powers, problem.feed_gains(norms, with_strays=True)[..., None])
    weights = problem.weights[user_rows]
    # A norm that is out of bounds is worth less than any other, and less the further out it is.
    outside = np.maximum(problem.min_norm * (1 - 1e-12) - norms, norms - problem.max_norm)
    return np.where(outside > 0, -outside - 1, merit(snr, problem.floor[user_rows], weights / weights.mean()))


def _improve(
    problem: Problem, user_rows: Ints, channels: Complexes, offsets: Complexes, levels: Ints
) -> bool:
    """Find each actuator's best step alone, then take as many of the best steps together as pays."""
    actuators = problem.actuators
    rows, top = actuators.rows, actuators.positions.shape[1] - 1
    strides = _STRIDE_RATIO ** np.arange(int(np.log(top) / np.log(_STRIDE_RATIO)) + 1)
    tried = np.clip(levels + np.concatenate([strides, -strides])[:, None], 0, top)
    held, stepped = actuators.amplitudes[rows, levels], actuators.amplitudes[rows, tried]
    sums, norm = held @ channels + offsets, problem.norms(levels)
    more_sums = (stepped - held)[..., None] * channels
    more_norm = (problem.radiated[rows, tried] - problem.radiated[rows, levels]) * problem.sizes

    alone = _value(problem, user_rows, sums + more_sums, norm + more_norm)
    step = alone.argmax(0)
    order = np.argsort(-alone[step, rows], kind="stable")
    picks = (step[order], order)
    together = _value(problem, user_rows, sums + more_sums[picks].cumsum(0), norm + more_norm[picks].cumsum())
    if together.max() < _value(problem, user_rows, sums, norm) + _WORTH_A_STEP:
        return False
    taken = slice(together.argmax() + 1)
    levels[order[taken]] = tried[picks][taken]
    return True
