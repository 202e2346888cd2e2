"""The native protocol's envelope: header, CRC-32 and COBS framing (docs/protocol.md)."""

import struct
import zlib
from typing import NamedTuple

from cobs import cobs

VERSION = 1
MAX_PAYLOAD = 160
SEQUENCES = 2**16
"""Sequence numbers wrap at this."""
_HEADER = struct.Struct("<BBBHI")
_CRC_BYTES = 4
MAX_ENCODED = _HEADER.size + MAX_PAYLOAD + _CRC_BYTES + 1
"""The most bytes between two delimiters. Below 254 bytes, COBS always adds exactly one."""
OVERHEAD = MAX_ENCODED - MAX_PAYLOAD + 2
"""Bytes on the wire beyond the payload."""


class Packet(NamedTuple):
    """One wire message. The header has this layout in every version of the protocol."""

    address: int
    kind: int
    sequence: int
    session: int
    payload: bytes = b""
    version: int = VERSION

    def encode(self) -> bytes:
        if len(self.payload) > MAX_PAYLOAD:
            raise ValueError(f"a payload holds at most {MAX_PAYLOAD} bytes, not {len(self.payload)}")
        body = _HEADER.pack(self.version, self.address, self.kind, self.sequence, self.session) + self.payload
        # The leading delimiter ends any noise that came before, so it cannot spoil this packet.
        return b"\0" + cobs.encode(body + zlib.crc32(body).to_bytes(_CRC_BYTES, "little")) + b"\0"


class Decoder:
    """Turns a byte stream, in any chunks, into packets. Damage is counted and never raised."""

    def __init__(self) -> None:
        self.damaged = 0
        self._pending = b""

    @property
    def buffered(self) -> int:
        return len(self._pending)

    def feed(self, data: bytes) -> list[Packet]:
        *pieces, rest = (self._pending + data).split(b"\0")
        self._pending = rest[: MAX_ENCODED + 1]  # One byte too many is enough to mark it as oversized.
        parsed = [_parse(piece) for piece in pieces if piece]
        self.damaged += parsed.count(None)
        return [packet for packet in parsed if packet]


def _parse(piece: bytes) -> Packet | None:
    if not _HEADER.size + _CRC_BYTES < len(piece) <= MAX_ENCODED:
        return None
    try:
        raw = cobs.decode(piece)
    except cobs.DecodeError:
        return None
    body, crc = raw[:-_CRC_BYTES], raw[-_CRC_BYTES:]
    if zlib.crc32(body) != int.from_bytes(crc, "little"):
        return None
    version, address, kind, sequence, session = _HEADER.unpack_from(body)
    return Packet(address, kind, sequence, session, body[_HEADER.size :], version)
