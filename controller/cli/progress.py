"""Progress and time left, on standard error: a bar on a terminal, and an occasional line otherwise."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from controller.consumer_thread import ConsumerThread

_LINE_EVERY_S = 5.0


@contextmanager
def progress(noun: str) -> Iterator[Callable[[int, int], object]]:
    """Yields a function to call with how many are done, and of how many."""
    console = Console(stderr=True)
    if not (sys.stderr.isatty() and console.is_interactive):
        say = _ProgressLines(noun)
        # A pipe that nobody reads must not hold up the measurement.
        lines = ConsumerThread[tuple[int, int]](lambda counts: say(*counts))
        try:
            yield lambda done, total: lines.put((done, total))
        finally:
            lines.finish()
        return
    parts = (BarColumn(), MofNCompleteColumn(), TextColumn(f"{noun}, time left"), TimeRemainingColumn())
    with Progress(*parts, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("", total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


class _ProgressLines:
    def __init__(self, noun: str) -> None:
        self._noun = noun
        self._first: tuple[float, int] | None = None
        """The time and the count of the first report."""
        self._printed_at, self._printed_count = 0.0, -1

    def __call__(self, done: int, total: int) -> None:
        now = time.monotonic()
        if self._first is None:
            self._first = (now, done)
        began_at, began_with = self._first
        due = now > max(self._printed_at, began_at) + _LINE_EVERY_S or done == total
        if due and done > max(began_with, self._printed_count):
            left_s = (now - began_at) / (done - began_with) * (total - done)
            with suppress(OSError):
                print(
                    f"{done} of {total} {self._noun}, about {left_s:.0f} s left", file=sys.stderr, flush=True
                )
            self._printed_at, self._printed_count = now, done
