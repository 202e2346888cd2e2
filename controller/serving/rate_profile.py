"""Rate against time through one frame, for the live view and the report."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from controller.arrays import Floats
from controller.serving.events import DwellEnded


class RateSegment(NamedTuple):
    """Times are from the frame's start, and rates are in bit/s/Hz while the stretch lasts."""

    user: int
    start_ms: float
    stop_ms: float
    granted: float
    delivered: float
    moving: bool


class LatestFrame:
    """Hears every dwell, and keeps the last frame that had moving pieces and missed no dwell."""

    def __init__(self) -> None:
        self.stretches: list[RateSegment] = []
        self._plan = 0
        self._dwells: list[DwellEnded] = []

    def note(self, dwell: DwellEnded) -> None:
        if self._dwells and self._dwells[0].frame != dwell.frame:
            self._dwells = []
        self._dwells.append(dwell)
        if len(self._dwells) >= dwell.users:
            stretches = _stretches(self._dwells)
            # A run's last frame lacks the glide into the next, so one of the same plan before it is better.
            is_fuller = dwell.plan != self._plan or len(stretches) >= len(self.stretches)
            if (
                is_fuller
                and any(each.moving for each in stretches)
                and not any(each.missed for each in self._dwells)
            ):
                self.stretches, self._plan = stretches, dwell.plan
            self._dwells = []


def sampled(stretches: Sequence[RateSegment], count: int) -> tuple[Floats, Floats]:
    """The lowest granted and delivered rate in each of that many equal parts of the frame."""
    edges_ms = np.linspace(0, max(each.stop_ms for each in stretches), count + 1)
    rates = np.full((2, count), np.inf)
    for each in stretches:
        touched = (edges_ms[1:] > each.start_ms) & (edges_ms[:-1] < each.stop_ms)
        rates[:, touched] = np.minimum(rates[:, touched], [[each.granted], [each.delivered]])
    granted, delivered = np.where(np.isinf(rates), 0.0, rates)
    return granted, delivered


def _stretches(dwells: list[DwellEnded]) -> list[RateSegment]:
    found = []
    for dwell in dwells:
        offset_ms, turns = 1e3 * (dwell.start_s - dwells[0].start_s), dwell.turns or dwell.users
        for start_ms, stop_ms, granted, delivered, moving in sorted(dwell.pieces or ()):
            found.append(
                RateSegment(
                    dwell.user,
                    offset_ms + start_ms,
                    offset_ms + stop_ms,
                    turns * granted,
                    turns * delivered,
                    moving,
                )
            )
    return found
