"""Our solvers against the paper's, side by side at 50 slots and 4 users, and against the number of slots."""

import warnings
from functools import partial

import cvxpy as cp
import numpy as np
from common import figure, finish, seconds

from controller import solve
from controller.planning.solvers.metrics import needed_snr
from controller.planning.solvers.paper import iterate_quadratic_transform
from tests.support.rooms import rooms


def rebuilt_step(a: np.ndarray, b: np.ndarray, weights: np.ndarray, floor: float) -> np.ndarray | None:
    """The same subproblem and solver as the parametrised one, posed afresh."""
    apertures = cp.Variable(a.shape[1])
    norm = cp.sum_squares(apertures)
    constraints = [apertures >= 0, apertures <= 1, *[2 * a @ apertures - b * norm >= floor] * bool(floor)]
    problem = cp.Problem(cp.Maximize(2 * (weights @ a) @ apertures - (weights @ b) * norm), constraints)
    try:
        with warnings.catch_warnings(action="ignore"):
            problem.solve(solver=cp.CLARABEL)
    except cp.SolverError:
        return None
    return apertures.value


def rebuilt(channels: np.ndarray) -> None:
    iterate_quadratic_transform(channels * 10**4.2, np.ones(50), needed_snr(0.5, 4), rebuilt_step)


def each_ms(solver: object, among: list[np.ndarray], repeats: int) -> float:
    solver(among[0])
    return 1e3 * seconds(lambda: [solver(channels) for channels in among], repeats) / len(among)


def side_by_side(solvers: dict[str, object], among: list[np.ndarray], rounds: int) -> dict[str, float]:
    """They take turns room by room, so that a change in the machine's speed falls on all alike."""
    times = [
        [[each_ms(solver, [channels], 1) for solver in solvers.values()] for channels in among]
        for _ in range(rounds)
    ]
    return dict(zip(solvers, np.median(times, axis=0).mean(0), strict=True))


usual, methods = rooms(40), ("best", "paper")
dynamic = side_by_side({method: partial(solve, method=method) for method in methods}, usual, 21)
shared = {method: partial(solve, mode="static", method=method, min_rate=0.5) for method in methods}
static = side_by_side(shared | {"rebuilt": rebuilt}, usual, 1)
for mode, times in (("dynamic", dynamic), ("static", static)):
    print(mode, ", ".join(f"{name} {ms:.3g} ms" for name, ms in times.items()))
figure("dynamic: paper over best", dynamic["paper"] / dynamic["best"], at_least=4)
figure("static: paper, rebuilt at each step, over best", static["rebuilt"] / static["best"], at_least=50)
figure("static: paper, parametrised, over best", static["paper"] / static["best"])
for mode in ("dynamic", "static"):
    for binary in (False, True):
        solver = partial(solve, mode=mode, binary=binary, min_rate=0.5)
        small, large = (each_ms(solver, rooms(10, slots=slots), 5) for slots in (50, 500))
        figure(f"{mode}{' binary' * binary}: 500 slots ({large:.3g} ms) over 50", large / small, at_most=15)
finish()
