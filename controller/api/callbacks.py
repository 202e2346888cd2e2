"""A caller's own receivers and planners: run off the event loop, within a time, and then checked."""

import asyncio
import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any

import numpy as np

from controller.api import checks
from controller.arrays import Complexes, Floats, Ints
from controller.clock import Clock
from controller.errors import CallbackError, InputError
from controller.hardware.receivers.receiver import EMULATED_READING_S, Receiver
from controller.limits import MAX_CASES, NO_READING

_CANCEL_CHECK_S = 0.02
_LEAST_POWER = -1e-3
"""A meter's noise can take a power a little below zero. A level in dB is far below this."""


class Worker:
    """Calls one function, always in the same thread, since an instrument's library may insist on that."""

    def __init__(self, function: Callable[[Any], object], name: str, clock: Clock, timeout_s: float) -> None:
        self._function, self.name, self._clock, self._timeout_s = function, name, clock, timeout_s
        self._calls: queue.SimpleQueue[tuple[object, Future[object]] | None] = queue.SimpleQueue()
        threading.Thread(target=self._serve, name=f"lcxctl {name}", daemon=True).start()

    async def call(self, argument: object) -> object:
        """A call that has hung keeps its thread, so later ones wait behind it and never overlap it."""
        outcome = Future[object]()
        self._calls.put((argument, outcome))
        try:
            await self._wait_for(outcome)
        finally:
            outcome.cancel()  # If it has not begun, it never will.
        if not outcome.done() or outcome.cancelled():
            raise CallbackError(
                f"{self.name} has not returned after {self._timeout_s:g} s; "
                "if it needs longer, give open_rig a larger timeout_s"
            )
        if error := outcome.exception():
            raise CallbackError(f"{self.name} raised {type(error).__name__}: {error}") from error
        return outcome.result()

    def close(self) -> None:
        self._calls.put(None)

    async def _wait_for(self, outcome: Future[object]) -> None:
        if self._clock.is_virtual:  # Its time must stand still meanwhile.
            deadline = time.monotonic() + self._timeout_s
            while not wait([outcome], _CANCEL_CHECK_S).done and time.monotonic() < deadline:
                await asyncio.sleep(0)
            return
        finished = Future[None]()
        finished.set_running_or_notify_cancel()
        outcome.add_done_callback(lambda _: finished.set_result(None))
        await asyncio.wait([asyncio.wrap_future(finished)], timeout=self._timeout_s)

    def _serve(self) -> None:
        while call := self._calls.get():
            argument, outcome = call
            if outcome.set_running_or_notify_cancel():
                try:
                    outcome.set_result(self._function(argument))
                except BaseException as error:  # noqa: BLE001  It is raised again for whoever waits.
                    outcome.set_exception(error)


class OwnReceiver(Receiver):
    """Its first reading that is not 0 shows whether it has phase."""

    def __init__(self, worker: Worker, positions: Callable[[], Ints], clock: Clock) -> None:
        self._worker, self._positions, self._clock = worker, positions, clock
        self.is_known, self._cases = False, 0

    async def __aexit__(self, *_: object) -> None:
        self._worker.close()

    async def read_band(self) -> Complexes:
        returned = await self._worker.call(self._positions())
        if self._clock.is_virtual:
            await asyncio.sleep(EMULATED_READING_S)
        return self._checked(returned).astype(complex).ravel()

    def _checked(self, returned: object) -> np.ndarray:
        name, wanted = self._worker.name, "return one complex amplitude gain, or one real power gain"
        reading = checks.numbers(returned)
        if (
            reading is None
            or reading.dtype.kind == "b"
            or not _is_one_reading(reading)
            or not (np.abs(reading) < NO_READING).all()
        ):
            raise CallbackError(f"{name} returned {checks.shown(returned)}; {wanted}, as a finite number")
        has_phase = np.iscomplexobj(reading)
        if not has_phase and reading.min() < _LEAST_POWER:
            raise CallbackError(f"{name} returned the negative power {reading.min():g}; convert it from dB")
        if self.is_known and has_phase != self.has_phase and reading.any():
            raise CallbackError(f"{name} has returned both complex and real readings; keep to one kind")
        if self._cases not in (0, reading.size):
            raise CallbackError(
                f"{name} returned {reading.size} cases, after {self._cases}; keep to one number"
            )
        self._cases = reading.size
        if not self.is_known:
            self.has_phase, self.is_known = has_phase, has_phase or bool(reading.any())
        return reading


def _is_one_reading(array: np.ndarray) -> bool:
    """One number, or a complex one for each case."""
    return array.size == 1 or (np.iscomplexobj(array) and array.ndim == 1 and 1 < array.size <= MAX_CASES)


class OwnPlanner:
    """It is asked once for each set of channels. After a jam, its answer is only quantized again."""

    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        self._last: tuple[Complexes, Floats] | None = None

    async def __call__(self, channels: Complexes) -> Floats:
        if not self._last or not np.array_equal(self._last[0], channels):
            returned = await self._worker.call(channels.copy())
            try:
                shape = (len(channels), channels.shape[-1])
                apertures = checks.apertures(getattr(returned, "apertures", returned), shape, "users × slots")
            except InputError as error:
                raise CallbackError(f"the planner's {error}") from None
            self._last = (channels, apertures)
        return self._last[1]
