"""An emulated Mini Maestro 24, set to take serial commands and otherwise as shipped."""

from math import floor
from typing import Self

import numpy as np

from firmware_protocol.maestro import CHANNELS, COMMAND_BIT, POLOLU_FORM, Command, Error, crc7
from simulator.device import Device, Options
from simulator.shutters import Shutters

_PERIOD_S = 0.02
_LIMITS_AS_SHIPPED = (3968, 8000)
"""Each channel's Min and Max, in quarter microseconds."""
_DATA_BYTES: dict[int, int] = {
    Command.SET_TARGET: 3,
    Command.SET_SPEED: 3,
    Command.SET_ACCELERATION: 3,
    Command.GET_POSITION: 1,
    Command.GET_MOVING: 0,
    Command.SET_TARGETS: 2,
    Command.GET_ERRORS: 0,
    Command.GO_HOME: 0,
}


class MaestroDevice(Device):
    """Speed limits are accepted and not modelled. On a chain, only the `first` answers compact commands."""

    def __init__(self, shutters: Shutters, address: int, crc: bool, first: bool) -> None:
        super().__init__(shutters, address)
        self.crc, self._first = crc, first
        self.limits = _LIMITS_AS_SHIPPED
        self._now = 0.0
        self.restart(0.0)

    @classmethod
    def build(cls, shutters: Shutters, address: int, options: Options) -> Self:
        return cls(shutters, address, options.crc, options.is_first_on_wire)

    def restart(self, now: float) -> None:
        self.errors = Error(0)
        self.targets = [0] * CHANNELS
        self._command = bytearray()
        self._pulse_at: float | None = None

    def advance(self, now: float) -> None:
        self._now = max(self._now, now)
        if self._pulse_at is not None and self._pulse_at <= self._now:
            pulses = np.array(self.targets[: self.shutters.count], float)
            self.shutters.command(np.where(pulses > 0, pulses, np.nan), self._pulse_at)
            self._pulse_at = None

    def fail(self, error: Error) -> None:
        """Any error sends every channel home, which as shipped means no pulses."""
        self.errors |= error
        self.targets = [0] * CHANNELS

    def receive(self, data: bytes, now: float) -> bytes:
        self.advance(now)
        answer = b""
        for byte in data:
            if byte & COMMAND_BIT:
                if self._command and self._is_ours():
                    self.fail(Error.MALFORMED_COMMAND)  # The last command was cut short.
                self._command = bytearray([byte])
            elif self._command:
                self._command.append(byte)
            else:
                self.fail(Error.MALFORMED_COMMAND)  # Data without a command.
                continue
            answer += self._obey_if_whole()
        return answer

    def _is_ours(self) -> bool:
        return self._command[0] != POLOLU_FORM or len(self._command) < 2 or self._command[1] == self.address

    def _obey_if_whole(self) -> bytes:
        whole = self._command
        compact = whole[0] != POLOLU_FORM
        if not self._is_ours():
            del whole[2:]
            return b""
        if not compact and len(whole) < 3:
            return b""
        code, data = (whole[0], whole[1:]) if compact else (whole[2] | COMMAND_BIT, whole[3:])
        needed = _DATA_BYTES.get(code, 0)
        if code == Command.SET_TARGETS and data:
            needed += 2 * data[0]
        crc_bytes = 1 if self.crc else 0
        if code in _DATA_BYTES and len(data) < needed + crc_bytes:
            return b""
        self._command = bytearray()
        if code in _DATA_BYTES and self.crc and crc7(bytes(whole[:-1])) != whole[-1]:
            self.fail(Error.CRC)
            return b""
        answer = self._obey(code, data[:needed])
        return answer if self._first or not compact else b""

    def _obey(self, code: int, data: bytearray) -> bytes:
        if code == Command.SET_TARGETS:
            code, data = Command.SET_TARGET, data[1:]
        if code not in _DATA_BYTES or (data and data[0] + max(len(data) // 2, 1) > CHANNELS):
            self.fail(Error.MALFORMED_COMMAND)
        elif code == Command.SET_TARGET:
            for channel, (low, high) in enumerate(zip(data[1::2], data[2::2], strict=True), data[0]):
                target = low | (high << 7)
                if target:  # 0 switches the pulses off, whatever the limits.
                    target = min(max(target, self.limits[0]), self.limits[1])
                self.targets[channel] = target
            self._pulse_at = (floor(self._now / _PERIOD_S) + 1) * _PERIOD_S
        elif code == Command.GET_POSITION:
            return self.targets[data[0]].to_bytes(2, "little")
        elif code == Command.GET_MOVING:
            return b"\0"
        elif code == Command.GET_ERRORS:
            errors, self.errors = self.errors, Error(0)
            return int(errors).to_bytes(2, "little")
        elif code == Command.GO_HOME:
            self.targets = [0] * CHANNELS
        return b""
