"""What new curves or timings may replace in a stored calibration, and what they leave."""

from collections.abc import Collection
from pathlib import Path

from controller.calibration.stored import Calibration, MoveTime, RigIdentity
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


def earlier_timings(out: Path, rig: RigIdentity | None) -> list[MoveTime]:
    """Those that `out` holds for this rig. New curves are measured with them, and leave them as they are."""
    try:
        earlier = Calibration.read(out)
    except InputError:
        return []
    return earlier.timings if rig and earlier.rig and earlier.rig.has_servos_of(rig) else []


def to_add_timings_to(out: Path, rig: RigIdentity) -> Calibration | None:
    """The calibration in `out`, or None if there is no such file."""
    if not out.exists():
        return None
    earlier = Calibration.read(out)
    highest = max((curve.actuator for curve in earlier.actuators), default=0)
    if highest > len(rig.sizes) or (earlier.rig and not earlier.rig.has_servos_of(rig)):
        raise InputError(f"{out} is from another rig, so timings cannot be added to it; pick another --out")
    return earlier


def with_new_timings(
    earlier: Calibration | None, rig: RigIdentity, timings: list[MoveTime]
) -> tuple[Calibration | None, str | None]:
    """The calibration, if there is anything to store, and why it should not be used, if it should not."""
    if not timings:
        return None, "no actuator could be timed"
    if not earlier:
        return Calibration(rig=rig, actuators=[], timings=timings), None
    merged = earlier.model_copy(update={"timings": timings})
    if lost := {each.actuator for each in earlier.timings} - {each.actuator for each in timings}:
        return merged, f"it lacks {listed('actuator', sorted(lost))}, which had been timed"
    return merged, None
