"""Greedy search on live readings: `python greedy_search.py [CONFIG]`.

It opens one slot at a time, and keeps it open if user 1 then receives more for the same radiated power.
"""

import sys

import numpy as np

from controller import open_rig


def gain(rig, apertures):
    achieved = rig.set_apertures(apertures)
    reading = rig.read(user=1)
    power = abs(reading) ** 2 if isinstance(reading, complex) else reading
    return power / np.sum(achieved**2)


with open_rig(sys.argv[1] if len(sys.argv) > 1 else None) as rig:
    all_open = gain(rig, np.ones(rig.slots))
    alone = [gain(rig, row) for row in np.eye(rig.slots)]
    chosen, best = np.zeros(rig.slots), 0.0
    for slot in np.argsort(alone)[::-1]:
        trial = chosen.copy()
        trial[slot] = 1
        if (found := gain(rig, trial)) > best:
            chosen, best = trial, found

print("Open slots:", *np.flatnonzero(chosen) + 1)
print(f"Gain over all open: {10 * np.log10(best / all_open):.1f} dB")
