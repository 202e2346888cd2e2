"""Network analysers and power meters as receivers. Their blocking calls run in threads."""

import asyncio
import threading
from collections.abc import Callable
from typing import Self, TypeVar

import numpy as np

from controller.arrays import Complexes
from controller.clock import Clock
from controller.config.schema import ReceiverSettings
from controller.errors import RigError
from controller.hardware.receivers.dialects import DIALECTS
from controller.hardware.receivers.instruments import INSTRUMENTS, Instrument
from controller.hardware.receivers.receiver import ConfiguredReceiver, Signal
from controller.hardware.receivers.visa import TROUBLE

T = TypeVar("T")

_SILENT_WAIT_S = 1.0
"""On leaving, how long a call that is still running is waited for before the operator is told."""


class ScpiReceiver(ConfiguredReceiver):
    """Leaving puts the operator's settings back, also after an error or a cancellation."""

    def __init__(self, settings: ReceiverSettings, signal: Signal, clock: Clock) -> None:
        super().__init__(settings, signal, clock)
        self._frequencies_hz = signal.frequency_hz + (signal.offsets_hz if self.has_phase else np.zeros(1))
        gain = 10 ** (settings.gain_db / 10)
        self._scale = gain**-0.5 if self.has_phase else 1 / (gain * signal.feed_w)
        self._instrument: Instrument
        self._leaving = False
        self._in_use = threading.Lock()  # A cancelled call runs on in its thread.

    @classmethod
    def gives_phase(cls, settings: ReceiverSettings) -> bool:
        return DIALECTS[settings.kind].has_phase

    async def __aenter__(self) -> Self:
        self._instrument = INSTRUMENTS[self._settings.kind](self._settings, self._frequencies_hz)
        self._leaving = False
        try:
            await self._blocking(self._instrument.connect)
        except BaseException:
            await self.__aexit__()
            raise
        self.identity = self._instrument.identity
        return self

    async def __aexit__(self, *_: object) -> None:
        self._leaving = True
        leaving = asyncio.ensure_future(self._clock.offload(self._leave))
        try:
            await asyncio.shield(leaving)
        except asyncio.CancelledError:
            await leaving  # Or the program could end with half of the settings put back.
            raise

    async def read_band(self) -> Complexes:
        return await self._blocking(self._read) * self._scale

    async def _blocking(self, work: Callable[[], T]) -> T:
        def guarded() -> T:
            with self._in_use:
                if self._leaving:  # Its caller was cancelled before this thread had its turn.
                    raise self._instrument.error("it is no longer in use")
                try:
                    return work()
                except TROUBLE as error:
                    self._instrument.disconnect()
                    cure = "check the address and that remote control is on, or raise its timeout_s"
                    raise self._instrument.error(f"no answer ({error}); {cure}") from None

        return await self._clock.offload(guarded)

    def _read(self) -> Complexes:
        instrument = self._instrument
        if instrument.is_connected:
            try:
                return instrument.measure()
            except TROUBLE:
                if self._leaving:
                    raise
        # A late reply would pass for the answer to the next query, so only a new connection will do.
        instrument.disconnect()
        try:
            instrument.connect()
        except RigError:
            instrument.disconnect()  # It is only partly set up, and must not be read like that.
            raise
        return instrument.measure()

    def _leave(self) -> None:
        """A failure here is only a warning, because the measurements that were made still stand."""
        instrument = self._instrument
        if self._in_use.acquire(timeout=_SILENT_WAIT_S):
            self._in_use.release()
        else:
            instrument.warn(f"waiting up to {self._settings.timeout_s:g} s for it, to put its settings back")
        with self._in_use:
            # A connection that has lain idle may have been dropped, so it gets a second try.
            tries = 2 if instrument.is_connected else 1
            for attempt in range(1, tries + 1):
                try:
                    instrument.put_back()
                    return
                except (*TROUBLE, RigError):
                    if attempt == tries:
                        instrument.warn("its settings could not be put back; check them before you use it")
                finally:
                    instrument.disconnect()
