"""A receiver of your own: `python custom_receiver.py [CONFIG]`.

This one is a small model of a cable. In its place you would ask your instrument, or your field solver.
"""

import sys

import numpy as np

from controller import open_rig, solve


def read(positions):
    """One fresh reading. Return a real, linear power instead if your instrument has no phase."""
    openings = (positions - rig.shut_positions) / (rig.open_positions - rig.shut_positions)
    slots = np.arange(len(positions))
    distances_m = np.hypot(slots - 4.3, 3)
    gains = 0.007 / distances_m * np.exp(-2j * np.pi * (distances_m + 1.12 * slots) / 0.0857)
    return complex(gains @ openings)


with open_rig(sys.argv[1] if len(sys.argv) > 1 else None, receivers={1: read}) as rig:
    channels = rig.sound()
    for name, apertures in (("All open", np.ones(rig.slots)), ("Planned", solve(channels).apertures[0])):
        achieved = rig.set_apertures(apertures)
        gain = abs(rig.read()) ** 2 / np.sum(achieved**2)
        print(f"{name}: {10 * np.log10(gain):.1f} dB for the same radiated power")
