"""The paper's own methods, each started from all open (docs/model.md).

`channels` are summed over each actuator's `sizes` slots, and scaled so that a gain is an SNR.
"""

import warnings
from collections.abc import Callable
from functools import lru_cache
from threading import Lock

import numpy as np

from controller.arrays import TINY, Complexes, Floats
from controller.planning.solvers.metrics import PerUser, merit

Step = Callable[[Floats, Floats, Floats, PerUser], Floats | None]
"""Given a, b, w and a floor: the α in the box that maximises Σ w·g, with each g = 2a·α - b‖α‖² ≥ floor."""

_TOLERANCE = 1e-6
_MOST_DYNAMIC_STEPS = 500
_STATIC_TOLERANCE = 1e-4
_MOST_STATIC_STEPS = 100
_CANCELS = 1e-12
"""A sum this much smaller than its terms is rounding error."""
_ABOVE_FLOOR = 1 + 1e-5
"""More than the solver's tolerance, so that a user who ends on the floor counts as served."""


def alternate(channels: Complexes, sizes: Floats) -> Floats:
    """Dynamic: the closed-form updates of β and α, for all users at once, until no gain improves."""
    apertures = np.ones(channels.shape)
    fields = channels.sum(1)
    # Where all open cancels exactly, β would be 0. Start from the strongest actuator instead.
    if len(stalled := np.flatnonzero(np.abs(fields) <= _CANCELS * np.abs(channels).sum(1))):
        apertures[stalled] = np.arange(len(sizes)) == np.abs(channels[stalled]).argmax(1, keepdims=True)
    per_slot, gains = channels / sizes, np.zeros(len(channels))
    for _ in range(_MOST_DYNAMIC_STEPS):
        fields, norms = (channels * apertures).sum(1), (apertures * apertures) @ sizes + TINY
        powers = fields.real**2 + fields.imag**2
        before, gains = gains, powers / norms
        if (gains <= before * (1 + _TOLERANCE)).all():
            break
        # Re(β*h)/|β|², with β = field/norm.
        apertures = ((fields.conj() * norms / (powers + TINY))[:, None] * per_slot).real.clip(0, 1)
    return apertures


def flip_slots(channels: Complexes, sizes: Floats, floor: PerUser) -> Floats:
    """Binary: flip whichever one actuator helps the given users most, for as long as one does."""
    pattern = np.ones(len(sizes))
    value = merit(np.abs(channels.sum(1)) ** 2 / sizes.sum(), floor)
    while True:
        signs = 1 - 2 * pattern
        open_slots = pattern @ sizes + signs * sizes
        snr = (
            np.abs(channels @ pattern + signs[:, None] * channels.T) ** 2
            / np.maximum(open_slots, 0.5)[:, None]
        )
        values = np.where(open_slots > 0.5, merit(snr, floor), -np.inf)
        if values.max() <= value + 1e-10:
            return pattern
        value = values.max()
        pattern[values.argmax()] += signs[values.argmax()]


def iterate_quadratic_transform(
    channels: Complexes, sizes: Floats, floor: PerUser, step: Step | None = None
) -> tuple[Floats, list[str]]:
    """Static: the best iterate (the sum rate can fall from one to the next), and notes."""
    step = step or _parametrised_step(len(channels), tuple(sizes))
    best = apertures = np.ones(len(sizes))
    best_merit, total, relaxed, taken = -np.inf, -np.inf, 0, 0
    for taken in range(_MOST_STATIC_STEPS + 1):
        fields, norm = channels @ apertures, apertures**2 @ sizes
        snr = np.abs(fields) ** 2 / norm
        if (value := float(merit(snr, floor))) > best_merit:
            best, best_merit = apertures, value
        before, total = total, np.log2(1 + snr).mean()
        if abs(total - before) < _STATIC_TOLERANCE or taken == _MOST_STATIC_STEPS:
            break
        # A user whose field cancels exactly has no slope. Its strongest actuator gives it one.
        strongest = channels[np.arange(len(channels)), np.abs(channels).argmax(1)]
        beta = np.where(np.abs(fields) > _CANCELS * np.abs(strongest), fields, strongest) / norm
        posed = ((beta.conj()[:, None] * channels).real, np.abs(beta) ** 2, 1 / (np.log(2) * (1 + snr)))
        found = None
        if np.any(floor) and (found := step(*posed, floor * _ABOVE_FLOOR)) is None:
            relaxed += 1
        if found is None:
            found = step(*posed, 0.0)
        if found is None or found.max() < 1e-9:
            break
        apertures = found.clip(0, 1)
    note = f"the rate constraints were infeasible in {relaxed} of the paper's steps, and were dropped there"
    return best, [note] if relaxed else []


@lru_cache(maxsize=8)
def _parametrised_step(users: int, sizes: tuple[float, ...]) -> Step:
    """The subproblem, built once for each shape, with and without its rate constraints."""
    import cvxpy as cp

    apertures = cp.Variable(len(sizes))
    norm = cp.sum_squares(cp.multiply(np.sqrt(sizes), apertures))
    slope, curvature = cp.Parameter(len(sizes)), cp.Parameter(nonneg=True)
    slopes, curvatures = cp.Parameter((users, len(sizes))), cp.Parameter(users, nonneg=True)
    least = cp.Parameter(users)
    objective, box = cp.Maximize(2 * slope @ apertures - curvature * norm), [apertures >= 0, apertures <= 1]
    free = cp.Problem(objective, box)
    bound = cp.Problem(objective, [*box, 2 * slopes @ apertures - curvatures * norm >= least])
    in_use = Lock()

    def step(a: Floats, b: Floats, weights: Floats, floor: PerUser) -> Floats | None:
        with in_use, warnings.catch_warnings(action="ignore"):
            slope.value, curvature.value, slopes.value, curvatures.value = weights @ a, weights @ b, a, b
            least.value = np.minimum(floor, np.full(users, 1e30))
            problem = bound if np.any(floor) else free
            try:
                problem.solve(solver=cp.CLARABEL, warm_start=False)
            except cp.SolverError:
                return None
            return apertures.value if problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE) else None

    return step
