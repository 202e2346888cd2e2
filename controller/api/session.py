"""A Control that stays connected between a caller's blocking calls, and is left safe by any that fails."""

import asyncio
import os
import sys
import threading
from collections.abc import Awaitable, Callable, Iterator
from contextlib import AsyncExitStack, ExitStack, contextmanager
from typing import TypeVar

from controller.api import exits
from controller.api.engine import Engine
from controller.clock import SWITCH_INTERVAL_S
from controller.control.assembly.placement import ReceiverPlacement
from controller.control.control import Control
from controller.control.warnings import LifeWarning
from controller.errors import InputError, RigError, warn
from controller.serving.events import Listener, warn_of_fault

T = TypeVar("T")


class Session:
    def __init__(self, control: Control, placement: ReceiverPlacement) -> None:
        self.control, self.placement, self.receivers = control, placement, placement.receivers
        self.engine = Engine(control.clock, control.holder.keep)
        self._connection, self._cleanup = AsyncExitStack(), ExitStack()
        self._in_use = threading.Lock()
        self._closing = threading.RLock()  # A signal's handler may close the rig while it is being closed.
        self._closed = False
        self._process = os.getpid()

    def open(self) -> None:
        """Connect, and go to the safe state, so that every shutter's place is known."""
        if not exits.close_at_exit(self.close) and not self.control.config.emulated:
            warn("the rig was opened outside the main thread, so SIGTERM would not make its shutters safe")
        self._cleanup.callback(exits.forget, self.close)
        listeners: list[Listener] = [warn_of_fault]
        if not self.control.clock.is_virtual:  # A rehearsal wears nothing, and a script may make many.
            listeners.append(LifeWarning(self.control.config, warn))
        self._cleanup.enter_context(self.control.listening(*listeners))
        self._cleanup.callback(self.engine.close)
        if not self.control.clock.is_virtual and sys.getswitchinterval() > SWITCH_INTERVAL_S:
            self._cleanup.callback(sys.setswitchinterval, sys.getswitchinterval())
            sys.setswitchinterval(SWITCH_INTERVAL_S)
        try:
            self.engine.call(self._connect)
        except BaseException as error:
            self.close_after(error)
            raise

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """For the whole of one public call."""
        if os.getpid() != self._process:
            raise InputError(
                "this rig belongs to the process that opened it; call it there, and pass workers its results"
            )
        if self._closed:
            raise InputError("this rig has been closed; open it again with open_rig")
        if not self._in_use.acquire(blocking=False):
            raise InputError(
                "the rig is busy with another call; use it from one thread at a time, "
                "and not from a receiver, a planner or on_event"
            )
        try:
            yield
        finally:
            self._in_use.release()

    def call(self, work: Callable[[], Awaitable[T]]) -> T:
        """Whatever goes wrong, the shutters are sent to the safe state before it is raised."""
        try:
            return self.engine.call(work)
        except BaseException as error:
            if isinstance(error, asyncio.CancelledError):
                raise RigError("the rig was closed during this call") from None
            if not self._closed and (doubts := self.park()):
                error.add_note(not_safe(doubts))
            raise

    def park(self) -> list[str]:
        """Gives the reasons for which the safe state is not confirmed, if any."""
        try:
            return self.engine.call_to_the_end(self.control.holder.park)
        except asyncio.CancelledError:  # Another thread has closed the rig, which sees to its safety.
            return []

    def close(self) -> None:
        if os.getpid() != self._process:
            return
        with self._closing:
            if self._closed:
                return
            self._closed = True
            with self._cleanup:
                self.engine.cancel_call()  # A run may be under way, in this thread or another.
                self.engine.call_to_the_end(self._connection.aclose)
        if self.control.unsafe:
            raise RigError(not_safe(self.control.unsafe))

    def close_after(self, error: BaseException) -> None:
        """Trouble in closing is added to that error, and does not hide it."""
        try:
            self.close()
        except RigError as trouble:
            error.add_note(str(trouble))

    async def _connect(self) -> None:
        await self._connection.enter_async_context(self.control.serving_stops())
        await self._connection.enter_async_context(self.control.connected(self.receivers.values()))
        for doubt in await self.control.holder.park():
            warn(doubt)


def not_safe(doubts: list[str]) -> str:
    return "some shutters were not made safe:\n" + "\n".join(doubts)
