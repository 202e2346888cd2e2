"""Keeps slow consumers, such as a disk, a terminal or someone's own function, off the event loop."""

import queue
import threading
import time
from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")

_MOST_WAITING = 10_000
"""About an hour of a run's events, and a few megabytes."""
_STALLED_AFTER_S = 1.0
"""A consumer that finishes no item in this long counts as stalled."""
_LONGEST_WAIT_S = 10.0
"""So does one that only crawls."""


class ConsumerThread(Generic[T]):
    """Passes items to `consume` in order, in a thread of its own, and drops them when too many wait.

    A producer on the virtual clock can outrun any consumer, and loses nothing by waiting. It sets `patient`,
    and its items are then dropped only if the consumer has stalled.
    """

    def __init__(self, consume: Callable[[T], object], patient: bool = False) -> None:
        self._consume, self._patient = consume, patient
        self._items: queue.Queue[tuple[T] | None] = queue.Queue()
        self._progress = threading.Condition()
        self._waiting = 0
        self._stalled = False
        self._failure: Exception | None = None
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._thread.start()

    def put(self, item: T) -> bool:
        """Gives False if the item was dropped. Raises whatever the consumer has raised."""
        self._raise_failure()
        with self._progress:
            if self._patient:
                self._wait_until_fewer_than(_MOST_WAITING)
            if self._waiting >= _MOST_WAITING:
                return False
            self._waiting += 1
        self._items.put((item,))
        return True

    def catch_up(self) -> bool:
        """Block until every item has been consumed. Gives False if the consumer stalls first."""
        with self._progress:
            self._wait_until_fewer_than(1)
            caught_up = not self._waiting
        self._raise_failure()
        return caught_up

    def close(self) -> None:
        """Let the thread end once it has caught up."""
        self._items.put(None)

    def finish(self) -> None:
        """Close, and wait for the last item however long that takes."""
        self.close()
        self._thread.join()
        self._raise_failure()

    def _wait_until_fewer_than(self, count: int) -> None:
        deadline = time.monotonic() + _LONGEST_WAIT_S
        while self._waiting >= count and not self._stalled:
            waiting = self._waiting
            self._progress.wait(_STALLED_AFTER_S)
            self._stalled = self._waiting == waiting or time.monotonic() > deadline

    def _raise_failure(self) -> None:
        if failure := self._failure:
            self._failure = None
            raise failure

    def _work(self) -> None:
        while boxed := self._items.get():
            try:
                self._consume(*boxed)
            except Exception as error:  # noqa: BLE001  It is raised again in the producer's thread.
                self._failure = error
            with self._progress:
                self._waiting -= 1
                self._stalled = False
                self._progress.notify_all()
