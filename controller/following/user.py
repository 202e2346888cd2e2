"""One user who is followed: sets each reading against what is believed, and decides what it means."""

from typing import NamedTuple

import numpy as np

from controller.arrays import TINY, Complexes
from controller.channels import UserChannel
from controller.following.belief import Belief, Reading
from controller.following.refinding import Refinding
from controller.planning.shortfall import ShortfallDetector

_READING_ERROR_DB = 0.5
"""How far a reading differs from the prediction when nothing has changed, on calibrated shutters."""
_UNCALIBRATED_ERROR_DB = 1.5
_REPORT_ERROR_DB = 1.5
"""The same for a radio's report of power, which is coarser than an instrument's."""
_MOST_USUAL_SHORTFALL_DB = 4.0
"""Uncalibrated shutters always fall short. The first reading shows by how much, up to this."""
_CREEP = 0.25
"""A fall was gradual if this share of it had already shown in the reading before."""
_POWER_SENSITIVITY = 0.2
"""Under many slots, a move changes the size of a reading this much less than it does the whole phasor."""


class Change(NamedTuple):
    """Two readings of one grant."""

    first: Complexes
    second: Complexes
    gap_s: float
    has_phase: bool


class FollowedUser:
    """With no `on_drop_db`, only a position can put the known phases in doubt."""

    def __init__(self, belief: Belief, planned_on: UserChannel, on_drop_db: float | None) -> None:
        self.belief, self.planned_on = belief, planned_on
        self.has_news = False
        self.capacity = 0.0
        """In nats, by the last reading."""
        self._detector = ShortfallDetector(on_drop_db or np.inf)
        self._search: Refinding | None = None
        self._knowledge = -1
        """The belief's, when the two shortfalls below began to be kept."""
        self._first_shortfall_db = self._last_shortfall_db = self._usual_shortfall_db = 0.0

    def search(self, has_phase: bool) -> Refinding | None:
        """The one under way, or a new one if the user is lost."""
        if not self._current_search and not self.belief.staleness.is_fresh:
            self._search = Refinding(self.belief, has_phase)
        return self._current_search

    def note_reading(
        self, reading: Reading, snr: float, change: Change | None, is_calibrated: bool
    ) -> float | None:
        """From a receiver, under a grant. If it shows a fall, gives its depth in dB."""
        belief, fall_db = self.belief, None
        belief.pace.advance(reading.time)
        size = self._note_change(reading, change) if change else None
        if belief.staleness.is_fresh:
            fall_db = self._look_for_fall(reading, is_calibrated)
            if fall_db is None and size is not None:
                belief.pace.note_noise(size)
        self._weigh(reading, snr, _READING_ERROR_DB if is_calibrated else _UNCALIBRATED_ERROR_DB)
        return fall_db

    def note_report(self, reading: Reading, snr: float, has_fallen: bool) -> None:
        """From the radio, whose reports have been judged already."""
        self.belief.pace.advance(reading.time)
        if has_fallen:
            self.belief.note_fall(reading.time, was_gradual=False)
        self._weigh(reading, snr, _REPORT_ERROR_DB)

    @property
    def _current_search(self) -> Refinding | None:
        return self._search if self._search and self._search.is_current else None

    def _note_change(self, reading: Reading, change: Change) -> float:
        level = np.mean(np.abs(change.first) ** 2 + np.abs(change.second) ** 2) / 2 + TINY
        size = float(np.mean(np.abs(change.second - change.first) ** 2) / level)
        sensitivity = 1.0 if change.has_phase else _POWER_SENSITIVITY * self.belief.evenness(reading)
        self.belief.pace.note_change(size, self.belief.geometry.wavenumber * change.gap_s, sensitivity)
        return size

    def _look_for_fall(self, reading: Reading, is_calibrated: bool) -> float | None:
        belief, search = self.belief, self._current_search
        shortfall_db = belief.shortfall_db(reading)
        if self._knowledge != belief.knowledge:
            self._knowledge = belief.knowledge
            self._first_shortfall_db = self._last_shortfall_db = shortfall_db
            most_db = 0 if is_calibrated else _MOST_USUAL_SHORTFALL_DB
            self._usual_shortfall_db = min(max(shortfall_db, 0), most_db)
        crept_db, self._last_shortfall_db = self._last_shortfall_db - self._first_shortfall_db, shortfall_db

        if not self._detector.is_short(shortfall_db - self._usual_shortfall_db):
            if search:
                search.note_agreement()
            return None
        if search and belief.pace.is_at_rest and search.retract_guess(reading.time):
            self.has_news = True
            return None
        belief.note_fall(
            reading.time, was_gradual=crept_db > _CREEP * (shortfall_db - self._first_shortfall_db) > 0
        )
        return shortfall_db

    def _weigh(self, reading: Reading, snr: float, error_db: float) -> None:
        self.capacity = float(np.log1p(snr))
        if not self.belief.staleness.is_fresh:
            as_if_calibrated = reading._replace(power=reading.power * 10 ** (self._usual_shortfall_db / 10))
            self.belief.note_reading(as_if_calibrated, error_db)
            self.has_news = True
