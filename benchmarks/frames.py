"""`frames.py [FRAMES]`: the speed of the virtual clock, and of starting the command."""

import subprocess
import sys
from functools import partial

from common import LCXCTL, figure, finish, seconds, size

from controller.control.control import Control
from controller.serving.events import DwellEnded
from tests.support.rigs import parts

FRAMES, USERS, DWELL_S, REPEATS = size(500), 4, 0.5, 3


def virtual_clock(mode: str) -> None:
    served = []

    def count(event: object) -> None:
        if isinstance(event, DwellEnded) and not event.missed:
            served.append(event.number)

    def run() -> None:
        control = Control(parts(schedule__mode=mode))
        control.events.listeners.append(count)
        control.clock.run(control.run(FRAMES))

    speed = FRAMES * USERS * DWELL_S / seconds(run, REPEATS)
    figure(f"virtual time over real time, {mode}, 50 slots, 4 users", speed, at_least=200)
    figure("  dwells served", len(served), at_least=REPEATS * FRAMES * USERS)


def process_s(*command: str) -> float:
    return seconds(partial(subprocess.run, command, check=True, capture_output=True))


def starting() -> None:
    help_s = process_s(*LCXCTL, "--help")
    figure("lcxctl --help, s", help_s, at_most=0.5)
    figure("  over a bare interpreter", help_s / process_s(sys.executable, "-c", ""))
    library_s = process_s(sys.executable, "-c", "from controller import open_rig")
    figure("  over importing the library", help_s / library_s, at_most=0.5)


virtual_clock("dynamic")
virtual_clock("static")
starting()
finish()
