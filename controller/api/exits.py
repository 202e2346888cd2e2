"""Closes every open rig as the interpreter exits, also on a signal that would otherwise kill it outright."""

import atexit
import os
import signal
import threading
from collections.abc import Callable
from contextlib import ExitStack

_DEADLY = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_closers: list[Callable[[], None]] = []


def close_at_exit(close: Callable[[], None]) -> bool:
    """Gives False if a signal could still kill the process, which only the main thread can prevent."""
    _closers.append(close)
    _replace_handlers(signal.SIG_DFL, _exit_in_order)
    return signal.getsignal(signal.SIGTERM) != signal.SIG_DFL


def forget(close: Callable[[], None]) -> None:
    if close in _closers:
        _closers.remove(close)
    if not _closers:
        _replace_handlers(_exit_in_order, signal.SIG_DFL)


def _exit_in_order(number: int, _: object) -> None:
    # The exit itself waits for the program's other threads, and one of those may be using the rig.
    threading.Thread(target=_close_all).start()
    raise SystemExit(128 + number)


def _replace_handlers(old: object, new: Callable[[int, object], None] | signal.Handlers) -> None:
    """A handler that the program has set itself is left alone."""
    if threading.current_thread() is threading.main_thread():
        for number in _DEADLY:
            if signal.getsignal(number) == old:
                signal.signal(number, new)


@atexit.register
def _close_all() -> None:
    with ExitStack() as stack:  # It calls every one, whatever the others raise.
        for close in list(_closers):
            stack.callback(close)


def _disown() -> None:
    """A forked child, such as a worker of multiprocessing, has none of the threads that drive a rig."""
    _closers.clear()
    _replace_handlers(_exit_in_order, signal.SIG_DFL)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown)
