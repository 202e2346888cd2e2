"""`Control`: the one way in to a rig."""

import asyncio
from collections.abc import AsyncIterator, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from controller.arrays import Complexes
from controller.assembly import Bench
from controller.background import Background
from controller.calibration.fitting import Sweep
from controller.calibration.journal import Journal
from controller.config.schema import Mode
from controller.control import provenance
from controller.control.drift import DriftWatch
from controller.control.users import Users
from controller.errors import InputError, RigError
from controller.faults import FaultKind
from controller.frames.events import Events, Fault, Listener
from controller.frames.ledger import Ledger
from controller.frames.log import RunLog
from controller.frames.loop import FrameLoop
from controller.frames.stalls import watch_for_stalls
from controller.frames.summary import LinkSummary, Summary
from controller.frames.tally import Tally
from controller.hardware.receivers import Receiver
from controller.planning import Planning
from controller.procedures import making_safe, measuring, scanning, sweeping, timing_moves
from controller.procedures.making_safe import BoardSafety
from controller.procedures.receiver_checks import check_receivers
from controller.supervision.rig import Rig
from controller.supervision.states import State, Wanted

STOP_PATIENCE_S = 1.0
"""Beyond a stroke, how long the answer to a stop waits for boards in doubt. The stop stays wanted."""
_IDLE_S = 0.05


@dataclass(frozen=True)
class RigState:
    """The field names are keys of the radio's `state` reply (docs/radio.md)."""

    time_s: float
    frame: int
    mode: Mode
    stop_wanted: bool
    stopped: bool
    unsafe: list[str]
    ready: bool
    users: list[int]
    unsounded: list[int]
    slots: int
    stuck: list[int]
    detection_s: float


class Control:
    """Every coroutine runs on `clock`. A Control connects once, through `connected` or `run`."""

    def __init__(self, bench: Bench) -> None:
        self.bench, self.setup, self.clock = bench, bench.setup, bench.clock
        self.rig = Rig(bench.boards, bench.site.actuators, self.setup, self.clock)
        self.events = Events(self.clock)
        self.tally = Tally(self.setup.schedule.min_rate)
        self._planning = Planning(self.rig)
        self._ledger = Ledger(self.setup, self.events, bench.truth.deliver if bench.truth else None)
        self._frames = FrameLoop(self.rig, self._planning, self._ledger, self.events)
        self._users = Users(self.rig, self._planning, bench.rng)
        self._drift = DriftWatch(self.setup.sounding.on_drop_db, self._users, self._report)
        self._begun, self._has_state = asyncio.Event(), asyncio.Event()
        self._stop_after_frame = self._stopped_by_operator = False
        self._stops = 0
        self.events.listeners.append(self.tally)
        self.rig.on_fault = self._report
        self.rig.on_unready = lambda: self._ledger.withdraw_all("the rig is not ready")

    @contextmanager
    def listening(self, listener: Listener) -> Iterator[None]:
        """Pass every event to `listener` in a thread of its own, so that it may be as slow as it likes.

        Leaving the block waits for it to catch up.
        """
        background = Background(listener, patient=self.clock.is_virtual)
        self.events.listeners.append(background.put)
        try:
            yield
        finally:
            self.events.remove(background.put)
            background.finish()

    # Without connecting.

    async def scan(self) -> dict[str, Any]:
        bench = self.bench
        found = await scanning.scan(bench.boards, bench.site.actuators, self.setup, bench.link)
        receivers = await check_receivers(bench.receivers() if self.setup.receivers else {})
        return found | {"timing_source": provenance.timing_source(bench.site), "receivers": receivers}

    async def make_safe(self, clear: bool = False, but_for: Collection[int] = ()) -> list[BoardSafety]:
        """Of every board but those numbered. With `clear`, a latched stop is lifted."""
        boards = [board for board in self.bench.boards if board.spec.number not in but_for]
        return await making_safe.make_safe(boards, self.bench.site.actuators, self.setup, clear)

    # Procedures, while connected. A stop cuts each short with StoppedError.

    @asynccontextmanager
    async def connected(self, receivers: Iterable[Receiver] = ()) -> AsyncIterator[None]:
        """Leaving makes the shutters safe, before anything else. `unsafe` then names any in doubt."""
        async with AsyncExitStack() as stack:
            for receiver in receivers:
                await stack.enter_async_context(receiver)
            await stack.enter_async_context(self.rig)
            yield

    async def move_slot(self, slot: int, targets: Sequence[int], pause_s: float = 0.0) -> None:
        """Take one shutter, numbered from 1, to each position in turn."""
        await self.rig.unless_stopped(measuring.move_slot(self.rig, slot, targets, pause_s))

    async def sound(
        self, receivers: Mapping[int, Receiver], progress: measuring.Progress
    ) -> dict[int, measuring.Sounded]:
        return await self.rig.unless_stopped(measuring.sound(self.rig, receivers, self.bench.rng, progress))

    async def sweep(
        self, receiver: Receiver, actuators: Sequence[int], journal: Journal, progress: measuring.Progress
    ) -> list[Sweep]:
        work = sweeping.sweep(self.rig, receiver, actuators, journal, self.bench.rng, progress)
        return await self.rig.unless_stopped(work)

    async def time_moves(self, probe: Receiver | None, progress: measuring.Progress) -> timing_moves.Timed:
        return await self.rig.unless_stopped(timing_moves.time_moves(self.rig, probe, progress))

    # Stopping, at any time.

    async def stop(self, now: bool, by_operator: bool = False) -> RigState:
        """Unless `now`, a frame that is under way finishes first, and the answer does not wait for it."""
        self._stops += 1
        self._stopped_by_operator |= by_operator
        self._has_state.set()
        if now or not self._frames.running or self.rig.wanted is Wanted.STOP:
            self._stop_now()
            await self.rig.wait_for_verdict(STOP_PATIENCE_S)
        else:
            self._stop_after_frame = True
        return self.state()

    def resume(self, by_operator: bool = False) -> None:
        """Someone who has stopped the rig from a terminal may have their hands in it."""
        if (self._stopped_by_operator or self.rig.latched_by_others) and not by_operator:
            raise InputError("`lcxctl safe` has stopped the rig; only `lcxctl safe --clear` lifts that")
        self._stop_after_frame = self._stopped_by_operator = False
        self.rig.resume()

    async def stop_for_operator(self, clear: bool) -> list[BoardSafety]:
        """What `lcxctl safe` does to a running controller. `clear` lifts a stop that stood already."""
        was_stopped, stops = self.state().stop_wanted or self.rig.latched_by_others, self._stops
        await self.stop(now=True, by_operator=True)
        lift = clear and was_stopped and self._stops == stops + 1  # A later stop outranks it.
        verdicts = []
        for each in self.rig.supervisors:
            outcome = "its emergency stop is now latched, until --clear"
            if lift:
                outcome = "the stop is lifted"
            elif each.board.spec.driver != "native":  # Only our own firmware remembers a stop.
                outcome += " or its exit"
            remark = f"a controller is running, and {outcome}"
            verdicts.append(making_safe.verdict(each.board, self.setup, each.doubt, remark))
        if lift:
            self.resume(by_operator=True)
        return verdicts

    # Frames.

    async def run(self, frames: int | None, log: Path | None = None) -> Summary:
        """Connect, run that many frames, and make safe. Cancelling also ends it in good order."""
        async with AsyncExitStack() as stack:
            run_log = None
            with suppress(asyncio.CancelledError):
                if log:
                    opened = RunLog.open(log, provenance.header(self.bench), self.events, self._report)
                    run_log = await stack.enter_async_context(opened)
                await self._connect_and_serve(frames)
            self.events.raise_if_broken()
            if run_log:
                run_log.catch_up()  # So that the summary counts any trouble with the log itself.
                run_log.finish(self._summary())
        return self._summary()

    @property
    def has_begun(self) -> bool:
        """Until the run has its first plan, or a stop has put that off, requests for changes wait."""
        return self._begun.is_set()

    async def join(self, user: int, channel: Complexes | None) -> None:
        await self._begun.wait()
        await self._users.join(user, channel)
        self._note_channel(user, channel)

    async def update(self, user: int, channel: Complexes) -> None:
        await self._begun.wait()
        await self._users.update(user, channel)
        self._note_channel(user, channel)

    async def leave(self, user: int) -> None:
        await self._begun.wait()
        await self._users.update(user, None)
        self._drift.forget(user)

    async def set_mode(self, mode: Mode) -> None:
        await self._begun.wait()
        async with self._users.in_order:
            await self._planning.change_mode(mode)

    async def report_power(self, user: int, power_dbm: float) -> float | None:
        """Take what a user received in a recent dwell. Gives how far that is below the prediction, in dB."""
        await self._begun.wait()
        self._users.require_present(user)
        if not self._frames.in_use:
            return None
        return self._drift.hear(user, power_dbm - self.setup.radio.noise_dbm, self._frames.in_use.plan)

    async def wait_for_state(self) -> RigState:
        """The state, once there is a plan or a stop to tell of."""
        await self._has_state.wait()
        return self.state()

    def state(self) -> RigState:
        rig = self.rig
        stop_wanted = self._stop_after_frame or rig.wanted is not Wanted.SERVICE
        doubts = rig.unsafe if stop_wanted else []
        return RigState(
            time_s=self.events.now_s(),
            frame=self._frames.frame,
            mode=self._planning.mode,
            stop_wanted=stop_wanted,
            stopped=stop_wanted and not doubts,
            unsafe=doubts,
            ready=rig.ready,
            users=list(self._planning.channels),
            unsounded=self._users.unsounded,
            slots=self.setup.cable.slots,
            stuck=sorted(row + 1 for row in rig.state.stuck),
            detection_s=rig.timing.detection_s,
        )

    def links(self) -> list[LinkSummary]:
        links = []
        for board in self.rig.boards:
            health = board.health
            links.append(
                LinkSummary(board.spec.number, health.requests, health.retries, health.round_trip_s * 1e3)
            )
        return links

    @property
    def unsafe(self) -> list[str]:
        """After leaving the rig: for each board that could not be confirmed safe, why not."""
        return self.rig.unsafe if self.rig.wanted is Wanted.RELEASE else []

    @property
    def boards_ready(self) -> int:
        return sum(each.state is State.READY for each in self.rig.supervisors)

    async def _connect_and_serve(self, frames: int | None) -> None:
        sound_first, on_drop_db = provenance.sounds_first(self.setup), self.setup.sounding.on_drop_db
        if sound_first or on_drop_db:
            self._users.receivers = self.bench.receivers()
        if on_drop_db and self.bench.truth:
            self.events.listeners.append(self._drift.hear_from_emulator)
        async with self.connected(self._users.receivers.values()):
            if sound_first:
                self._users.sound_soon(self._users.receivers)
                await self._users.sound_waiting(insist=False)
            else:
                await self._planning.change_channels(dict(enumerate(self.bench.site.channels, 1)))
            self._begun.set()
            self._has_state.set()
            watchdog_s = self.setup.safety.watchdog_ms / 1e3
            watch = asyncio.create_task(watch_for_stalls(self.clock, watchdog_s, self._ledger, self._report))
            try:
                await self._serve(np.inf if frames is None else frames)
            finally:
                watch.cancel()
                if self._stop_after_frame:
                    self._stop_now()

    async def _serve(self, frames: float) -> None:
        """Between frames, a stop comes first, then a sounding, and then more frames."""
        rig = self.rig

        def another_frame() -> bool:
            stopping = self._stop_after_frame or rig.wanted is Wanted.STOP
            return self._frames.frame < frames and not stopping and not self._users.sounding_is_due

        while self._frames.frame < frames:
            rig.raise_if_broken()
            self.events.raise_if_broken()
            if self._stop_after_frame:
                self._stop_now()
            if rig.wanted is Wanted.STOP:
                await asyncio.sleep(_IDLE_S)
            elif self._users.sounding_is_due:
                await self._users.try_sounding()
            elif self._planning.latest:
                # Start from where a frame ends, so that the first is like every other.
                with suppress(RigError):  # It has been reported, and dwells are missed until it is over.
                    await rig.unless_stopped(rig.go(self._planning.latest.plan.dwells[-1].positions))
                await self._frames.run(another_frame)
            else:
                with suppress(RigError):
                    await rig.unless_stopped(rig.park())
                await asyncio.sleep(_IDLE_S)

    def _stop_now(self) -> None:
        self._stopped_by_operator |= self.rig.latched_by_others  # Our stop must not make that latch ours.
        self._stop_after_frame = False
        self._ledger.withdraw_all("stopped")
        self.rig.stop()

    def _report(self, kind: FaultKind, message: str) -> None:
        if kind.withdraws_grants:
            self._ledger.withdraw_all(kind.value)
        if kind is FaultKind.RECOVERED:
            self._users.retry_soon()
        self.events.emit(Fault(self.events.now_s(), kind.value, message))

    def _note_channel(self, user: int, channel: Complexes | None) -> None:
        """A channel from the radio describes the room, so an emulated room follows it."""
        if channel is not None:
            in_frame = self._frames.in_use.problem.users if self._frames.in_use else ()
            self.bench.place_user(user, channel, {*self._planning.channels, *in_frame, *self._ledger.users})

    def _summary(self) -> Summary:
        detection_ms = self.rig.timing.detection_s * 1e3
        return provenance.summary(
            self.bench, self.tally.totals(), self._planning.channels, self.links(), detection_ms, self.unsafe
        )
