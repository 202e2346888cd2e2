"""`realtime.py [FRAMES [PART...]]`: on the wall clock, how well clocks agree and whether planning keeps up.

The parts are planning, punctuality and scale. FRAMES is the length of the punctuality run, and the number of
rooms planned for, up to 40.
"""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from common import figure, finish, none_of, resident_mb, seconds, size

from controller.cli.operating import run_until_signalled
from controller.control.assembly import LoadedConfig, RigParts
from controller.control.control import Control
from controller.planning.planner import make_plan
from controller.serving.events import DwellEnded
from controller.testing import EmulatedRig
from tests.support.rigs import options, overrides, problem

FRAMES, USERS = size(100), 4


def run(frames: int, **settings: object) -> tuple[Control, dict, list[DwellEnded]]:
    events: list = []
    control = Control(RigParts(LoadedConfig.load(None, overrides(**settings))))
    control.events.listeners.append(events.append)
    summary = run_until_signalled(control.clock, control.run(frames))
    return control, summary, [event for event in events if isinstance(event, DwellEnded)]


def punctuality(rig: EmulatedRig) -> None:
    """Both processes read the same monotonic clock, so the emulator's stamps compare with the plan's."""
    emulator = rig.serve(*options(emulator__clock_ppm=500))
    busy = subprocess.Popen([sys.executable, "-c", "while True: pass"])
    try:
        control, summary, dwells = run(
            FRAMES, boards__1__port=emulator.endpoint, schedule={"mode": "dynamic", "dwell_ms": 150}
        )
    finally:
        busy.kill()
    due = np.array([dwell.start_s for dwell in dwells]) + control.events.epoch + control.config.skew_s
    moved = np.array([move["time_s"] for move in emulator.moves("move")[1:]])
    errors_ms = np.abs(moved[:, None] - due).min(1) * 1e3
    none_of("dwells missed over a pty, beside a busy process", summary["missed_dwells"], summary["dwells"])
    figure("  moves that were timed", len(moved), at_least=FRAMES * USERS / 2)
    figure(
        "  error of the board's clock as the host knows it, 99th percentile, ms",
        np.quantile(errors_ms, 0.99) if len(moved) else np.nan,
        at_most=1,
    )


def planning() -> None:
    posed = [problem(seed=seed) for seed in range(min(FRAMES, 40))]
    times_ms = [1e3 * seconds(lambda each=each: make_plan(each), 3) for each in posed]
    figure(
        f"planning 50 slots and 4 users, median of {len(posed)} rooms, ms", np.median(times_ms), at_most=50
    )
    figure("  the slowest room, ms", max(times_ms))


def scale(rig: EmulatedRig) -> None:
    large = {"cable__slots": 1000, "room__users": 32, "schedule__min_rate": 0.05, "emulator__ideal": True}
    emulator = rig.serve(*options(boards=[{}] * 16, **large))
    for where, boards in (
        ("on 16 ptys", [{"port": port} for port in emulator.endpoints]),
        ("in process", [{}] * 16),
    ):
        control, summary, _ = run(2, boards=boards, **large)
        print(f"1,000 slots, 32 users, 16 boards {where}: {summary['reason']}")
        none_of("  dwells missed", summary["missed_dwells"], summary["dwells"])
        figure("  seconds to the first plan", control.tally.plan.time_s)
    figure("  peak memory, MB", resident_mb("VmHWM"), at_most=300)


with tempfile.TemporaryDirectory() as folder:
    rig = EmulatedRig(Path(folder))
    parts = {"planning": planning, "punctuality": partial(punctuality, rig), "scale": partial(scale, rig)}
    try:
        for name in sys.argv[2:] or parts:
            parts[name]()
    finally:
        rig._close()
finish()
