"""`solvers.py [ROOMS]`: our solvers beside the paper's at 50 slots and 4 users, and at 500 slots.

The baseline is `method="paper"`, as it ships. Times are the processor's, so other work hardly enters.
"""

import time
from functools import partial

import numpy as np
from common import figure, finish, seconds, size

from controller import solve
from tests.support.rooms import rooms

ROOMS = size(40)


def each_ms(solver: object, among: list[np.ndarray], repeats: int) -> float:
    solver(among[0])
    all_s = seconds(lambda: [solver(channels) for channels in among], repeats, time.process_time)
    return 1e3 * all_s / len(among)


def side_by_side(solvers: dict[str, object], among: list[np.ndarray], rounds: int) -> dict[str, float]:
    """They take turns room by room, so that a change in the machine's speed falls on all alike."""
    times = [
        [[each_ms(solver, [channels], 1) for solver in solvers.values()] for channels in among]
        for _ in range(rounds)
    ]
    return dict(zip(solvers, np.median(times, axis=0).mean(0), strict=True))


usual = rooms(ROOMS)
for mode, min_rate, rounds, least in (("dynamic", 0, 21, 4), ("static", 0.5, 1, 50)):
    solvers = {name: partial(solve, mode=mode, method=name, min_rate=min_rate) for name in ("best", "paper")}
    times = side_by_side(solvers, usual, rounds)
    print(f"{mode}:", ", ".join(f"{name} {ms:.3g} ms" for name, ms in times.items()))
    figure("  time, paper over best", times["paper"] / times["best"], at_least=least)
    best, paper = (sum(solver(channels).sum_rate for channels in usual) for solver in solvers.values())
    figure("  sum rate, best over paper", best / paper, at_least=1)
for mode in ("dynamic", "static"):
    for binary in (False, True):
        solver = partial(solve, mode=mode, binary=binary, min_rate=0.5)
        small, large = (each_ms(solver, rooms(min(ROOMS, 10), slots=slots), 5) for slots in (50, 500))
        figure(f"{mode}{' binary' * binary}: 500 slots ({large:.3g} ms) over 50", large / small, at_most=15)
finish()
