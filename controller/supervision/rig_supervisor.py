"""All the boards as one thing that moves shutters, and that is left safe on every way out."""

import asyncio
from collections.abc import Callable, Coroutine
from contextlib import suppress
from math import ceil
from typing import Any, Self, TypeVar

import numpy as np

from controller.arrays import Ints
from controller.clock import Alarm, Clock
from controller.config.schema import Config
from controller.errors import BoardError, InputError, RigError, StoppedError
from controller.faults import FaultKind
from controller.hardware.boards.board import Board
from controller.planning.actuators import Actuators
from controller.supervision.board_supervisor import BoardSupervisor
from controller.supervision.leads import ShortLead
from controller.supervision.link_timing import LinkTiming
from controller.supervision.shafts import Report
from controller.supervision.shutter_state import Motion, ShutterState
from controller.supervision.states import State, Wanted
from controller.supervision.wear import WearCounter

T = TypeVar("T")

_RECOVERY_PATIENCE_S = 15.0
"""How long a move waits for the boards to be ready again, or to confirm it."""
_RELEASE_PATIENCE_S = 4.0
"""Beyond a stroke, how long a board that does not answer holds up the exit."""
_STAGGER_PATIENCE_S = 1.0
"""Beyond its guard, how long a staggered move to the safe state may hold up the exit."""
_MOVE_TRIES = 8
_POLLS_PER_WATCHDOG = 2.5
"""So that one lost poll does not let the watchdog run out."""
_ROOM_FOR_A_SLOWER_LINK = 1.1
"""The link is timed again at each start, and an advised setting should still do then."""


class RigSupervisor:
    """Use as `async with`: entering connects without moving anything, and leaving makes the shutters safe."""

    def __init__(self, boards: list[Board], actuators: Actuators, config: Config, clock: Clock) -> None:
        self.boards, self.config, self.clock = boards, config, clock
        self.state = ShutterState(actuators)
        self.wear = WearCounter(actuators.layout)
        self.wanted = Wanted.SERVICE
        self.on_fault: Report = lambda kind, message: None
        self.on_unready: Callable[[], None] = lambda: None
        self.timing = LinkTiming.of(boards, config)
        """Measured on connecting."""
        self.interruptions = 0
        """How many times it has ceased to be ready."""
        self.still_at = -np.inf
        """When the last accepted move will be over."""
        self.supervisors = [
            BoardSupervisor(board, self.state, config, self.report, self._note_change) for board in boards
        ]
        self._skew_s = config.skew_s
        self.measuring_lead, self.holding_lead = ShortLead.for_measuring(), ShortLead.for_holding()
        self._ready = self._trying_a_lead = False
        self._changed = Alarm(clock)
        self._sending = asyncio.Lock()
        self._to_come: list[tuple[float, Ints]] = []
        """For each move that has been sent ahead: when it begins, and the positions held until then."""
        self._stoppable: set[asyncio.Task[Any]] = set()

    async def __aenter__(self) -> Self:
        try:
            await self._connect()
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        # However many cancellations arrive now, none may cut the safe state short.
        leaving, cancelled = asyncio.ensure_future(self._leave()), False
        while not leaving.done():
            try:
                await asyncio.shield(leaving)
            except asyncio.CancelledError:
                cancelled = True
        if cancelled:
            raise asyncio.CancelledError

    # What is confirmed.

    @property
    def ready(self) -> bool:
        """Whether the shutters are where we believe, and will take moves. Absent boards are left out."""
        return self._ready

    @property
    def positions_now(self) -> Ints:
        """Unlike `state.positions`, this leaves out moves that have not begun."""
        now = self.clock.now()
        return next((held for begins, held in self._to_come if begins > now), self.state.positions)

    @property
    def absent(self) -> list[BoardSupervisor]:
        return [each for each in self.supervisors if each.state is State.ABSENT]

    @property
    def latched_by_others(self) -> bool:
        return any(each.error and each.error.kind is FaultKind.STOPPED for each in self.supervisors)

    @property
    def unsafe(self) -> list[str]:
        """For each board that is not confirmed safe, why not. Leaving passes over any never connected."""
        ours = [each for each in self.supervisors if each.has_connected or self.wanted is not Wanted.RELEASE]
        return list(dict.fromkeys(each.doubt for each in ours if each.doubt))

    def raise_if_broken(self) -> None:
        """Raises what kept boards from connecting at first, or any bug that a supervisor has met."""
        failures = [each.fatal for each in self.supervisors if each.fatal]
        for failure in failures:
            if not isinstance(failure, BoardError):
                raise failure
        if failures:
            raise RigError("\n".join(dict.fromkeys(map(str, failures))))

    def require_time_to_withdraw(self) -> None:
        """Before any grant. Under one, a board that opened every slot would radiate many times too much."""
        safety, least_ms = self.config.safety, ceil(self.timing.withdrawal_s * 1e3)
        watched = [board for board in self.boards if board.abilities.watchdog]
        if watched and safety.state == "open" and safety.watchdog_ms < least_ms:
            advised_ms = ceil(_ROOM_FOR_A_SLOWER_LINK * least_ms)
            raise InputError(
                f'with safety.state = "open", {watched[0].spec} would open its shutters '
                f"{safety.watchdog_ms} ms after its link failed, but grants may stand for {least_ms} ms; "
                f'raise safety.watchdog_ms to {advised_ms}, or use safety.state = "shut" or "hold"'
            )

    def report(self, kind: FaultKind, message: str) -> None:
        if not (self._trying_a_lead and kind in (FaultKind.LATE, FaultKind.RECOVERED)):
            self._trying_a_lead = False  # After any other fault, its recovery is news.
            self.on_fault(kind, message)

    # Moving.

    async def send(self, motion: Motion, at: float) -> None:
        """Have every board accept a move for the guard that begins at `at`. Check `ready` afterwards."""
        self._to_come = [(begins, held) for begins, held in self._to_come if begins > self.clock.now()]
        self._to_come.append((at, self.state.positions))
        self.state.commit(motion)
        self.wear.note(motion.before, motion.shafts)
        self.still_at = at + motion.guard_s
        parts = [(each, each.expect(motion, at + self._skew_s, self.still_at)) for each in self.supervisors]

        async def send_waves() -> None:
            async with self._sending:
                await asyncio.gather(*(each.send(waves) for each, waves in parts if waves))

        # A move that is expected and half sent would pass for a jam, so no cancellation cuts it short.
        await asyncio.shield(send_waves())

    async def go(self, positions: Ints, lead: ShortLead | None = None) -> None:
        """Move, and return once the shutters are confirmed to be at rest there.

        A negative position leaves that actuator alone. Without a `lead`, it has that of a frame's moves.
        """
        await self._wait_until_ready()
        self._trying_a_lead = bool(lead and lead.may_be_late)
        try:
            for _ in range(_MOVE_TRIES):
                await self._wait_until_ready()
                lead_s = lead.seconds(self.timing) if lead else self.timing.lead_s
                if await self._try_to_go(positions, lead_s):
                    if lead:
                        lead.note_success()
                    return
                if lead:
                    lead.note_failure(self.timing)
        finally:
            self._trying_a_lead = False
        raise RigError(
            f"the shutters did not reach their positions in {_MOVE_TRIES} tries; try `lcxctl scan`"
        )

    async def hear_from_boards(self) -> None:
        """After the host has stalled, a watchdog may have moved shutters. Wait until that would be known."""
        watchdog_s = self.config.safety.watchdog_ms / 1e3
        since = self.clock.now() - watchdog_s / 2
        interruptions = self.interruptions

        def is_known() -> bool:
            heard = all(each.heard_at >= since or each.state is not State.READY for each in self.supervisors)
            return heard or self.interruptions != interruptions

        await self._wait_until(is_known, _RECOVERY_PATIENCE_S)

    def use(self, actuators: Actuators) -> None:
        """Go by another model of the actuators from now on. It may know other ends to be shut."""
        self.state.retime(self.timing.applied_to(actuators))
        safe = actuators.layout.safe(self.config.safety.state)
        for each in self.supervisors:
            old = each.board.limits.safe
            if safe is not None and (safe[each.board.spec.span] != old).any():
                each.change_safe_positions(safe[each.board.spec.span])

    async def park(self) -> None:
        """Move to the safe state in the ordinary way, with starts staggered and no stop latched."""
        safe = self.state.healthy.layout.safe(self.config.safety.state)
        if safe is not None:
            await self.go(safe)

    # Stopping.

    def stop(self) -> None:
        """The emergency stop: from now until `resume`, every board is driven to the safe state."""
        for task in self._stoppable:
            task.cancel()
        if self.wanted is Wanted.SERVICE:
            self._want(Wanted.STOP)

    def resume(self) -> None:
        if self.wanted is Wanted.STOP:
            self._want(Wanted.SERVICE)

    async def wait_for_verdict(self, patience_s: float) -> None:
        """Wait until every board is safe or blocked, for at most a stroke and `patience_s`."""

        def has_verdict() -> bool:
            return self.wanted is Wanted.SERVICE or all(
                each.state in (State.SAFE, State.BLOCKED)
                or (self.wanted is Wanted.RELEASE and not each.has_connected)
                for each in self.supervisors
            )

        await self._wait_until(has_verdict, self.state.model.longest_move_s() + patience_s)

    async def unless_stopped(self, work: Coroutine[Any, Any, T]) -> T:
        """Do `work`. A stop cuts it short wherever it is, and raises StoppedError."""
        task = asyncio.create_task(work)
        self._stoppable.add(task)
        if self.wanted is Wanted.STOP:
            task.cancel()
        try:
            return await task
        except asyncio.CancelledError:
            caller = asyncio.current_task()
            if caller and caller.cancelling():
                raise
            raise StoppedError("an emergency stop cut this short") from None
        finally:
            self._stoppable.discard(task)

    def _want(self, wanted: Wanted) -> None:
        safe = self.state.healthy.layout.safe(self.config.safety.state)
        if self.wanted is Wanted.SERVICE and safe is not None:
            self.wear.note(self.state.shafts, safe.astype(float))
        self.wanted = wanted
        for each in self.supervisors:
            each.want(wanted)

    def _note_change(self) -> None:
        states = {each.state for each in self.supervisors}
        was_ready = self._ready
        self._ready = states - {State.ABSENT} == {State.READY}
        if was_ready and not self._ready:
            self.interruptions += 1
            self._to_come = []
            self.on_unready()
        self._changed.ring()

    async def _wait_until(self, condition: Callable[[], bool], patience_s: float) -> bool:
        deadline = self.clock.now() + patience_s
        while not condition() and await self._changed.sleep_until(deadline):
            pass
        return condition()

    async def _wait_until_ready(self) -> None:
        await self._wait_until(lambda: self.ready, _RECOVERY_PATIENCE_S)
        self.raise_if_broken()
        if not self.ready:
            problems = [str(each.error) for each in self.supervisors if each.error]
            raise RigError("\n".join(problems) or "the shutters do not come to rest; try `lcxctl scan`")

    async def _try_to_go(self, positions: Ints, lead_s: float) -> bool:
        interruptions = self.interruptions
        motion = self.state.prepare(positions)
        if motion.guard_s:
            await self.send(motion, max(self.clock.now() + lead_s, self.still_at))
        else:
            self.state.commit(motion)

        def spoilt() -> bool:
            return self.interruptions != interruptions

        def confirmed() -> bool:
            return all(each.has_confirmed(self.still_at) for each in self.supervisors)

        patience_s = max(self.still_at - self.clock.now(), 0) + _RECOVERY_PATIENCE_S
        return await self._wait_until(lambda: spoilt() or confirmed(), patience_s) and not spoilt()

    async def _connect(self) -> None:
        for each in self.supervisors:
            each.start()
        # Each board gives up in its own time, and those that answer are supervised meanwhile.
        while not all(each.has_connected or each.fatal for each in self.supervisors):
            await self._changed.sleep_until(self.clock.now() + _RECOVERY_PATIENCE_S)
        self.raise_if_broken()

        self.timing = LinkTiming.of(self.boards, self.config)
        self.state.retime(self.timing.applied_to(self.state.healthy))
        for each in self.supervisors:
            each.timing = self.timing
        self._check_watchdog_can_be_fed()
        with suppress(StoppedError):
            await self.unless_stopped(self._wait_until_ready())

    def _check_watchdog_can_be_fed(self) -> None:
        least_ms = _POLLS_PER_WATCHDOG * self.timing.poll_s * 1e3
        watched = any(board.abilities.watchdog for board in self.boards)
        if watched and least_ms > self.config.safety.watchdog_ms:
            raise InputError(
                f"the link is too slow to feed the watchdog; raise safety.watchdog_ms to {least_ms + 1:.0f}, "
                "or raise the baud rate"
            )

    async def _leave(self) -> None:
        try:
            await self._stagger_to_safety()
        finally:
            self._want(Wanted.RELEASE)
            await self.wait_for_verdict(_RELEASE_PATIENCE_S)
            await asyncio.gather(*(each.close() for each in self.supervisors))
            await asyncio.gather(*(link.close() for link in {board.link for board in self.boards}))

    async def _stagger_to_safety(self) -> None:
        """A release starts every servo together, so under the supply's caps, get there in waves first."""
        model = self.state.model
        if model.caps.exist and self.ready:
            begins = max(self.clock.now() + self.timing.lead_s, self.still_at)
            deadline = begins + float(model.guard_s(model.stroke_s)) + _STAGGER_PATIENCE_S
            with suppress(RigError, TimeoutError):
                async with asyncio.timeout_at(deadline):
                    await self.unless_stopped(self.park())
