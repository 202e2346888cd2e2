"""What the two bus-servo protocols share: registers, packets, and cutting packets out of a stream."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from enum import IntEnum
from typing import ClassVar, Literal, NamedTuple

BROADCAST = 0xFE
COUNTS_PER_TURN = 4096


class Instruction(IntEnum):
    PING = 0x01
    READ = 0x02
    WRITE = 0x03
    REG_WRITE = 0x04
    ACTION = 0x05
    REBOOT = 0x08
    SYNC_READ = 0x82
    SYNC_WRITE = 0x83
    FAST_SYNC_READ = 0x8A


class Register(NamedTuple):
    """A little-endian field of a servo's control table."""

    address: int
    size: int = 1
    sign: Literal["none", "twos complement", "top bit"] = "none"

    @property
    def end(self) -> int:
        return self.address + self.size

    @property
    def _top_bit(self) -> int:
        return 1 << (8 * self.size - 1)

    def pack(self, value: int) -> bytes:
        if self.sign == "top bit" and value < 0:
            value = -value | self._top_bit
        return value.to_bytes(self.size, "little", signed=self.sign == "twos complement")

    def unpack(self, block: bytes | bytearray, start: int = 0) -> int:
        """The value within a `block` of the table that begins at address `start`."""
        address, size, sign = self
        data = block[address - start : address - start + size]
        value = int.from_bytes(data, "little", signed=sign == "twos complement")
        if sign == "top bit" and value & self._top_bit:
            return -(value - self._top_bit)
        return value


class Message(NamedTuple):
    """A checked packet. `code` is a request's instruction; what it is in a reply depends on the family."""

    servo: int
    code: int
    parameters: bytes


class Reply(NamedTuple):
    servo: int
    error: int
    data: bytes


class Codec(ABC):
    HEADER: ClassVar[bytes]
    WIDTH: ClassVar[int]
    """Bytes in a length, an address or a size."""
    LONGEST: ClassVar[int]
    """The largest packet that the vendor's own software sends or accepts."""
    REPLY_OVERHEAD: ClassVar[int]

    @abstractmethod
    def packet(self, servo: int, code: int, parameters: bytes = b"") -> bytes: ...

    @abstractmethod
    def open(self, packet: bytes) -> Message | None:
        """The content of one whole packet, or None if its check fails."""

    @abstractmethod
    def reply(self, servo: int, error: int, data: bytes = b"") -> bytes: ...

    @abstractmethod
    def as_reply(self, message: Message) -> Reply | None: ...

    def ping(self, servo: int) -> bytes:
        return self.packet(servo, Instruction.PING)

    def read(self, servo: int, address: int, size: int) -> bytes:
        return self.packet(servo, Instruction.READ, self._numbers(address, size))

    def write(self, servo: int, address: int, data: bytes, staged: bool = False) -> bytes:
        code = Instruction.REG_WRITE if staged else Instruction.WRITE
        return self.packet(servo, code, self._numbers(address) + data)

    def sync_read(self, address: int, size: int, servos: Sequence[int], fast: bool = False) -> bytes:
        code = Instruction.FAST_SYNC_READ if fast else Instruction.SYNC_READ
        return self.packet(BROADCAST, code, self._numbers(address, size) + bytes(servos))

    def sync_writes(self, address: int, data: Mapping[int, bytes]) -> list[bytes]:
        """As many packets as it takes to stay within the longest."""
        entries = [bytes([servo]) + value for servo, value in data.items()]
        if not entries:
            return []
        head = self._numbers(address, len(entries[0]) - 1)
        most = (self.LONGEST - len(self.packet(BROADCAST, 0, head))) // len(entries[0])
        parts = (b"".join(entries[first : first + most]) for first in range(0, len(entries), most))
        return [self.packet(BROADCAST, Instruction.SYNC_WRITE, head + part) for part in parts]

    def _numbers(self, *values: int) -> bytes:
        return b"".join(value.to_bytes(self.WIDTH, "little") for value in values)


class Splitter:
    """Cuts a stream, in any chunks, into checked packets. It holds less than one longest packet."""

    def __init__(self, codec: Codec) -> None:
        self._codec, self._pending = codec, b""

    @property
    def buffered(self) -> int:
        return len(self._pending)

    def feed(self, data: bytes) -> list[Message]:
        codec = self._codec
        stream = self._pending + data
        prefix = len(codec.HEADER) + 1 + codec.WIDTH  # The header, the ID and the length.
        found = []
        first_incomplete = None
        search_from = 0
        while 0 <= (start := stream.find(codec.HEADER, search_from)) <= len(stream) - prefix:
            size = prefix + int.from_bytes(stream[start + prefix - codec.WIDTH : start + prefix], "little")
            search_from = start + 1
            if size > codec.LONGEST:
                continue
            if start + size > len(stream):
                # Incomplete, or its length is damaged: a good packet further on would prove the latter.
                if first_incomplete is None:
                    first_incomplete = start
            elif message := codec.open(stream[start : start + size]):
                found.append(message)
                first_incomplete = None
                search_from = start + size
        if first_incomplete is None:  # The last few bytes may yet turn out to begin a packet.
            self._pending = stream[max(search_from, len(stream) - prefix + 1) :]
        else:
            self._pending = stream[first_incomplete:]
        return found
