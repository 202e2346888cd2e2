"""A planner of your own, set against lcxctl's on the same sounding: `python custom_planner.py [CONFIG]`."""

import sys
import tempfile
from pathlib import Path

import numpy as np

from controller import open_rig


def strongest_slot(channels):
    """From users × slots, or users × cases × slots, to apertures that are users × slots."""
    users, slots = len(channels), channels.shape[-1]
    powers = (np.abs(channels) ** 2).reshape(users, -1, slots).mean(axis=1)
    return np.eye(slots)[powers.argmax(axis=1)]


with open_rig(sys.argv[1] if len(sys.argv) > 1 else None) as rig, tempfile.TemporaryDirectory() as folder:
    rig.calibrate(Path(folder, "calibration.json"))
    channels = rig.sound()
    for name, planner in (("The strongest slot", strongest_slot), ("lcxctl", None)):
        summary = rig.run(frames=3, channels=channels, planner=planner)
        print(f"{name}: {summary['goodput']:.2f} bit/s/Hz")
