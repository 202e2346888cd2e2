"""What every emulated board has in common."""

from abc import ABC, abstractmethod
from typing import NamedTuple, Self

import numpy as np

from simulator.settings import EmulatorSettings
from simulator.shutters import Shutters

BITS_PER_BYTE = 10
"""On a serial line at 8N1: a start bit, eight data bits and a stop bit."""


class Options(NamedTuple):
    """What some kinds of board need besides their shutters and their address."""

    settings: EmulatorSettings
    rng: np.random.Generator
    crc: bool
    is_first_on_wire: bool


class Device(ABC):
    """Takes bytes and a time, and gives bytes. It has no clock of its own and does no I/O."""

    def __init__(self, shutters: Shutters, address: int) -> None:
        self.shutters, self.address = shutters, address
        self.connected = True
        self._power_losses = 0
        self.reply_delay_s = 0.0
        """How long the device paused before its latest reply."""

    @classmethod
    def build(cls, shutters: Shutters, address: int, options: Options) -> Self:
        return cls(shutters, address)

    @property
    def can_be_reached(self) -> bool:
        return self.connected and not self._power_losses

    def set_power(self, is_on: bool, now: float) -> None:
        """Of the board and its servos. It forgets everything as it dies, so no watchdog acts."""
        self.advance(now)
        self._power_losses += -1 if is_on else 1
        if is_on:
            self.shutters.commanded[:] = np.nan
        self.shutters.set_power(slice(None), is_on, now)
        self.restart(now)

    def set_servo_power(self, span: slice, is_on: bool, now: float) -> None:
        """Of some servos alone. The board carries on."""
        self.advance(now)
        self.shutters.set_power(span, is_on, now)

    @abstractmethod
    def receive(self, data: bytes, now: float) -> bytes: ...

    @abstractmethod
    def advance(self, now: float) -> None:
        """Do, each at its own exact time, whatever fell due up to `now`."""

    @abstractmethod
    def restart(self, now: float) -> None:
        """Lose everything held in RAM."""
