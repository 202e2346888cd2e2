"""Whether new curves are fit to take the place of a stored calibration."""

from collections.abc import Collection
from pathlib import Path

from controller.calibration.stored import Calibration
from controller.errors import InputError, listed

_PASSED = ("good", "reversed", "non-monotone")
"""Curves that were measured and bore checking, though the shutter may have a defect."""
_NO_SIGNAL = ("weak", "stuck")
_IN_DOUBT = ("weak", "unverified")
"""These tell of the measurement. One stuck shutter among sound ones tells of the rig, and is news."""


def objection(new: Calibration, measured: Collection[int], out: Path) -> str | None:
    """Why `new`, in which the actuators `measured` are fresh, should not be used. None if it should."""
    statuses = {curve.actuator: curve.status for curve in new.actuators if curve.actuator in measured}
    if all(status in _NO_SIGNAL for status in statuses.values()):
        return "it found no curve; check the probe and the signal level"
    try:
        earlier = Calibration.read(out)
    except InputError:
        return None
    passed = {curve.actuator for curve in earlier.actuators if curve.status in _PASSED}
    of_another_rig = earlier.rig and new.rig and earlier.rig.differences(new.rig)
    if of_another_rig and any(status in _PASSED for status in statuses.values()):
        return None
    newly_stuck = [number for number, status in statuses.items() if status == "stuck" and number in passed]
    if 2 * len(newly_stuck) > len(passed):
        return f"most of the actuators that passed in {out} are stuck; check their supply"
    if worse := [number for number, status in statuses.items() if status in _IN_DOUBT and number in passed]:
        return f"it did worse than {out} on {listed('actuator', worse)}"
    return None
