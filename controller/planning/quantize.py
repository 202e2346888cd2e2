"""Apertures to actuator levels, with the rounding chosen by the gain that results."""

import numpy as np

from controller.arrays import TINY, Complexes, Floats, Ints
from controller.planning import rounding
from controller.planning.problem import Problem
from controller.planning.solvers.field_model import FieldModel
from controller.planning.solvers.fixed_feed import ApertureLimits, every_pattern
from controller.planning.solvers.metrics import merit, snr_under_feed

_SCALES = np.geomspace(1, 8, 24)
_SCALES_DOWN = 1 / _SCALES[1:9]
_NORMS_TRIED = 6
_STRIDE_RATIO = 4
"""An actuator tries steps of 1, 4, 16 and so on levels."""
_WORTH_A_STEP = 1e-4
"""In nats."""
_MOST_ROUNDS = 60
_COUNTS_TRIED = 4


def quantize(problem: Problem, user_rows: Ints, apertures: Floats) -> Ints:
    """The best levels found for one vector that `user_rows` share. Each row of `apertures` is a start.

    The search sees the true table, so it also allows for phase shift and for stuck shutters.
    """
    model = problem.model.for_rows(user_rows)
    starts = _starts(problem, model, apertures)
    levels = starts[_true_values(problem, user_rows, model, starts).argmax()]
    for _ in range(_MOST_ROUNDS):
        if not _improve(problem, user_rows, model, levels):
            break
    return levels


def _starts(problem: Problem, model: FieldModel, apertures: Floats) -> Ints:
    actuators = problem.actuators
    # Scaling up, with clipping, moves every rounding threshold at once.
    scales = _SCALES if problem.is_coarse or problem.min_norm > 1 else _SCALES[:1]
    if problem.is_coarse:
        scales = np.append(scales, _SCALES_DOWN)
    scaled = (scales[:, None, None] * apertures).reshape(-1, len(actuators.rows))
    if not problem.radio.is_fixed and (problem.max_norm < np.inf or problem.offsets.any()):
        scaled = np.vstack(
            [scaled, *(_with_norm(problem, apertures, norm) for norm in _norms_to_try(problem))]
        )
    if problem.is_all_or_nothing and not problem.radio.is_fixed:  # The solver knew nothing of the loading.
        scaled = np.vstack([scaled, every_pattern(model, ApertureLimits(problem.sizes))])
    return problem.levels_near(scaled)


def _norms_to_try(problem: Problem) -> Floats:
    """A background is worth most at the least norm, and errors in the curves cost least at the greatest."""
    least = rounding.NORM_OVER_LEAST * problem.min_norm
    most = min(problem.max_norm / rounding.NORM_UNDER_MOST, problem.sizes.sum())
    return np.geomspace(least, max(most, least), _NORMS_TRIED)


def _with_norm(problem: Problem, apertures: Floats, norm: float) -> Floats:
    return apertures * np.sqrt(norm / (apertures**2 @ problem.sizes + TINY))[:, None]


def _true_values(problem: Problem, user_rows: Ints, model: FieldModel, levels: Ints) -> Floats:
    amplitudes = problem.actuators.amplitudes[problem.actuators.rows, levels]
    return _value(problem, user_rows, model.fields(amplitudes[..., None, :]), problem.norms(levels))


def _value(problem: Problem, user_rows: Ints, fields: Complexes, norms: Floats) -> Floats:
    """The last two axes of `fields` are the users and the cases."""
    powers = fields.real**2 + fields.imag**2
    snr = snr_under_feed(powers, problem.feed_gains(norms, with_strays=True)[..., None])
    weights = problem.weights[user_rows]
    # A norm that is out of bounds is worth less than any other, and less the further out it is.
    outside = np.maximum(problem.min_norm * (1 - 1e-12) - norms, norms - problem.max_norm)
    return np.where(outside > 0, -outside - 1, merit(snr, problem.floor[user_rows], weights / weights.mean()))


def _improve(problem: Problem, user_rows: Ints, model: FieldModel, levels: Ints) -> bool:
    """Find each actuator's best step alone, then take as many of the best steps together as pays."""
    actuators = problem.actuators
    rows, top = actuators.rows, actuators.positions.shape[1] - 1
    strides = _strides(problem, top)
    tried = np.clip(levels + np.concatenate([strides, -strides])[:, None], 0, top)
    held, stepped = actuators.amplitudes[rows, levels], actuators.amplitudes[rows, tried]
    local, norm = model.near(held), problem.norms(levels)
    more_fields = np.moveaxis(local.changes(held, stepped[:, None]), -1, 1)
    more_norm = (problem.radiated[rows, tried] - problem.radiated[rows, levels]) * problem.sizes

    alone = _value(problem, user_rows, local.fields + more_fields, norm + more_norm)
    step = alone.argmax(0)
    order = np.argsort(-alone[step, rows], kind="stable")
    picks = (step[order], order)
    together = _value(
        problem, user_rows, local.fields + more_fields[picks].cumsum(0), norm + more_norm[picks].cumsum()
    )
    counts = np.array([together.argmax() + 1])
    if model.loading:  # The steps then affect one another, so fewer of them may do better.
        counts = np.unique(np.geomspace(1, counts[0], _COUNTS_TRIED).round())
    candidates = np.where(order.argsort() < counts[:, None], tried[step, rows], levels)
    values = _true_values(problem, user_rows, model, candidates)
    if values.max() < _value(problem, user_rows, local.fields, norm) + _WORTH_A_STEP:
        return False
    levels[:] = candidates[values.argmax()]
    return True


def _strides(problem: Problem, top: int) -> Ints:
    """Under a fixed feed, most shutters are best at one end of their travel."""
    if problem.is_all_or_nothing:
        return np.array([top])
    strides = _STRIDE_RATIO ** np.arange(int(np.log(top) / np.log(_STRIDE_RATIO)) + 1)
    return np.append(strides, top) if problem.radio.is_fixed else strides
