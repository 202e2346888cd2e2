"""Running a command's work on a rig, so that a signal or `lcxctl safe` ends it in good order."""

import asyncio
import os
import signal
import sys
import threading
from collections.abc import Awaitable, Callable, Coroutine, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeVar

import typer

from controller.clock import SWITCH_INTERVAL_S, Clock
from controller.serving.events import warn_of_fault

if TYPE_CHECKING:
    from controller.control.control import Control
    from controller.hardware.receivers.receiver import Receiver

T = TypeVar("T")

_FINAL_OUTPUT_S = 3.0
"""After a signal, the time that is left for printing the summary before the process exits without it."""


def run_until_signalled(clock: Clock, main: Coroutine[Any, Any, T]) -> T:
    """Run `main`. Ctrl-C, a kill or a hang-up cancels it once; its clean-up is then left to finish."""
    sys.setswitchinterval(SWITCH_INTERVAL_S)
    task = clock.loop.create_task(main)
    signalled = False

    def cancel(*_: object) -> None:
        nonlocal signalled
        if not signalled and not clock.loop.is_closed():
            signalled = True
            clock.loop.call_soon_threadsafe(task.cancel)

    async def wait() -> T:
        return await task

    numbers = [signal.SIGINT, signal.SIGTERM]
    # Under nohup a hang-up is ignored, and should stay so.
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        numbers.append(signal.SIGHUP)
    if hasattr(signal, "SIGQUIT"):
        numbers.append(signal.SIGQUIT)
    before = {number: signal.signal(number, cancel) for number in numbers}
    try:
        return clock.run(wait())
    except asyncio.CancelledError:
        raise KeyboardInterrupt from None
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def operate(control: "Control", work: Callable[[], Awaitable[T]], receivers: Iterable["Receiver"] = ()) -> T:
    """Connect, do `work`, and leave the shutters safe. If it fails, any board left in doubt is named."""

    async def main() -> T:
        async with control.serving_stops(), control.connected(receivers):
            return await work()

    try:
        with control.listening(warn_of_fault):
            return run_until_signalled(control.clock, main())
    except BaseException:
        warn_unsafe(control.unsafe)
        raise


def warn_unsafe(unsafe: list[str]) -> None:
    if unsafe:
        typer.echo("lcxctl: some shutters were not made safe:\n" + "\n".join(unsafe), err=True)


def exit_if_unsafe(unsafe: list[str]) -> None:
    warn_unsafe(unsafe)
    if unsafe:
        raise typer.Exit(1)


@contextmanager
def exit_deadline() -> Iterator[Callable[[int], None]]:
    """Yields a function to call with the exit code. A terminal that takes no output then cannot keep us."""
    timers: list[threading.Timer] = []

    def start(code: int) -> None:
        timers.append(threading.Timer(_FINAL_OUTPUT_S, os._exit, [code]))
        timers[-1].start()

    try:
        yield start
    finally:
        for timer in timers:
            timer.cancel()
