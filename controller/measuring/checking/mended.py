"""Receivers with a defect worked around."""

import asyncio
from collections.abc import Sequence

import numpy as np

from controller.arrays import Complexes
from controller.hardware.receivers.receiver import Receiver, at_carrier


class PowerOnlyReceiver(Receiver):
    """For one whose phase is not steady."""

    has_phase = False

    def __init__(self, receiver: Receiver) -> None:
        self._receiver = receiver

    async def read_band(self) -> Complexes:
        return np.array([abs(at_carrier(await self._receiver.read_band())) ** 2], complex)


class PatientReceiver(Receiver):
    """For one that is late. It discards a reading before each of `waits_s`, since it may need either."""

    def __init__(self, receiver: Receiver, waits_s: Sequence[float]) -> None:
        self._receiver, self._waits_s, self.has_phase = receiver, waits_s, receiver.has_phase

    async def read_band(self) -> Complexes:
        for wait_s in self._waits_s:
            await self._receiver.read_band()
            await asyncio.sleep(wait_s)
        return await self._receiver.read_band()
