"""The speed of the virtual clock, and of starting the command."""

import subprocess
import sys

from common import LCXCTL, figure, finish, seconds

from controller.control.assembly import LoadedConfig, RigParts
from controller.control.control import Control

FRAMES = 500


def run(mode: str) -> None:
    parts = RigParts(LoadedConfig.load(None, ["clock=virtual", f"schedule.mode={mode}"]))
    assert parts.clock.run(Control(parts).run(FRAMES))["missed_dwells"] == 0


for mode in ("dynamic", "static"):
    speed = FRAMES * 4 * 0.5 / seconds(lambda mode=mode: run(mode), 3)
    figure(f"virtual time over real time, {mode}, 50 slots, 4 users", speed, at_least=200)
help_s = seconds(lambda: subprocess.run([*LCXCTL, "--help"], check=True, capture_output=True))
figure("lcxctl --help, s", help_s, at_most=0.5)
figure(
    "  over a bare interpreter",
    help_s / seconds(lambda: subprocess.run([sys.executable, "-c", ""], check=True)),
)
finish()
