"""The stk500v2 bootloader of a stock Arduino Mega 2560, as far as a host that is not uploading meets it.

Its times are those of Arduino's image under simavr, which benchmarks/firmware_timing.py measures.
"""

import numpy as np

from firmware_protocol import stk500

START_S = 0.837
"""From a reset to the firmware, if nothing is heard."""
HOLD_S = 5.006
"""From the last byte heard to the firmware."""
LEAVE_S = 0.056
"""From deciding to leave to the firmware. It hears nothing meanwhile."""
_OK = 0
"""STK500's status for a command that succeeded."""


class Bootloader:
    """Of its commands, only the one to leave is carried out. It has no clock of its own and does no I/O."""

    def __init__(self) -> None:
        self._firmware_at = -np.inf
        self._message = bytearray()

    def enter(self, now: float) -> None:
        self._firmware_at = now + START_S
        self._message.clear()

    def is_running(self, now: float) -> bool:
        return now < self._firmware_at

    def receive(self, data: bytes, now: float, baud: int) -> bytes:
        """Bytes at another baud rate mean nothing to it, but hold it all the same."""
        if now >= self._firmware_at - LEAVE_S:
            return b""
        self._firmware_at = now + HOLD_S
        if baud != stk500.BAUD:
            return b""
        for byte in data:
            message = self._collect(byte)
            if message and message[stk500.HEADER_BYTES] == stk500.LEAVE_PROGRAMMING:
                self._firmware_at = now + LEAVE_S
                return stk500.message(bytes([stk500.LEAVE_PROGRAMMING, _OK]), sequence=message[1])
        return b""

    def _collect(self, byte: int) -> bytes | None:
        """Gives a message once it is whole. What only looks like a header swallows the bytes after it."""
        message = self._message
        if message or byte == stk500.START:
            message.append(byte)
        if len(message) == stk500.HEADER_BYTES and byte != stk500.TOKEN:
            message.clear()
        body_bytes = int.from_bytes(message[2:4], "big")
        if len(message) <= stk500.HEADER_BYTES + body_bytes:
            return None
        whole = bytes(message)
        message.clear()
        return whole if whole == stk500.message(whole[stk500.HEADER_BYTES : -1], whole[1]) else None
