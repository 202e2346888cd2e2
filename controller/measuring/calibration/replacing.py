"""What new curves or timings may replace in a stored calibration, and what they leave."""

from collections.abc import Collection
from pathlib import Path

from controller.errors import InputError, listed
from controller.measuring.calibration.stored import Calibration, MoveTime, RigIdentity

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
    earlier = Calibration.read_if_usable(out)
    if not earlier:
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


def earlier_timings(out: Path, rig: RigIdentity | None) -> tuple[list[MoveTime], str | None]:
    """The timings in `out` that new curves are measured with and stored beside, and any warning."""
    earlier = Calibration.read_if_usable(out)
    if not earlier or not earlier.timings:
        return [], None
    if not rig:
        fits = True
    elif earlier.rig:
        fits = earlier.rig.has_servos_of(rig)
    else:
        fits = max(each.actuator for each in earlier.timings) <= len(rig.sizes)
    if fits:
        return earlier.timings, None
    return (
        [],
        f"the timings in {out} are another rig's, and are left out; run `lcxctl calibrate timing` again",
    )


def to_add_timings_to(out: Path, rig: RigIdentity) -> Calibration | None:
    """The calibration in `out`, or None if it holds nothing that new timings would be stored beside."""
    if not out.exists():
        return None
    earlier = Calibration.read(out)
    has_other_servos = earlier.rig is not None and not earlier.rig.has_servos_of(rig)
    if has_other_servos and not earlier.actuators:
        return None
    highest = max((curve.actuator for curve in earlier.actuators), default=0)
    if highest > len(rig.sizes) or has_other_servos:
        raise InputError(f"{out} is from another rig, so timings cannot be added to it; pick another --out")
    return earlier


def with_new_timings(
    earlier: Calibration | None, rig: RigIdentity, timings: list[MoveTime], too_slow: list[int]
) -> tuple[Calibration | None, str | None]:
    """The calibration, if there is anything to store, and why it should not be used, if it should not."""
    reason = None
    timed_before = {each.actuator for each in earlier.timings} if earlier else set()
    if too_slow:
        reason = (
            f"{listed('actuator', too_slow)} outlasted the longest wait; check it, or raise its stroke_ms"
        )
    elif not timings:
        reason = "no actuator could be timed"
    elif lost := timed_before - {each.actuator for each in timings}:
        reason = f"it lacks {listed('actuator', sorted(lost))}, which had been timed"
    if not timings:
        return None, reason
    if not earlier:
        return Calibration(rig=rig, actuators=[], timings=timings), reason
    return earlier.model_copy(update={"timings": timings}), reason
