"""Payloads of the native protocol (docs/protocol.md)."""

import struct
from collections.abc import Sequence
from enum import IntEnum, IntFlag
from typing import NamedTuple, Self

MAX_ACTUATORS = 64
NO_POSITION = 0xFFFF
"""In a status, "not known". In a move or a safe state, "leave this actuator as it is"."""
HORIZON_US = 60_000_000
"""How far ahead a move may be stamped."""
TICKS_PER_WRAP = 2**32
"""A board's microsecond counter wraps at this."""
REPLY = 0x80
"""Set in the kind of every reply, so an echoed request never passes for one."""
CLOCK_PADDING = bytes(5)
"""Makes a CLOCK request as long as its reply, so that wire time cancels out."""


class MalformedError(ValueError):
    """A payload does not have the shape that its kind calls for."""


class Kind(IntEnum):
    HELLO = 1
    CLOCK = 2
    STATUS = 3
    STOP = 4
    CLAIM = 5
    MOVE = 6
    RESUME = 7
    RELEASE = 8


COMMANDS = frozenset({Kind.CLAIM, Kind.MOVE, Kind.RESUME, Kind.RELEASE})
"""The kinds that a board carries out once each, in sequence order."""


class Result(IntEnum):
    OK = 0
    BAD_VERSION = 1
    MALFORMED = 2
    BUSY = 3
    NOT_OWNER = 4
    STALE = 5
    LATE = 6
    FULL = 7
    RANGE = 8
    STOPPED = 9


class Flag(IntFlag):
    CLAIMED = 1
    STOPPED = 2
    WATCHDOG = 4
    OUTPUT_FAULT = 8


def ticks_between(earlier_us: int, later_us: int) -> int:
    """The signed distance between two readings of a board's wrapping 32-bit counter."""
    half = TICKS_PER_WRAP // 2
    return (later_us - earlier_us + half) % TICKS_PER_WRAP - half


def _pack(head: str, *fields: int, positions: Sequence[int]) -> bytes:
    return struct.pack(f"<{head}{len(positions)}H", *fields, *positions)


def _unpack(head: str, payload: bytes) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Split a payload into one field per letter of `head` and the positions that follow."""
    count, odd = divmod(len(payload) - struct.calcsize(f"<{head}"), 2)
    if odd or not 1 <= count <= MAX_ACTUATORS:
        raise MalformedError(f"{len(payload)} bytes do not hold 1 to {MAX_ACTUATORS} positions")
    values = struct.unpack(f"<{head}{count}H", payload)
    return values[: len(head)], values[len(head) :]


_DESCRIPTION = struct.Struct("<IBB?HHH16s")
_PRINTABLE_ASCII = range(32, 127)


class Description(NamedTuple):
    """A board's answer to HELLO."""

    boot_id: int
    actuators: int
    queue_depth: int
    feedback: bool
    min_position: int
    max_position: int
    output_delay_us: int
    name: str

    def pack(self) -> bytes:
        return _DESCRIPTION.pack(*self[:-1], self.name.encode("ascii"))

    @classmethod
    def unpack(cls, payload: bytes) -> Self:
        if len(payload) < _DESCRIPTION.size:
            raise MalformedError(f"a description has {_DESCRIPTION.size} bytes, not {len(payload)}")
        *numbers, raw = _DESCRIPTION.unpack_from(payload)
        name = "".join(chr(byte) if byte in _PRINTABLE_ASCII else "?" for byte in raw.rstrip(b"\0"))
        return cls._make([*numbers, name])


class Claim(NamedTuple):
    """Takes ownership of a board and arms its watchdog."""

    boot_id: int
    watchdog_ms: int
    safe: Sequence[int]

    def pack(self) -> bytes:
        return _pack("IH", self.boot_id, self.watchdog_ms, positions=self.safe)

    @classmethod
    def unpack(cls, payload: bytes) -> Self:
        (boot_id, watchdog_ms), safe = _unpack("IH", payload)
        return cls(boot_id, watchdog_ms, safe)


class Move(NamedTuple):
    """Positions for the claimed actuators, and the board time at which to apply them."""

    at_us: int
    positions: Sequence[int]

    def pack(self) -> bytes:
        return _pack("I", self.at_us, positions=self.positions)

    @classmethod
    def unpack(cls, payload: bytes) -> Self:
        (at_us,), positions = _unpack("I", payload)
        return cls(at_us, positions)


class Status(NamedTuple):
    """A board's answer to STATUS. Bit n of `moving` is set until actuator n has settled."""

    flags: Flag
    queued: int
    moving: int
    positions: Sequence[int]

    def pack(self) -> bytes:
        return _pack("BBQ", self.flags, self.queued, self.moving, positions=self.positions)

    @classmethod
    def unpack(cls, payload: bytes) -> Self:
        (flags, queued, moving), positions = _unpack("BBQ", payload)
        return cls(Flag(flags), queued, moving, positions)
