"""Everything that can be found out about one receiver, for `lcxctl check` and before a sweep."""

from typing import TypedDict

import numpy as np

from controller.hardware.receivers.receiver import Receiver
from controller.limits import MAX_POWER_ONLY_SLOTS
from controller.measuring.checking.causes import Cause, ReceiverError
from controller.measuring.checking.checked_receivers import CheckedReceivers
from controller.measuring.checking.proportion import FEWEST_TO_SHOW_PROPORTION, UNCHECKED_PROPORTION
from controller.measuring.checking.report import ReceiverReport
from controller.measuring.replacement import Trust
from controller.measuring.sounding.live_fit import UnfittableError
from controller.measuring.sounding.procedure import Purpose, sound
from controller.measuring.sounding.result import SoundingResult
from controller.supervision.rig_supervisor import RigSupervisor
from controller.supervision.settled_readings import Progress

_MOST_NOISE = 0.12
"""Of a reading, over its size. Noisier ones can make a good shutter look bad."""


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
        sounded = await sounded_if_possible(checked, user, rng, progress)
    except (ReceiverError, UnfittableError) as error:
        verdict["problems"].append(str(error).removeprefix(f"user {user}: "))
    else:
        verdict["report"] = sounded.report if sounded else None
        verdict["problems"] = problems_of(checked, user, sounded)
    verdict["notes"] = notes_on(checked, user)
    return verdict


async def sounded_if_possible(
    checked: CheckedReceivers, user: int, rng: np.random.Generator, progress: Progress
) -> SoundingResult | None:
    """Where there are too few patterns to fit, or too many, the receiver is only examined."""
    if _can_be_sounded(checked, user):
        return (await sound(checked, rng, progress, Purpose.CALIBRATING))[user]
    await checked.examine()
    return None


def _can_be_sounded(checked: CheckedReceivers, user: int) -> bool:
    actuators = len(checked.reference)
    if checked.receivers[user].has_phase:
        return actuators > 1
    return FEWEST_TO_SHOW_PROPORTION <= actuators <= MAX_POWER_ONLY_SLOTS


def notes_on(checked: CheckedReceivers, user: int) -> list[str]:
    """What was worked around, and what could not be checked."""
    is_checked = len(checked.reference) >= FEWEST_TO_SHOW_PROPORTION and _can_be_sounded(checked, user)
    return checked.notes[user] + ([] if is_checked else [UNCHECKED_PROPORTION])


def problems_of(checked: CheckedReceivers, user: int, sounded: SoundingResult | None) -> list[str]:
    if sounded and sounded.trust is not Trust.PASSED:
        return [note for note in sounded.notes if note not in checked.notes[user]]
    if checked.examinations and (noise := checked.examinations[user].noise) > _MOST_NOISE:
        return [f"readings are out by {noise:.0%}: {Cause.NOISE.value}"]
    return []
