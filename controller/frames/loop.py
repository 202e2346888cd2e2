"""The frame loop: send each move ahead of its dwell, and grant the airtime once it has been accepted."""

from collections.abc import Callable
from dataclasses import replace

from controller.frames.airtime import Airtime
from controller.frames.checking import GrantChecker
from controller.frames.events import Events, PlanAdopted
from controller.frames.ledger import Ledger
from controller.planning import Planned, Planning
from controller.scheduling.plan import Dwell
from controller.supervision.rig import Rig


class FrameLoop:
    def __init__(
        self, rig: Rig, planning: Planning, ledger: Ledger, events: Events, checker: GrantChecker
    ) -> None:
        self.frame = 0
        """The number of the latest that has begun."""
        self.running = False
        self.in_use: Planned | None = None
        """The frame's plan, priced for the actuators as they are now."""
        self._rig, self._planning, self._ledger, self._events = rig, planning, ledger, events
        self._checker = checker
        self._adopted: Planned | None = None
        self._plans = 0

    async def run(self, another_frame: Callable[[], bool]) -> None:
        """Run frames back to back. `another_frame` is asked one lead time before each would begin."""
        rig, ledger = self._rig, self._ledger
        planned, previous = self._planning.latest, None
        early_s = _early_s(planned.plan.dwells[0]) if planned else 0.0
        start = rig.clock.now() + rig.timing.lead_s + early_s
        self.running = True
        try:
            while another_frame() and (planned := self._planning.latest):
                self.frame += 1
                if planned is not self._adopted:
                    self._adopted = planned
                    self._use(planned)
                count = len(planned.plan.dwells)
                for index in range(count):
                    airtime = self._enter(index, start)
                    assert self.in_use
                    next_early_s = _early_s(self.in_use.plan.dwells[(index + 1) % count])
                    airtime.still_until -= next_early_s
                    if obstacle := await self._move_for(airtime, previous, early_s):
                        ledger.withdraw(airtime, obstacle)
                    else:
                        ledger.grant(airtime)
                        self._checker.check(airtime)
                    previous, start, early_s = airtime, airtime.closes, next_early_s
                    await ledger.sleep_until(start - early_s - rig.timing.lead_s)
            if previous:
                ledger.grant_the_rest(previous)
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

    async def _move_for(self, airtime: Airtime, previous: Airtime | None, early_s: float) -> str | None:
        """Send the dwell's move, and grant any glide or fix the guard. Gives any reason why it cannot.

        The previous dwell has left its last `early_s` for this move.
        """
        rig, glide = self._rig, airtime.dwell.glide
        if not rig.ready:
            return "the rig is not ready"
        motion = rig.state.prepare(airtime.dwell.positions)
        begins = airtime.start - early_s if motion.guard_s else airtime.start
        # A glide's pieces hold only from its own origin. After a fault or a new plan, use a guard.
        if glide and not (
            motion.guard_s
            and glide.early_s == early_s
            and rig.still_at <= begins
            and rig.state.is_at(glide.origin)
        ):
            glide = None
        if glide:
            motion = motion._replace(delays_s=glide.delays_s, guard_s=glide.early_s + glide.late_s)
        elif rig.still_at <= airtime.start:
            begins = max(begins, rig.still_at)
        on_the_way_s = rig.timing.link_s / 2 if motion.guard_s else 0.0
        if rig.clock.now() + on_the_way_s > begins:
            return "the host fell behind"
        if motion.guard_s:
            if rig.still_at > airtime.start:
                return "the shutters are still making an earlier move"
            await rig.send(motion, begins)  # If a board does not accept it, all grants are withdrawn.
        if previous and not motion.guard_s:
            self._ledger.grant_the_rest(previous)
        if glide and airtime.withdrawn_at is None:
            if previous:
                self._ledger.grant_pieces(previous, airtime.start, glide.pieces_before)
            self._ledger.grant_pieces(airtime, airtime.start, glide.pieces_after)
        airtime.opens = min(max(airtime.start, rig.still_at), airtime.closes)
        if airtime.opens >= airtime.still_until:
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


def _early_s(dwell: Dwell) -> float:
    return dwell.glide.early_s if dwell.glide else 0.0
