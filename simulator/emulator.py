"""The whole emulated rig, and what its receivers read."""

import asyncio
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from simulator.air import Air
from simulator.cable import Complexes, Floats
from simulator.device import Device, Options
from simulator.scene import Scene
from simulator.settings import EmulatorSettings
from simulator.shutters import Mechanics, Shutters
from simulator.wire import Wire

_LOOKS_BACK = 100
_DRIFT_PERIOD_S = 3600
"""A receiver's drift sets off at its stated rate, and swings back over this time."""


class BoardBuild(NamedTuple):
    """One board to emulate. Boards with the same `link` share a wire."""

    kind: type[Device]
    link: str
    baud: int
    address: int
    mounting: Mechanics
    crc: bool = False


class Emulator:
    def __init__(
        self,
        boards: list[BoardBuild],
        actuator_of: NDArray[np.int64],
        air: Air,
        snr_db: float,
        settings: EmulatorSettings,
        rng: np.random.Generator,
        loop: asyncio.AbstractEventLoop,
    ) -> None:
        self.settings, self.loop = settings, loop
        self.air, self.channels = air, air.channels
        self.devices: list[Device] = []
        self.wires: dict[str, Wire] = {}
        self.started_at = loop.time()
        self._actuator_of = actuator_of
        self._noise_rms = 10 ** (-snr_db / 20) / np.sqrt(settings.receiver.pilots)
        (self._rng,) = rng.spawn(1)
        if settings.noise_seed is not None:
            self._rng = np.random.default_rng(settings.noise_seed)
        self.antenna_at = 1
        """The user at whose place a carried antenna stands."""
        for board in boards:
            mechanics, electronics, noise = rng.spawn(3)
            shutters = Shutters(board.mounting, settings, mechanics, air.cable.table if air.cable else None)
            wire = self.wires.setdefault(board.link, Wire([], board.baud, settings.link, noise, loop))
            options = Options(settings, electronics, board.crc, is_first_on_wire=not wire.devices)
            device = board.kind.build(shutters, board.address, options)
            self.devices.append(device)
            wire.devices.append(device)
        self._scene = Scene([device.shutters for device in self.devices], actuator_of, air, self.started_at)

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
        return self._scene.amplitudes(time)

    def snapshot(self) -> Scene:
        """The past up to now. Nothing that happens later changes it, so another thread may score it."""
        self.advance()
        return self._scene.copy()

    def place(self, user: int, time: float) -> Floats | None:
        """Where a user was at `time`, if the emulator knows."""
        return self.air.place(user, time - self.started_at)

    def fields(self, user: int, time: float) -> tuple[Complexes, Floats]:
        """In each case, at `time`: the amplitude gain from the feed, and the power radiated over that fed."""
        self.advance()
        excitations, radiated = self._scene.excitations(user, time)
        return self.air.received(user, excitations, time - self.started_at), radiated

    def all_open(self, user: int, since: float | None = None) -> tuple[Floats, float]:
        """Were every slot open now: the power gain from the feed in each case, and the power radiated.

        With `since`, the places that a moving user has passed from then on count as further cases.
        """
        slots, now = np.ones(len(self._actuator_of)), self.loop.time()
        excitations, radiated = self.air.excitations(user, slots.astype(complex), slots)
        times = (
            np.linspace(since, now, _LOOKS_BACK) if since is not None and user in self.air.movers else [now]
        )
        fields = np.concatenate(
            [self.air.received(user, excitations, time - self.started_at) for time in times]
        )
        return np.abs(fields) ** 2, float(np.mean(radiated))

    def carry_antenna_to(self, user: int) -> None:
        self.antenna_at = user

    def measure(self, user: int | None) -> complex:
        """What a receiver at that user reads now, at the carrier."""
        return complex(self.sweep(user, np.zeros(1))[0])

    def sweep(self, user: int | None, offsets_hz: Floats | None = None) -> Complexes:
        """The amplitude gain from the feed, with noise and drift: at these frequencies, or in every case.

        With no `user`, it is what the carried antenna hears.
        """
        now, receiver = self.loop.time(), self.settings.receiver
        fields, _ = self.fields(user or self.antenna_at, now)
        if offsets_hz is not None:
            shares = 0.5 + offsets_hz / (self.air.bandwidth_hz or np.inf)
            fields = fields[np.clip((shares * len(fields)).astype(int), 0, len(fields) - 1)]
        if not self.settings.ideal:
            angle = (now - self.started_at) / _DRIFT_PERIOD_S * 2 * np.pi
            minutes = np.sin(angle) * (_DRIFT_PERIOD_S / 60) / (2 * np.pi)
            fields = fields * 10 ** (receiver.drift_db_per_min * minutes / 20)
            fields = fields * np.exp(1j * np.radians(receiver.drift_deg_per_min * minutes))
        noise = self._unit_noise(len(fields)) * self._noise_rms
        if receiver.repeatability_db is not None:
            fields = fields * (1 + self._unit_noise(len(fields)) * 10 ** (receiver.repeatability_db / 20))
        return fields + noise

    def _unit_noise(self, count: int) -> Complexes:
        return self._rng.normal(size=2 * count).view(complex) / np.sqrt(2)
