"""Runs a clock's event loop in a thread of its own, for callers that block.

The caller's thread may have a loop of its own, as a notebook's has, and may be busy for any length of time.
"""

import asyncio
import queue
import threading
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from typing import Any, Generic, TypeVar

from controller.clock import Alarm, Clock

T = TypeVar("T")

_SIGNAL_CHECK_S = 0.1
"""A blocked wait does not end at Ctrl-C on every platform, so it is made in pieces."""
_LONGEST_NAP_S = 3600.0
_ABANDONED_CHECK_S = 0.01


class Job(Generic[T]):
    """One piece of work, and its messages to the thread that waits for it.

    A message or a signal handler may itself wait for the job, and so take the messages that are left.
    """

    def __init__(self, work: Callable[[], Awaitable[T]], server: threading.Thread) -> None:
        self._work, self._server = work, server
        self._messages: queue.SimpleQueue[Callable[[], object] | None] = queue.SimpleQueue()
        self._task: asyncio.Future[T] | None = None
        self._done = self.abandoned = False
        self._result: T
        self._failure: BaseException | None = asyncio.CancelledError()
        """Until the work has returned."""

    async def run(self) -> None:
        try:
            if not self.abandoned:
                self._task = asyncio.ensure_future(self._work())
                self._result, self._failure = await self._task, None
        except BaseException as error:  # noqa: BLE001  It is raised again in the caller's thread.
            self._failure = error
        self._done = True
        self._messages.put(None)

    @property
    def _is_over(self) -> bool:
        """A job that comes after the engine's end is never begun."""
        return self._done or not self._server.is_alive()

    def cancel(self) -> None:
        if self._task:
            self._task.cancel()

    def post(self, message: Callable[[], object], wait: bool) -> None:
        """With `wait`, the loop stands still until the message has been dealt with."""
        heard = threading.Event()

        def deliver() -> None:
            message()
            heard.set()

        self._messages.put(deliver)
        while wait and not self.abandoned and not heard.wait(_ABANDONED_CHECK_S):
            pass

    def result(self) -> T:
        """Call each message as it comes, until the work is done."""
        while not (self._is_over and self._messages.empty()):
            try:
                message = self._messages.get(timeout=_SIGNAL_CHECK_S)
            except queue.Empty:
                continue
            if message:
                message()
        return self.outcome()

    def outcome(self) -> T:
        if self._failure:
            raise self._failure
        return self._result

    def wait_through_interrupts(self) -> bool:
        """Gives True if there was one."""
        interrupted = False
        while not self._is_over:
            try:
                with suppress(queue.Empty):
                    self._messages.get(timeout=_SIGNAL_CHECK_S)
            except (KeyboardInterrupt, SystemExit):
                interrupted = True
        self._messages.put(None)  # A `get` that a handler has kept past its timeout waits for ever.
        return interrupted


class Engine:
    """Between jobs, the wall clock goes on and runs `while_idle`. The virtual clock stands still."""

    def __init__(self, clock: Clock, while_idle: Callable[[], Coroutine[Any, Any, None]]) -> None:
        self._clock, self._while_idle = clock, while_idle
        self._jobs: queue.SimpleQueue[Job[Any] | None] = queue.SimpleQueue()
        self._current: Job[Any] | None = None
        self._called: Job[Any] | None = None
        """The latest call's, which may not have begun."""
        self._alarm = Alarm(clock)
        self._thread = threading.Thread(target=lambda: clock.run(self._serve()), name="lcxctl", daemon=True)
        self._thread.start()

    def call(self, work: Callable[[], Awaitable[T]]) -> T:
        """If the wait is interrupted, or a message raises, the work is cancelled and has ended on return."""
        job = self._called = Job(work, self._thread)
        try:
            self._submit(job)
            return job.result()
        except BaseException:
            self._abandon(job)
            raise

    def call_to_the_end(self, work: Callable[[], Awaitable[T]]) -> T:
        """For the way to safety, which no Ctrl-C may cut short. One that comes is raised afterwards."""
        job = Job(work, self._thread)
        self._submit(job)
        if job.wait_through_interrupts():
            raise KeyboardInterrupt
        return job.outcome()

    def post(self, message: Callable[[], object]) -> None:
        """From the loop: have the thread that waits for the current job call this."""
        if self._current:
            self._current.post(message, wait=self._clock.is_virtual)

    def cancel_call(self) -> None:
        if job := self._called:
            self._abandon(job)

    def close(self) -> None:
        self._submit(None)
        self._thread.join()

    def _abandon(self, job: Job[Any]) -> None:
        job.abandoned = True
        if job is self._current:
            self._clock.loop.call_soon_threadsafe(job.cancel)
            job.wait_through_interrupts()

    def _submit(self, job: Job[Any] | None) -> None:
        self._jobs.put(job)
        if not self._clock.is_virtual:
            with suppress(RuntimeError):  # It has seen the last job already, and ended.
                self._clock.loop.call_soon_threadsafe(self._alarm.ring)

    async def _serve(self) -> None:
        while job := await self._next_job():
            self._current = job
            await job.run()
            self._current = None

    async def _next_job(self) -> Job[Any] | None:
        if not self._clock.is_virtual:
            idling = asyncio.create_task(self._while_idle())
            while self._jobs.empty():
                await self._alarm.sleep_until(self._clock.now() + _LONGEST_NAP_S)
            idling.cancel()
        return self._jobs.get()
