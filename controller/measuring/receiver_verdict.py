"""Everything that can be found out about one receiver, for `lcxctl check`."""

from typing import TypedDict

import numpy as np

from controller.hardware.receivers.receiver import Receiver
from controller.measuring.checking.causes import ReceiverError
from controller.measuring.checking.checked_receivers import CheckedReceivers
from controller.measuring.checking.report import ReceiverReport
from controller.measuring.replacement import Trust
from controller.measuring.sounding.live_fit import UnfittableError
from controller.measuring.sounding.procedure import Purpose, sound
from controller.supervision.rig_supervisor import RigSupervisor
from controller.supervision.settled_readings import Progress


class ReceiverVerdict(TypedDict):
    has_phase: bool
    noise: float | None
    """The rms error of a reading, over its size."""
    report: ReceiverReport | None
    notes: list[str]
    """What can be worked around."""
    problems: list[str]


async def verdict_on(
    rig: RigSupervisor, user: int, receiver: Receiver, rng: np.random.Generator, progress: Progress
) -> ReceiverVerdict:
    """Unlike a measurement, it examines the receiver without waiting for a sign of trouble."""
    checked = CheckedReceivers(rig, {user: receiver})
    verdict = ReceiverVerdict(has_phase=receiver.has_phase, noise=None, report=None, notes=[], problems=[])
    try:
        await checked.examine()
        verdict["noise"] = checked.examinations[user].noise
        sounded = (await sound(checked, rng, progress, Purpose.CALIBRATING))[user]
    except (ReceiverError, UnfittableError) as error:
        verdict["problems"].append(str(error).removeprefix(f"user {user}: "))
    else:
        verdict["report"] = sounded.report
        if sounded.trust is not Trust.PASSED:
            verdict["problems"] = [note for note in sounded.notes if note not in checked.notes[user]]
    verdict["notes"] = checked.notes[user]
    return verdict
