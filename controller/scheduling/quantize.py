"""Apertures to actuator levels, with the rounding chosen by the gain that results."""

import numpy as np

from controller.arrays import Floats, Ints
from controller.scheduling.problem import Problem
from controller.solvers.metrics import merit

_SCALES = np.geomspace(1, 8, 24)
_WORTH_A_STEP = 1e-4
_MOST_ROUNDS = 60


def quantize(problem: Problem, user_rows: Ints, apertures: Floats) -> Ints:
    """The best levels found for one vector that `user_rows` share. Each row of `apertures` is a start.

    The search sees the true table, so it also allows for phase shift and for stuck shutters.
    """
    actuators = problem.actuators
    # Scaling up, with clipping, moves every rounding threshold at once.
    scales = _SCALES if actuators.coarse or problem.min_norm > 1 else _SCALES[:1]
    if actuators.coarse:
        scales = np.append(scales, 1 / _SCALES[1:9])
    starts = actuators.nearest_levels(scales[:, None, None] * apertures).reshape(-1, len(actuators.rows))
    sums = actuators.amplitudes[actuators.rows, starts] @ problem.merged[user_rows].T
    levels = starts[_value(problem, sums, problem.norms(starts)).argmax()]
    for _ in range(_MOST_ROUNDS):
        if not _improve(problem, user_rows, levels):
            break
    return levels


def _value(problem: Problem, sums: np.ndarray, norms: Floats) -> Floats:
    snr = (sums.real**2 + sums.imag**2) / (problem.at_most(norms) + problem.stray_norm + 1e-300)[..., None]
    shortfall = problem.min_norm * (1 - 1e-12) - norms
    return np.where(shortfall > 0, -shortfall - 1, merit(snr, problem.floor))


def _improve(problem: Problem, user_rows: Ints, levels: Ints) -> bool:
    """Find each actuator's best step alone, then take as many of the best steps together as pays."""
    actuators, channels = problem.actuators, problem.merged[user_rows].T
    rows, top = actuators.rows, actuators.positions.shape[1] - 1
    strides = 4 ** np.arange(int(np.log(top) / np.log(4)) + 1)
    tried = np.clip(levels + np.concatenate([strides, -strides])[:, None], 0, top)
    held, stepped = actuators.amplitudes[rows, levels], actuators.amplitudes[rows, tried]
    sums, norm = held @ channels, problem.norms(levels)
    more_sums = (stepped - held)[..., None] * channels
    more_norm = (actuators.radiated[rows, tried] - actuators.radiated[rows, levels]) * problem.sizes

    alone = _value(problem, sums + more_sums, norm + more_norm)
    step = alone.argmax(0)
    order = np.argsort(-alone[step, rows], kind="stable")
    picks = (step[order], order)
    together = _value(problem, sums + more_sums[picks].cumsum(0), norm + more_norm[picks].cumsum())
    if together.max() < _value(problem, sums, norm) + _WORTH_A_STEP:
        return False
    taken = slice(together.argmax() + 1)
    levels[order[taken]] = tried[picks][taken]
    return True
