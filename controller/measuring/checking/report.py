"""What a sounding has learnt of a receiver."""

from typing import TypedDict


class ReceiverReport(TypedDict):
    """These are keys of `lcxctl check --json`."""

    has_steady_phase: bool
    discarded_readings: int
    """After each move."""
    drift_db: float
    drift_deg: float
    """Both are over the whole sounding, and have been taken out."""
    disturbed_readings: int
    """They have been taken again."""
    loud_pattern_db: float | None
    """What the strongest slots read when opened in phase, over what their own readings add up to."""
