"""Notices, afterwards, that the host has been frozen."""

from controller.clock import Clock
from controller.faults import FaultKind
from controller.serving.grant_ledger import GrantLedger
from controller.supervision.shafts import Report

_TICK_S = 0.1
"""A tick that is later than this is a stall."""


async def watch_for_stalls(clock: Clock, watchdog_s: float, ledger: GrantLedger, report: Report) -> None:
    while True:
        due = clock.now() + _TICK_S
        await clock.sleep_until(due)
        late_s = clock.now() - due
        if late_s > watchdog_s / 2:  # With the time since the last poll, the boards may have gone safe.
            ledger.withdraw_all(FaultKind.STALL.value)
        if late_s > _TICK_S:
            report(FaultKind.STALL, f"the host stalled for at least {late_s * 1e3:.0f} ms; check its load")
