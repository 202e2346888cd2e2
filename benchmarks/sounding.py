"""`sounding.py [ROOMS]`: loss against the number of power-only readings, beside a vote per element.

There are 50 slots, and a reading takes 1,000 pilots.
"""

import time

import numpy as np
from common import figure, finish, size

from controller import estimate_channel, solve
from tests.support.soundings import gain_db, loss_db, sounding

ROOMS = size(100)


def vote(patterns: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """Open each slot whose readings were stronger, on average, with it open than with it shut."""
    return (powers @ patterns / patterns.sum(0) > powers @ (1 - patterns) / (1 - patterns).sum(0)).astype(
        float
    )


print("readings  loss in dB: median, 90th percentile   the same for a vote   slowest, s")
for count in (70, 80, 90, 100, 110, 125, 150):
    ours, votes, times = [], [], []
    for room in range(ROOMS):
        channel, patterns, powers = sounding(1000 + room, count)
        start = time.perf_counter()
        estimate = estimate_channel(patterns, powers)
        times.append(time.perf_counter() - start)
        ours.append(loss_db(channel, estimate.channel))
        votes.append(gain_db(channel, solve(channel).apertures[0]) - gain_db(channel, vote(patterns, powers)))
    losses = [*np.quantile(ours, [0.5, 0.9]), *np.quantile(votes, [0.5, 0.9])]
    print(f"{count:8}", *(f"{loss:12.4f}" for loss in losses), f"{max(times):10.2f}", flush=True)
figure("loss at 150 readings, 90th percentile, dB", losses[1], at_most=0.1)
figure("slowest estimate at 150 readings, s", max(times), at_most=2)
finish()
