"""The one message that we need of STK500 version 2, which a Mega 2560's bootloader speaks (Atmel AVR068)."""

from functools import reduce
from operator import xor

BAUD = 115_200
"""The bootloader's, whatever the firmware behind it was built for."""
START, TOKEN = 0x1B, 0x0E
HEADER_BYTES = 5
LEAVE_PROGRAMMING = 0x11
"""The command with which an upload ends. It writes nothing, and starts the firmware."""


def message(body: bytes, sequence: int = 1) -> bytes:
    framed = bytes([START, sequence]) + len(body).to_bytes(2, "big") + bytes([TOKEN]) + body
    return framed + bytes([reduce(xor, framed)])
