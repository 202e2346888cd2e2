"""The Pololu Maestro's serial commands. Replies are bare bytes, low first, with no framing at all."""

from collections.abc import Sequence
from enum import IntEnum, IntFlag
from typing import NamedTuple

POLOLU_FORM = 0xAA
"""The first byte of a command that names its device."""
COMMAND_BIT = 0x80
"""Set in the first byte of every command, and in no other byte."""
CHANNELS = 24
_CRC_POLYNOMIAL = 0x91


class Command(IntEnum):
    SET_TARGET = 0x84
    SET_SPEED = 0x87
    SET_ACCELERATION = 0x89
    GET_POSITION = 0x90
    GET_MOVING = 0x93
    SET_TARGETS = 0x9F
    GET_ERRORS = 0xA1
    GO_HOME = 0xA2


class Error(IntFlag):
    FRAMING = 1
    OVERRUN = 2
    BUFFER_FULL = 4
    CRC = 8
    MALFORMED_COMMAND = 16
    SERIAL_TIMEOUT = 32
    SCRIPT = 64 | 128 | 256


def crc7(data: bytes) -> int:
    crc = 0
    for byte in data:
        crc ^= byte
        for _ in range(8):
            if crc & 1:
                crc ^= _CRC_POLYNOMIAL
            crc >>= 1
    return crc


class MaestroCodec(NamedTuple):
    """With no `device` number, commands take the compact form, which every board on the line obeys."""

    device: int | None
    crc: bool = False

    def command(self, code: int, *data: int) -> bytes:
        head = [code] if self.device is None else [POLOLU_FORM, self.device, code & 0x7F]
        packet = bytes([*head, *data])
        if self.crc:
            packet += bytes([crc7(packet)])
        return packet

    def set(self, code: Command, channel: int, value: int) -> bytes:
        return self.command(code, channel, *_split(value))

    def set_targets(self, first: int, targets: Sequence[int]) -> bytes:
        """Consecutive channels in one command, in quarter microseconds. The Micro Maestro lacks it."""
        halves = [half for target in targets for half in _split(target)]
        return self.command(Command.SET_TARGETS, len(targets), first, *halves)


def _split(value: int) -> tuple[int, int]:
    """The low seven bits, and the high seven."""
    if not 0 <= value < 1 << 14:
        raise ValueError(f"{value} does not fit in 14 bits")
    return value & 0x7F, value >> 7
