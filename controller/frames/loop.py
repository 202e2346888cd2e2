"""The frame loop: send each move ahead of its dwell, and grant the airtime once it has been accepted."""

from collections.abc import Callable
from dataclasses import replace

from controller.frames.checking import GrantChecker
from controller.frames.events import Events, PlanAdopted
from controller.frames.ledger import Airtime, Ledger
from controller.planning import Planned, Planning
from controller.supervision.rig import Rig


class FrameLoop:
    def __init__(
        self, rig: Rig, planning: Planning, ledger: Ledger, events: Events, checker: GrantChecker
    ) -> None:
        self._checker = checker
        self.frame = 0
        """The number of the latest that has begun."""
        self.running = False
        self.in_use: Planned | None = None
        """The frame's plan, priced for the actuators as they are now."""
        self._rig, self._planning, self._ledger, self._events = rig, planning, ledger, events
        self._adopted: Planned | None = None
        self._plans = 0

    async def run(self, another_frame: Callable[[], bool]) -> None:
        """Run frames back to back. `another_frame` is asked one lead time before each would begin."""
        rig, ledger = self._rig, self._ledger
        start = rig.clock.now() + rig.timing.lead_s
        self.running = True
        try:
            while another_frame() and (planned := self._planning.latest):
                self.frame += 1
                if planned is not self._adopted:
                    self._adopted = planned
                    self._use(planned)
                for index in range(len(planned.plan.dwells)):
                    airtime = self._enter(index, start)
                    if obstacle := await self._move_for(airtime):
                        ledger.withdraw(airtime, obstacle)
                    else:
                        ledger.grant(airtime)
                        self._checker.check(airtime)
                    start = airtime.closes
                    await ledger.sleep_until(start - rig.timing.lead_s)
            await ledger.sleep_until(start)
            self._checker.raise_if_broken()
        finally:
            self.running = False
            self._checker.stop()
            ledger.withdraw_all("the run has ended")

    def _enter(self, index: int, start: float) -> Airtime:
        assert self.in_use
        self._rig.raise_if_broken()
        self._events.raise_if_broken()
        self._checker.raise_if_broken()
        self._planning.keep_up()
        model = self._rig.state.model
        if self.in_use.problem.actuators is not model:
            self._use(self.in_use.under(replace(self.in_use.problem, actuators=model)))
        dwells = self.in_use.plan.dwells
        return self._ledger.enter(self.frame, self._plans, len(dwells), dwells[index], start)

    async def _move_for(self, airtime: Airtime) -> str | None:
        """Send the dwell's move, and fix its guard. Gives the reason if it cannot be granted."""
        rig = self._rig
        if not rig.ready:
            return "the rig is not ready"
        motion = rig.state.prepare(airtime.dwell.positions)
        on_the_way_s = rig.timing.link_s / 2 if motion.guard_s else 0.0
        if rig.clock.now() + on_the_way_s > airtime.start:
            return "the host fell behind"
        if motion.guard_s:
            if rig.still_at > airtime.start:
                return "the shutters are still making an earlier move"
            await rig.send(motion, airtime.start)  # If a board does not accept it, all grants are withdrawn.
        airtime.opens = min(max(airtime.start, rig.still_at), airtime.closes)
        if airtime.opens == airtime.closes:
            return "the move does not fit the dwell"
        return None

    def _use(self, planned: Planned) -> None:
        self.in_use, plan = planned, planned.plan
        self._plans += 1
        self._events.emit(
            PlanAdopted(
                self._events.now_s(),
                self._plans,
                plan.reason,
                plan.goodput,
                users=[dwell.user for dwell in plan.dwells],
                rates=[dwell.rate for dwell in plan.dwells],
                guards_ms=[dwell.guard_s * 1e3 for dwell in plan.dwells],
                feed_gains=[dwell.feed_gain for dwell in plan.dwells],
                positions=[dwell.positions.tolist() for dwell in plan.dwells],
                apertures=[dwell.apertures.round(4).tolist() for dwell in plan.dwells],
                travel=plan.travel.round(4).tolist(),
            )
        )
