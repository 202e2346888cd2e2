"""Asking, at the terminal, for one antenna to be carried from place to place."""

import asyncio
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import suppress

from controller.errors import InputError

_MOST_LINE_BYTES = 200


async def ask_to_carry(user: int) -> None:
    """Returns once Enter has been pressed. The boards are looked after meanwhile."""
    loop = asyncio.get_running_loop()
    answer: asyncio.Future[str | None] = loop.create_future()

    def settle(line: str | None) -> None:
        if not answer.done():
            answer.set_result(line)

    def wait_for_enter() -> None:
        _discard_typeahead()
        with suppress(OSError):
            print(
                f"Put the antenna at user {user}'s place, stand clear, and press Enter.",
                file=sys.stderr,
                flush=True,
            )
        line = next(typed_lines(), None)
        with suppress(RuntimeError):  # The command has ended meanwhile.
            loop.call_soon_threadsafe(settle, line)

    threading.Thread(target=wait_for_enter, name="lcxctl prompt", daemon=True).start()
    if await answer is None:
        raise InputError(
            f"the antenna must go to user {user}, but standard input has ended, so nobody can be asked; "
            "use a terminal, or take one --user at a time"
        )


def typed_lines() -> Iterator[str]:
    """Reads standard input until it ends. It is unbuffered, since a buffer's lock would hold up the exit."""
    line = b""
    with suppress(OSError, ValueError, AttributeError):  # There may be no standard input at all.
        while byte := os.read(sys.stdin.fileno(), 1):
            if byte == b"\n":
                yield line.decode(errors="replace").strip()
                line = b""
            else:
                line = (line + byte)[:_MOST_LINE_BYTES]


def _discard_typeahead() -> None:
    """An Enter too many would otherwise have a place measured before the antenna is there."""
    if not (sys.stdin and sys.stdin.isatty()):
        return
    if sys.platform == "win32":
        import msvcrt

        while msvcrt.kbhit():
            msvcrt.getwch()
    else:
        import termios

        with suppress(termios.error):
            termios.tcflush(sys.stdin, termios.TCIFLUSH)
