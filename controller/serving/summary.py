"""What a run came to. The field names are the keys of `run --json` (docs/running.md)."""

from dataclasses import asdict, dataclass
from typing import Any


@dataclass(frozen=True)
class UserSummary:
    user: int
    planned_rate: float
    delivered_rate: float
    goodput: float
    measured_rate: float | None
    min_rate: float
    time_share: float


@dataclass(frozen=True)
class LinkSummary:
    board: int
    requests: int
    retries: int
    round_trip_ms: float


@dataclass(frozen=True)
class Totals:
    """Means over the dwells that have ended. These can be worked out again from a log."""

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
    users: list[UserSummary]
    faults: dict[str, int]
    disturbed_grants: int
    longest_disturbed_ms: float
    over_radiated_grants: int
    worst_over_radiation_db: float
    moving_pieces: int
    short_pieces: int
    reason: str
    travel: list[float]

    def as_record(self) -> dict[str, Any]:
        return asdict(self)


@dataclass(frozen=True)
class Summary(Totals):
    goodput_source: str
    channels_source: str
    curves_source: str
    timing_source: str
    all_open_sum_rate: float
    all_open_goodput: float
    min_rate: float
    min_rate_for_all: float | None
    links: list[LinkSummary]
    detection_ms: float
    unsafe: list[str]
