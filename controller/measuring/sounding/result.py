"""What a sounding found for one user."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from controller.arrays import Floats
from controller.channels import UserChannel
from controller.measuring.checking.report import ReceiverReport
from controller.measuring.replacement import Trust
from controller.measuring.sounding.estimate import estimate_and_check


@dataclass(frozen=True)
class SoundingResult:
    channel: UserChannel
    residual_db: float | None
    """The error on readings that were left out of the fit, over their power."""
    trust: Trust
    notes: tuple[str, ...]
    readings: tuple[Floats, np.ndarray]
    """The patterns that were fitted, and what they gave at the carrier."""
    taken: int
    """How many were taken in all."""
    planned_vector_db: float | None = None
    """What the user's own planned vector measured, over what the channel predicts."""
    report: ReceiverReport | None = None
    """None if the receiver was not checked."""

    @classmethod
    def from_table(cls, patterns: Floats, values: np.ndarray, is_sparse: bool = False) -> "SoundingResult":
        estimate, trust = estimate_and_check(patterns, values, is_sparse)
        channel = UserChannel.of(estimate.channel, estimate.background)
        return cls(channel, estimate.residual_db, trust, estimate.notes, (patterns, values), len(values))

    def noting(self, note: str, trust: Trust = Trust.PASSED) -> "SoundingResult":
        return replace(self, notes=(*self.notes, note), trust=min(self.trust, trust))


def notes_by_user(found: Mapping[int, SoundingResult]) -> list[str]:
    return [f"user {user}: {note}" for user, each in found.items() for note in each.notes]
