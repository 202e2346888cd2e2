"""Native boards behind one face, so that each can sit the same tests. Times are board microseconds."""

import ctypes

import numpy as np

from simulator.native import NativeDevice
from simulator.settings import EmulatorSettings
from simulator.shutters import Mechanics, Shutters

BOOT_ID = 0x0A0B0C0D


class EmulatedBoard:
    def __init__(self, count=2, start_us=0):
        rng = np.random.default_rng(0)
        mounting = Mechanics(0, np.full(count, 1000.0), np.full(count, 2000.0), np.full(count, 0.1), 0.01)
        shutters = Shutters(mounting, EmulatorSettings(ideal=True), rng)
        self._device = NativeDevice(shutters, 1, rng, clock_ppm=0, feedback=False, core_only=True)
        self._device.boot_id, self._device.limits = BOOT_ID, (500, 2500)
        self._device.set_clock(start_us, now=0)
        self._start_us = start_us
        self.writes = []
        shutters.on_command = self._note

    def _note(self, time, cause, commanded, resting):
        if not np.isnan(commanded).all():
            self.writes.append([None if np.isnan(x) else int(x) for x in commanded])

    def send(self, data, at_us):
        return self._device.receive(data, (at_us - self._start_us) / 1e6)

    def wait(self, until_us):
        self._device.advance((until_us - self._start_us) / 1e6 + 1e-9)


class CompiledBoard:
    """The C core, built for this machine. There is one at a time."""

    def __init__(self, library, count=2, start_us=0):
        self._library, self._sent, self.writes = library, bytearray(), []
        self._callbacks = (
            ctypes.CFUNCTYPE(None, ctypes.c_uint8)(self._sent.append),
            ctypes.CFUNCTYPE(None, ctypes.POINTER(ctypes.c_uint16), ctypes.c_uint8)(self._note),
        )
        self._count = count
        library.start(count, *self._callbacks)

    def _note(self, positions, count):
        write = [None if position == 0xFFFF else position for position in positions[:count]]
        if any(write):
            self.writes.append(write + [None] * (self._count - count))

    def send(self, data, at_us):
        self._sent.clear()
        self._library.receive(data, len(data), ctypes.c_uint32(at_us % 2**32))
        return bytes(self._sent)

    def wait(self, until_us):
        self.send(b"", until_us)
