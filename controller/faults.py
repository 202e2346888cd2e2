"""The kinds of fault, by the names that logs and the radio interface give them (docs/running.md)."""

from enum import StrEnum

MOST_SHOWN_DB = 99
"""A notice gives a fall of no more than this, so that a reading of nothing still gives a number."""


class FaultKind(StrEnum):
    # A board does not answer.
    LOST = "lost"
    LINK = "link"
    ABSENT = "absent"
    # A board answers, but has lost its set-up or a move.
    RESTART = "restart"
    WATCHDOG = "watchdog"
    LATE = "late"
    DROPPED = "dropped"
    DEVICE = "device"
    OUTPUT = "output"
    REFUSED = "refused"
    # Someone else has stopped, taken or swapped a board.
    STOPPED = "stopped"
    BUSY = "busy"
    MISMATCH = "mismatch"
    # A shaft is not where it should be.
    UNCONFIRMED = "unconfirmed"
    JAM = "jam"
    SLOW = "slow"
    SERVO = "servo"
    # Notices, which leave the shutters as they were.
    RECOVERED = "recovered"
    SUPPLY = "supply"
    STALL = "stall"
    PLAN = "plan"
    LOG = "log"
    DRIFT = "drift"
    SOUNDING = "sounding"
    SHORTFALL = "shortfall"
    UNCHECKED = "unchecked"

    @property
    def withdraws_grants(self) -> bool:
        return self not in _NOTICES

    @property
    def is_silence(self) -> bool:
        """Whether nothing at all was heard from the board."""
        return self in (FaultKind.LOST, FaultKind.LINK)


_NOTICES = frozenset(
    {
        FaultKind.RECOVERED,
        FaultKind.SUPPLY,
        FaultKind.STALL,
        FaultKind.PLAN,
        FaultKind.LOG,
        FaultKind.DRIFT,
        FaultKind.SOUNDING,
        FaultKind.SHORTFALL,
        FaultKind.UNCHECKED,
    }
)
