"""What calibration and sounding need from a receiver."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Self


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
    async def read(self) -> complex:
        """A measurement that begins after this call: the amplitude gain from the feed.

        Without phase, the real part is the power gain instead.
        """


class InProcessReceiver(Receiver):
    def __init__(self, measure: Callable[[], complex], has_phase: bool, seconds: float) -> None:
        self._measure, self.has_phase, self._seconds = measure, has_phase, seconds

    async def read(self) -> complex:
        reading = self._measure()
        await asyncio.sleep(self._seconds)
        return reading
