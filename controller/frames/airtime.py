"""One dwell on its way through a run. Times are the host's."""

from dataclasses import dataclass, field
from typing import NamedTuple

from controller.scheduling.plan import Dwell


class Span(NamedTuple):
    """A stretch that has been granted."""

    number: int
    start: float
    stop: float
    feed_gain: float
    rate: float
    moving: bool


@dataclass
class Airtime:
    """The shutters are still from when it `opens` until `still_until`. Before and after, they may glide."""

    number: int
    frame: int
    plan: int
    users: int
    dwell: Dwell
    start: float
    opens: float
    still_until: float
    closes: float
    spans: list[Span] = field(default_factory=list)
    granted_at: float | None = None
    withdrawn_at: float | None = None
    measured_rate: float | None = None

    @property
    def stands(self) -> bool:
        return self.granted_at is not None and self.withdrawn_at is None
