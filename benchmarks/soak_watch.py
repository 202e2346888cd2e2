"""What the soak keeps count of besides the audit. Each hears a run's events, and keeps little of them."""

import re

import numpy as np

from controller.serving.events import DwellEnded, Fault, PlanAdopted, Withdrawal
from tests.support.audit import Audit
from tests.support.rigs import Recording

NOTABLE_DB = 0.1
_PLANS_KEPT = 8
_JAM = re.compile(r"actuator (\d+) is jammed at position (\d+); planning")


class OverRadiation:
    """The granted time that radiates NOTABLE_DB too much, added up afresh from each fault.

    A dwell counts whole if any of it does. One does not count while a fault is in a shutter with no feedback.
    """

    def __init__(self, audit: Audit) -> None:
        self.longest_s = 0.0
        self._audit, self._since_fault_s, self._withdrawn_at = audit, 0.0, 0.0

    def note_fault(self) -> None:
        self._since_fault_s = 0.0

    def hear(self, event: object) -> None:
        if isinstance(event, Withdrawal):
            self._withdrawn_at = event.time_s
        if not isinstance(event, DwellEnded) or self._audit.has_hidden_fault:
            return
        if (event.over_radiation_db or 0) >= NOTABLE_DB:
            start_s, stop_s = event.start_s + event.guard_ms / 1e3, event.start_s + event.length_ms / 1e3
            if event.missed:
                stop_s = min(stop_s, self._withdrawn_at)
            self._since_fault_s += max(stop_s - start_s, 0)
            self.longest_s = max(self.longest_s, self._since_fault_s)


class WrongMoves:
    """True moves that were not to the positions of the dwell in which they fell.

    The count means nothing with gliding, or with backlash, for which a shaft is sent further than its blade.
    """

    def __init__(self, run: Recording) -> None:
        self.judged = self.wrong = 0
        self._run, self._plans = run, {}
        self._jammed_at = np.full(len(run.parts.loaded.layout.shut), np.nan)
        """A jammed servo is told to stay where it is. If it comes free just then, that is a move."""

    def hear(self, event: object) -> None:
        if isinstance(event, PlanAdopted):
            self._plans[event.number] = event
            self._plans.pop(event.number - _PLANS_KEPT, None)
        elif isinstance(event, Fault) and (jam := _JAM.search(event.message)):
            self._jammed_at[int(jam[1]) - 1] = int(jam[2])
        elif isinstance(event, DwellEnded):
            self._judge(event)

    def _judge(self, dwell: DwellEnded) -> None:
        plan, moves = self._plans[dwell.plan], self._run.moves
        wanted = np.array(plan.positions[plan.users.index(dwell.user)])
        start = dwell.start_s + self._run.control.events.epoch
        while moves and moves[0][0] < start + dwell.length_ms / 1e3:
            time, cause, span, commanded = moves.pop(0)
            if cause == "move" and time > start:
                self.judged += 1
                is_held = dwell.missed & (commanded == self._jammed_at[span])
                self.wrong += ((np.abs(commanded - wanted[span]) > 0) & ~is_held).any()  # NaN leaves one be.
