"""The whole emulated rig, and the truth about what it delivers."""

import asyncio
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from simulator.device import Device
from simulator.maestro import MaestroDevice
from simulator.native import NativeDevice
from simulator.servos import DynamixelDevice, FeetechDevice
from simulator.settings import EmulatorSettings
from simulator.shutters import Mounting, Shutters
from simulator.wire import Wire


class BoardBuild(NamedTuple):
    """One board to emulate. Boards with the same `link` share a wire."""

    driver: str
    link: str
    baud: int
    address: int
    mounting: Mounting
    crc: bool = False


class Delivery(NamedTuple):
    """What a stretch of airtime was really worth."""

    gain: float
    """Received power over nominal power."""
    disturbed_s: float
    """For how long some shutter was moving or settling."""
    radiated: float
    """Radiated power over nominal power."""


class Emulator:
    def __init__(
        self,
        boards: list[BoardBuild],
        actuator_of: NDArray[np.int64],
        channels: NDArray[np.complex128],
        snr_db: float,
        settings: EmulatorSettings,
        rng: np.random.Generator,
        loop: asyncio.AbstractEventLoop,
    ) -> None:
        self.settings, self.loop = settings, loop
        self.channels = dict(enumerate(channels, 1))
        """The true channel of each user, by number."""
        self.devices: list[Device] = []
        self.wires: dict[str, Wire] = {}
        self.started_at = loop.time()
        self._actuator_of = actuator_of
        self._noise_rms = 10 ** (-snr_db / 20) / np.sqrt(settings.receiver.pilots)
        (self._rng,) = rng.spawn(1)
        for board in boards:
            mechanics, electronics, noise = rng.spawn(3)
            shutters = Shutters(board.mounting, settings, mechanics)
            wire = self.wires.setdefault(board.link, Wire([], board.baud, settings.link, noise, loop))
            device: Device
            if board.driver == "native":
                device = NativeDevice(
                    shutters, board.address, electronics, settings.clock_ppm, settings.feedback
                )
            elif board.driver == "maestro":
                device = MaestroDevice(shutters, board.address, board.crc, first=not wire.devices)
            else:
                device = {"dynamixel": DynamixelDevice, "feetech": FeetechDevice}[board.driver](
                    shutters, board.address
                )
            self.devices.append(device)
            wire.devices.append(device)

    def locate(self, actuator: int) -> tuple[Device, int]:
        """The board of an actuator, numbered from 1, and its index there."""
        index = actuator - 1
        for device in self.devices:
            if index < device.shutters.count:
                return device, index
            index -= device.shutters.count
        raise IndexError(f"there is no actuator {actuator}")

    def advance(self) -> None:
        now = self.loop.time()
        for device in self.devices:
            device.advance(now)

    def positions(self) -> NDArray[np.float64]:
        """Where each actuator's shaft is now."""
        self.advance()
        return np.concatenate([device.shutters.shafts(self.loop.time()) for device in self.devices])

    def amplitudes(self, time: float) -> NDArray[np.complex128]:
        """What each slot let through at `time`, which is now or recent."""
        self.advance()
        return np.concatenate([device.shutters.amplitudes(time) for device in self.devices])[
            self._actuator_of
        ]

    def measure(self, user: int) -> complex:
        """What a receiver at that user reads now: the amplitude gain from the feed, with noise and drift."""
        now, receiver = self.loop.time(), self.settings.receiver
        # Drift sets off at its stated rate, and swings back over an hour.
        minutes = (
            np.sin((now - self.started_at) / 3600 * 2 * np.pi) * 60 / (2 * np.pi) * (not self.settings.ideal)
        )
        gain = 10 ** (receiver.drift_db_per_min * minutes / 20)
        turn = np.exp(1j * np.radians(receiver.drift_deg_per_min * minutes))
        noise = complex(*self._rng.normal(size=2)) * self._noise_rms / np.sqrt(2)
        if receiver.repeatability_db is not None:
            gain *= 1 + complex(*self._rng.normal(size=2)) * 10 ** (receiver.repeatability_db / 20) / np.sqrt(
                2
            )
        return complex(self.channels[user] @ self.amplitudes(now) * gain * turn + noise)

    def deliver(self, user: int, start: float, stop: float, feed_gain: float) -> Delivery:
        """Score a past grant. Radiating more than the nominal power is counted, and earns no credit."""
        amplitudes = self.amplitudes((start + stop) / 2)
        radiated = float(np.vdot(amplitudes, amplitudes).real)
        gain = abs(self.channels[user] @ amplitudes) ** 2 * min(feed_gain, 1 / max(radiated, 1e-300))
        disturbed_s, reached = 0.0, start
        for begin, end in sorted(
            s for device in self.devices for s in device.shutters.busy_spans(start, stop)
        ):
            disturbed_s += max(end - max(begin, reached), 0)
            reached = max(reached, end)
        return Delivery(float(gain), disturbed_s, radiated * feed_gain)
