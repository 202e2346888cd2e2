"""`static_quality.py [ROOMS]`: the static solver against the paper's, on the same rooms."""

import numpy as np
from common import figure, finish, size
from joblib import Parallel, delayed

from controller import solve
from tests.support.rooms import rooms

ROOMS = size(200)


def compare(channels: np.ndarray, min_rate: float) -> list[tuple[float, int]]:
    solutions = (solve(channels, "static", method=method, min_rate=min_rate) for method in ("best", "paper"))
    return [(solution.sum_rate, len(solution.outage)) for solution in solutions]


for users, min_rate, margin in ((4, 0.5, None), (4, 1.5, 1.15), (8, 0.5, None), (12, 0.4, None)):
    results = np.array(Parallel(n_jobs=-1)(delayed(compare)(each, min_rate) for each in rooms(ROOMS, users)))
    (best, best_out), (paper, paper_out) = results.mean(0)
    print(f"{users} users, minimum {min_rate}: best {best:.2f}, paper {paper:.2f}")
    print(f"  outage: best {best_out / users:.1%}, paper {paper_out / users:.1%}")
    figure(
        "  share of rooms in which best serves as many",
        np.mean(results[:, 0, 1] <= results[:, 1, 1]),
        at_least=0.99,
    )
    figure("  mean sum rate, best over paper", best / paper, above=1, at_least=margin)
finish()
