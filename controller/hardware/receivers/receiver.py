"""What calibration and sounding need from a receiver."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from controller.arrays import Complexes, Floats
from controller.clock import Clock
from controller.config.schema import ReceiverSettings
from controller.devices import receiver_class

EMULATED_READING_S = 0.01
"""How long a reading takes where no instrument sets the pace."""


class Receiver(ABC):
    """Use as `async with`. Failures raise RigError."""

    has_phase = True
    address = ""
    """Where it is reached, if it is outside this program."""
    identity = ""
    """What it calls itself, once it has been entered."""

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        return None

    @abstractmethod
    async def read_band(self) -> Complexes:
        """A measurement that begins after this call: the amplitude gain from the feed, in each case.

        Without phase there is one case, whose real part is the power gain instead.
        """

    async def read(self) -> complex:
        """The same at the carrier."""
        return at_carrier(await self.read_band())


def powers_of(values: Complexes, has_phase: bool) -> Floats:
    """A reading as power gains. One without phase is a power already, which noise may have made negative."""
    return np.abs(values) ** 2 if has_phase else np.maximum(values.real, 0)


def amplitudes_of(values: Complexes, has_phase: bool) -> Complexes:
    return values if has_phase else np.sqrt(powers_of(values, has_phase)).astype(complex)


def at_carrier(band: Complexes) -> complex:
    """The carrier is the middle case."""
    return complex(band[len(band) // 2])


class Signal(NamedTuple):
    """What a receiver is to measure."""

    frequency_hz: float
    offsets_hz: Floats
    """From the carrier to each case, evenly spaced. A receiver with no phase reads the carrier alone."""
    feed_w: float
    """The power that drives the cable, for a receiver that reads watts and not a gain."""


class ConfiguredReceiver(Receiver):
    """One that a config's [[receivers]] can name."""

    def __init__(self, settings: ReceiverSettings, signal: Signal, clock: Clock) -> None:
        """It must open nothing yet."""
        self._settings, self._signal, self._clock = settings, signal, clock
        self.address, self.has_phase = settings.resource, self.gives_phase(settings)

    @classmethod
    def gives_phase(cls, settings: ReceiverSettings) -> bool:
        return cls.has_phase


def gives_phase(settings: ReceiverSettings) -> bool:
    return bool(receiver_class(settings.kind).gives_phase(settings))


class InProcessReceiver(Receiver):
    def __init__(self, measure: Callable[[], Complexes], has_phase: bool, seconds: float) -> None:
        self._measure, self.has_phase, self._seconds = measure, has_phase, seconds

    async def read_band(self) -> Complexes:
        values = self._measure()
        await asyncio.sleep(self._seconds)
        return values if self.has_phase else (np.abs(values) ** 2).astype(complex)
