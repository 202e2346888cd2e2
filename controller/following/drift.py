"""Tells, from the radio's reports, when a user's power has fallen away from the prediction."""

from dataclasses import dataclass

from controller.faults import FaultKind
from controller.following.tracker import UserTracker
from controller.planning.plan import Plan
from controller.planning.solvers.metrics import snr_db_of
from controller.serving.roster import Roster
from controller.supervision.shafts import Report

_IN_A_ROW = 3
_DEFAULT_DROP_DB = 3.0
_MOST_OFFSET_DB = 6.0
"""A user's first report may be this low for no better reason than the radio's own calibration."""


class DriftWatch:
    """Without `on_drop_db`, a fall is only reported."""

    def __init__(
        self, on_drop_db: float | None, roster: Roster, following: UserTracker, report: Report
    ) -> None:
        self._on_drop_db, self._roster, self._following, self._report = on_drop_db, roster, following, report
        self._trends: dict[int, _Trend] = {}

    def hear(self, user: int, snr_db: float, plan: Plan) -> float | None:
        """Take a user's report of a recent dwell. Returns how far it is below the prediction, in dB."""
        dwell = next((dwell for dwell in plan.dwells if dwell.user == user), None)
        if dwell is None:
            return None
        shortfall_db = snr_db_of(dwell.rate, dwell.turns) - snr_db
        if self._roster.awaits_sounding(user):
            return shortfall_db
        offset_db = shortfall_db if 0 < shortfall_db <= _MOST_OFFSET_DB else 0.0
        trend = self._trends.setdefault(user, _Trend(offset_db))
        threshold_db = self._on_drop_db or _DEFAULT_DROP_DB
        has_fallen = trend.has_fallen(shortfall_db, threshold_db)
        is_followed = has_fallen and self._on_drop_db and shortfall_db - trend.offset_db > threshold_db
        if self._on_drop_db:
            self._following.hear_report(user, snr_db + trend.offset_db, shortfall_db if is_followed else None)
        if has_fallen and not is_followed:
            cure = "its channel needs measuring again, unless the reports or radio.noise_dbm have an offset"
            self._report(
                FaultKind.DRIFT, f"user {user} is {shortfall_db:.1f} dB below the prediction; {cure}"
            )
        return shortfall_db

    def forget(self, user: int) -> None:
        self._trends.pop(user, None)


@dataclass
class _Trend:
    """Tells a lasting fall in one user's power from a passing one."""

    offset_db: float
    low_in_a_row: int = 0
    tolerated_db: float = 0.0
    just_raised: bool = False

    def has_fallen(self, shortfall_db: float, threshold_db: float) -> bool:
        """True once, after a few low reports in a row.

        If the user is just as low afterwards, sounding has not helped, and only a further fall counts.
        """
        if shortfall_db <= threshold_db + self.tolerated_db:
            self.low_in_a_row, self.just_raised = 0, False
            if shortfall_db <= threshold_db:
                self.tolerated_db = 0.0
            return False
        self.low_in_a_row += 1
        if self.low_in_a_row < _IN_A_ROW:
            return False
        self.low_in_a_row = 0
        if self.just_raised:
            self.tolerated_db = shortfall_db
        self.just_raised = not self.just_raised
        return self.just_raised
