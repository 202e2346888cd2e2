"""The common part of drivers for devices with no clock, no sequence numbers and no acknowledged moves.

The host holds each move until its time and then writes it, so its jitter reaches the shutters,
and the guards allow for that.
"""

import asyncio
from abc import abstractmethod
from collections import deque
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

import numpy as np

from controller.arrays import Ints
from controller.config.layout import BoardSpec
from controller.errors import BoardError
from controller.faults import FaultKind
from controller.hardware.boards.board import Board, BoardLimits, BoardStatus
from controller.hardware.links.link import Link

TRIES = 5
_JITTER_S = 0.015
"""A move that the host could not write within this time is refused as late."""
_OVERRUN_S = _JITTER_S / 3
"""How long an exchange may keep the line after a move is due."""
_AFTER_MOVE_S = 0.001
"""An exchange that gave way to a move tries again this long after it."""
_SLACK_S = 0.008
"""The least that a reply is waited for beyond its expected time. It doubles with each try."""
_LONGEST_QUIETING_S = 0.25
"""How long late bytes are thrown away on a line that never goes quiet."""
_FIRST_WAIT_S = 0.1
"""The latency that is allowed for until it has been measured."""
_TRIPS_TO_MEASURE = 3
_PROBE_REPLY_BYTES = 16
"""Enough for any device's answer to its probe."""


class UntimedBoard(Board):
    def __init__(self, spec: BoardSpec, link: Link, limits: BoardLimits) -> None:
        super().__init__(spec, link, limits)
        self.goals = np.full(spec.count, -1)
        """As last written, or -1."""
        self._clock = link.clock
        self._latency_s = _FIRST_WAIT_S
        self._pending: deque[tuple[float, Ints]] = deque()
        self._writer: asyncio.Task[None] | None = None
        self._failure: BoardError | None = None
        self._stopped = False

    @abstractmethod
    def _goal_packets(self, positions: Ints) -> list[bytes]:
        """What sets the actuators whose positions are not negative."""

    @abstractmethod
    async def _poll(self) -> BoardStatus:
        """Read the device, and raise if it does not hold `goals` or has been reset."""

    async def move(self, positions: Ints, at: float) -> None:
        self._raise_failure()
        if self._stopped:
            raise self.error(FaultKind.STOPPED, "it has been stopped; resume it first")
        # Some servos clamp a goal silently and others ignore it, so the limits are kept here.
        if ((positions >= 0) & ((positions < self.limits.low) | (positions > self.limits.high))).any():
            raise self.error(FaultKind.REFUSED, "a position is outside min_position to max_position")
        self._pending.append((at, positions))
        self.link.reserved.append(at)
        if not self._writer or self._writer.done():
            self._writer = asyncio.create_task(self._write_when_due())

    async def status(self) -> BoardStatus:
        self._raise_failure()
        return (await self._poll())._replace(stopped=self._stopped)

    async def stop(self, goals: Ints | None) -> None:
        self._stopped = True
        await self.release(goals)

    async def resume(self) -> None:
        self._stopped = False

    async def release(self, goals: Ints | None) -> None:
        """Every actuator is sent its goal, whether or not it has been answering."""
        self._drop_pending()
        await self.link.open()
        if goals is not None:
            async with self.link.lock:
                await self._clock.sleep_until(self.link.busy_until)
                self._write_goals(goals)

    def _drop_pending(self) -> None:
        for at, _ in self._pending:
            self.link.reserved.remove(at)
        self._pending.clear()
        self._failure = None
        if self._writer:
            self._writer.cancel()
            self._writer = None

    def _raise_failure(self) -> None:
        if failure := self._failure:
            self._failure = None
            raise failure

    async def _write_when_due(self) -> None:
        while self._pending:
            at, positions = self._pending[0]
            await self._clock.sleep_until(at)
            async with self.link.lock:
                self.link.reserved.remove(self._pending.popleft()[0])
                try:
                    if self._clock.now() > at + _JITTER_S:
                        raise self.error(FaultKind.LATE, "the host missed the time of a move; check its load")
                    self._write_goals(positions)
                except BoardError as error:
                    self._drop_pending()
                    self._failure = error
                    return

    def _write_goals(self, positions: Ints) -> None:
        for packet in self._goal_packets(positions):
            self.link.write(packet)
        self.goals = np.where(positions < 0, self.goals, positions)

    def _set_timing(self, move_bytes: int, status_s: float, output_delay_s: float) -> None:
        self.move_s, self.status_s = self.link.wire_s(move_bytes), status_s
        self.delay_s = _JITTER_S + self._latency_s / 2 + output_delay_s
        doubled_waits_s = 2 ** (TRIES + 1) * max(_SLACK_S, self._latency_s)
        self.give_up_s = TRIES * (2 * status_s + 2 * _SLACK_S) + doubled_waits_s

    async def _find(self, probe: bytes, answered: Callable[[bytes], bool], patience_s: float) -> bool:
        """Repeat a harmless request until it is answered. That shows the latency, and any echo."""

        def complete(data: bytes) -> bool:
            return not probe.startswith(data) and answered(data.removeprefix(probe))

        await self.link.open()
        give_up_at = self._clock.now() + patience_s
        trips: list[float] = []
        attempts = 0
        while len(trips) < _TRIPS_TO_MEASURE and (attempts < TRIES or self._clock.now() < give_up_at):
            attempts += 1
            sent_s, data = await self._probe_once(probe, complete)
            if complete(data):
                trips.append(self.link.received_at - sent_s)
                wire_s = self.link.wire_s(len(probe) + len(data.removeprefix(probe)))
                self.health.round_trip_s = min(trips)
                self._latency_s = max(min(trips) - wire_s, 0)
        return bool(trips)

    async def _probe_once(self, probe: bytes, complete: Callable[[bytes], bool]) -> tuple[float, bytes]:
        """Gives when it was sent, and all that came back, with any echo left in."""
        wait_s = self.link.wire_s(len(probe) + _PROBE_REPLY_BYTES) + _FIRST_WAIT_S
        async with self._hold_line(self.health.round_trip_s + _SLACK_S) as due:
            await self._wait_for_quiet(due)
            echoed_before = self.link.echoes
            self.link.echoes = False
            sent_s = self._clock.now()
            data = b""
            try:
                self.link.write(probe)
                data = await self._gather(min(sent_s + wait_s, due), complete)
            finally:
                self.link.echoes = data.startswith(probe) if data else echoed_before
        return sent_s, data

    async def _ask(
        self, request: bytes, reply_s: float, complete: Callable[[bytes], bool], attempt: int
    ) -> bytes:
        """One exchange. Returns whatever came, complete or not."""
        expected_s = self.link.wire_s(len(request)) + reply_s + self._latency_s
        self.health.requests += 1
        if attempt > 0:
            self.health.retries += 1
        async with self._hold_line(expected_s) as due:
            self.link.drain()
            self.link.write(request)
            allowed_s = expected_s + max(_SLACK_S, self._latency_s) * 2**attempt
            sent_s = self._clock.now()
            try:
                data = await self._gather(min(sent_s + allowed_s, due), complete)
            except asyncio.CancelledError:
                # The reply is still to come, and on a shared wire it would garble whatever is sent next.
                self.link.busy_until = max(self.link.busy_until, sent_s + expected_s + _SLACK_S)
                raise
            if not complete(data):
                await self._wait_for_quiet(due)
            return data

    @asynccontextmanager
    async def _hold_line(self, seconds: float) -> AsyncIterator[float]:
        """Wait for that long a gap between moves. Yields when the line must be given back."""
        while True:
            async with self.link.lock:
                await self._clock.sleep_until(self.link.busy_until)
                due = min(self.link.reserved, default=np.inf)
                if self._clock.now() + seconds < due:
                    yield due + _OVERRUN_S
                    return
            await self._clock.sleep_until(max(due, self._clock.now()) + _AFTER_MOVE_S)

    async def _gather(self, deadline: float, complete: Callable[[bytes], bool]) -> bytes:
        data = b""
        while more := await self.link.read(deadline):
            data += more
            if complete(data) or self._clock.now() > deadline:
                break
        return data

    async def _wait_for_quiet(self, until: float) -> None:
        """Let late bytes arrive, and throw them away."""
        until = min(until, self._clock.now() + _LONGEST_QUIETING_S)
        while self._clock.now() < until and await self.link.read(min(self._clock.now() + _SLACK_S, until)):
            pass
        self.link.forget_echo()
