"""An upper bound on the sum rate of any apertures, by a semidefinite relaxation (docs/model.md).

With v = (α, 1), or that over ‖α‖ under a tracking feed, every SNR is linear in X = vvᵀ. Dropping its rank
leaves a concave problem. A solver meets its constraints only roughly, so the bound is worked out from its
multipliers, and holds whatever they are.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from controller.arrays import TINY, Complexes, Floats
from controller.errors import InputError
from controller.planning.solvers.dynamic import best_weights
from controller.planning.solvers.fixed_feed import best_half_plane
from controller.planning.solvers.metrics import gains

MOST_ACTUATORS, MOST_CHANNELS = 128, 512
"""The second is users × cases."""
_LOW_SNR = 0.01
_TOLERANCE, _MOST_ITERATIONS = 2e-4, 4000


class _Relaxation(NamedTuple):
    """X is positive semidefinite, and `matrix` times X's entries is at most `limits`."""

    matrix: sparse.csr_array
    limits: Floats
    most_trace: float


def upper_bound(
    channels: Complexes, background: Complexes, sizes: Floats, static: bool, fixed: bool
) -> float:
    """In bit/s/Hz, for equal shares. `channels` is users × cases × actuators, and its gains are SNRs."""
    users, cases, actuators = channels.shape
    if not fixed:
        channels = channels / np.sqrt(sizes)
    if cases == 1 and (users == 1 or not static) and (fixed or not background.any()):
        nats = np.log1p(_exact_snrs(channels[:, 0], background[:, 0], fixed)).mean()
    elif actuators > MOST_ACTUATORS or users * cases > MOST_CHANNELS:
        raise InputError(
            f"a bound takes at most {MOST_ACTUATORS} actuators, and {MOST_CHANNELS} users × cases, "
            f"and these are {actuators} and {users * cases}; use groups, or fewer cases"
        )
    else:
        rows = np.concatenate([channels, background[..., None]], axis=2)
        relaxation = _in_box(actuators) if fixed else _on_sphere(actuators)
        sharing = [rows.reshape(-1, actuators + 1)] if static else list(rows)
        nats = np.mean([_most_nats(each, relaxation) for each in sharing])
    return float(nats / np.log(2) * (1 + 1e-12))


def _exact_snrs(channels: Complexes, background: Complexes, fixed: bool) -> Floats:
    if not fixed:
        return gains(channels, best_weights(channels))
    pairs = zip(channels, background, strict=True)
    return np.array([abs(row @ best_half_plane(row, offset) + offset) ** 2 for row, offset in pairs])


def _most_nats(rows: Complexes, relaxation: _Relaxation) -> float:
    """Bounds the mean of ln(1 + |row·v|²) over the rows."""
    size = rows.shape[1]
    forms = (rows[:, :, None] * rows[:, None, :].conj()).real.reshape(len(rows), -1)
    powers = np.sum(np.abs(rows) ** 2, axis=1)
    lifted = cp.Variable((size, size), PSD=True)
    entries = cp.vec(lifted, order="C")
    within = relaxation.matrix @ entries <= relaxation.limits
    # The solver is given an objective of about 1, whatever the SNR. A low one makes the logarithms linear.
    emphasis = 1 / (np.mean(powers / (1 + powers)) + TINY)
    if powers.max() < _LOW_SNR:
        objective = (emphasis * forms.mean(0)) @ entries
    else:
        logs = cp.log(1 / (1 + powers) + (forms / (1 + powers[:, None])) @ entries)
        objective = emphasis * cp.sum(logs) / len(rows)
    with warnings.catch_warnings(action="ignore"), suppress(cp.SolverError):  # That only loosens the bound.
        cp.Problem(cp.Maximize(objective), [within]).solve(cp.SCS, eps=_TOLERANCE, max_iters=_MOST_ITERATIONS)
    if lifted.value is None or within.dual_value is None:
        return float(np.log1p(powers * relaxation.most_trace).mean())

    # A logarithm lies under its tangent, wherever that is taken. That leaves a linear function to bound.
    snrs = np.maximum(forms @ lifted.value.ravel(), 0)
    slope = (forms / (1 + snrs[:, None])).mean(0)
    prices = np.maximum(within.dual_value, 0) / emphasis
    unpaid = (slope - relaxation.matrix.T @ prices).reshape(size, size)
    excess = max(np.linalg.eigvalsh((unpaid + unpaid.T) / 2)[-1], 0) * relaxation.most_trace
    return float(np.mean(np.log1p(snrs) - snrs / (1 + snrs)) + prices @ relaxation.limits + excess)


def _on_sphere(actuators: int) -> _Relaxation:
    """No entry is negative, α has a length of 1, and the feed gain is at most 1."""
    entry, (row, column) = _entries(actuators + 1), np.triu_indices(actuators + 1, 1)
    slots = np.arange(actuators)
    length = sparse.csr_array(np.ones((1, actuators))) @ entry(slots, slots)
    matrix = sparse.vstack([-entry(row, column), length, entry([actuators], [actuators])], format="csr")
    return _Relaxation(matrix, np.append(np.zeros(len(row)), [1, 1]), most_trace=2)


def _in_box(actuators: int) -> _Relaxation:
    """Any product of two of the factors α and 1 - α is at least 0."""
    entry, (row, column) = _entries(actuators + 1), np.triu_indices(actuators, 1)
    slots, last = np.arange(actuators), np.full(len(row), actuators)
    both, first, second, one = entry(row, column), entry(row, last), entry(column, last), entry(last, last)
    squares = entry(slots, slots) - entry(slots, np.full(actuators, actuators))
    parts = [-both, both - first, both - second, first + second - both - one, squares]
    matrix = sparse.vstack([*parts, entry([actuators], [actuators])], format="csr")
    return _Relaxation(matrix, np.append(np.zeros(matrix.shape[0] - 1), 1), most_trace=actuators + 1)


def _entries(size: int) -> Callable[[ArrayLike, ArrayLike], sparse.csr_array]:
    """Gives a function that makes the matrix which picks those entries from X."""
    identity = sparse.eye_array(size * size, format="csr")
    return lambda rows, columns: identity[np.asarray(rows) * size + np.asarray(columns)]
