"""Tells when a user receives less than was planned, whoever has measured it."""

from controller.planning.solvers.metrics import snr_db_of

READING_SHORTFALL_DB = 2.0
"""For a receiver under a grant. A sound plan is within half a decibel, and a reading as much again."""
REPORT_SHORTFALL_DB = 3.0
"""For a radio's reports of power, which are coarser, unless `sounding.on_drop_db` is set."""
PREDICTION_SHORTFALL_DB = 1.0
"""Where nothing has had time to change: a sounding's check of its own plan, or the emulator's of a glide."""


def shortfall_db(planned_rate: float, rate: float, turns: float) -> float:
    """Gives how far the SNR behind `rate` is below the planned one."""
    return snr_db_of(planned_rate, turns) - snr_db_of(rate, turns)


class ShortfallDetector:
    """Watches one user. A fall is `in_a_row` readings that are each over `threshold_db` short."""

    def __init__(self, threshold_db: float = READING_SHORTFALL_DB, in_a_row: int = 1) -> None:
        self.falls = 0
        self._threshold_db, self._in_a_row = threshold_db, in_a_row
        self._low_in_a_row = 0
        self._tolerated_db = 0.0
        self._has_just_fallen = False

    def is_short(self, shortfall_db: float) -> bool:
        return shortfall_db > self._threshold_db

    def has_fallen(self, shortfall_db: float) -> bool:
        """Take the next reading. Gives True once for each fall.

        If the user is just as low afterwards, nothing has helped, and only a further fall counts.
        """
        if not self.is_short(shortfall_db - self._tolerated_db):
            self._low_in_a_row, self._has_just_fallen = 0, False
            if not self.is_short(shortfall_db):
                self._tolerated_db = 0.0
            return False
        self._low_in_a_row += 1
        if self._low_in_a_row < self._in_a_row:
            return False
        self._low_in_a_row = 0
        if self._has_just_fallen:
            self._tolerated_db, self._has_just_fallen = shortfall_db, False
            return False
        self._has_just_fallen = True
        self.falls += 1
        return True
