"""What new curves or timings may replace in a stored calibration, and what they leave."""

from collections.abc import Collection
from pathlib import Path

from controller.errors import InputError, listed
from controller.measuring.calibration.stored import Calibration, MoveTime, RigIdentity
from controller.measuring.replacement import Trust, worse_than_before


def objection(new: Calibration, measured: Collection[int], out: Path) -> str | None:
    """Why `new`, in which the actuators `measured` are fresh, should not be used. None if it should."""
    fresh = [curve for curve in new.actuators if curve.actuator in measured]
    if all(curve.findings & {"weak", "stuck"} for curve in fresh):
        return "it found no curve; check the probe and the signal level"
    earlier = Calibration.read_if_usable(out)
    if not earlier:
        return None
    of_another_rig = earlier.rig and new.rig and earlier.rig.differences(new.rig)
    if of_another_rig and any(curve.trust is Trust.PASSED for curve in fresh):
        return None
    before = {curve.actuator: curve.trust for curve in earlier.actuators}
    passed = {number for number, trust in before.items() if trust is Trust.PASSED}
    newly_stuck = passed & {curve.actuator for curve in fresh if "stuck" in curve.findings}
    if 2 * len(newly_stuck) > len(passed):
        return f"most of the actuators that passed in {out} are stuck; check their supply"
    # A shutter that has stuck or no longer shuts is news of the rig: its earlier curve has ceased to hold.
    trusts = {curve.actuator: curve.trust for curve in fresh if not curve.findings & {"stuck", "leaky"}}
    if worse := worse_than_before(trusts, before):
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
    earlier: Calibration | None,
    rig: RigIdentity,
    timings: list[MoveTime],
    too_slow: list[int],
    host_was_busy: list[int],
) -> tuple[Calibration | None, str | None]:
    """The calibration, if there is anything to store, and why it should not be used, if it should not."""
    reason = None
    before = {each.actuator: Trust.PASSED for each in earlier.timings} if earlier else {}
    trusts = dict.fromkeys(before, Trust.FAILED) | {each.actuator: Trust.PASSED for each in timings}
    if host_was_busy:
        reason = (
            f"the computer stalled too often to time {listed('actuator', host_was_busy)}, which is no "
            "fault of the servos; close other programs, turn off power saving, and time them again"
        )
    elif too_slow:
        reason = (
            f"{listed('actuator', too_slow)} outlasted the longest wait; check it, or raise its stroke_ms"
        )
    elif not timings:
        reason = "no actuator could be timed"
    elif lost := worse_than_before(trusts, before):
        reason = f"it lacks {listed('actuator', sorted(lost))}, which had been timed"
    if not timings:
        return None, reason
    if not earlier:
        return Calibration(rig=rig, actuators=[], timings=timings), reason
    return earlier.model_copy(update={"timings": timings}), reason
