"""What a rig's methods return, besides arrays and `Channels`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypedDict


@dataclass(frozen=True)
class Calibrated:
    """The outcome of `Rig.calibrate`."""

    path: Path
    """The calibration file. Its plot is beside it."""
    statuses: tuple[str, ...]
    """One per slot: "good", or one of the defects that docs/measuring.md lists."""


class RunSummary(TypedDict):
    """A dict with the keys of `lcxctl run --json`, which docs/running.md explains.

    Rates and goodputs are in bit/s/Hz. `users` has a dict for each user, and `travel` a number of strokes
    per frame for each actuator.
    """

    frames: int
    dwells: int
    missed_dwells: int
    sounding_dwells: int
    paused_s: float
    planned_sum_rate: float
    planned_goodput: float
    goodput: float
    measured_sum_rate: float | None
    outage: list[int]
    users: list[dict[str, Any]]
    faults: dict[str, int]
    disturbed_grants: int
    longest_disturbed_ms: float
    over_radiated_grants: int
    worst_over_radiation_db: float
    moving_pieces: int
    short_pieces: int
    reason: str
    travel: list[float]
    goodput_source: str
    channels_source: str
    curves_source: str
    timing_source: str
    all_open_sum_rate: float
    all_open_goodput: float
    min_rate: float
    min_rate_for_all: float | None
    links: list[dict[str, Any]]
    detection_ms: float
    unsafe: list[str]
