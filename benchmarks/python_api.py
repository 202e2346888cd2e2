"""`python_api.py [ROUNDS]`: what `open_rig` adds to a round of setting apertures and reading a receiver.

ROUNDS is the number on the wall clock, for each board.
"""

import tempfile
import time
from pathlib import Path

import numpy as np
from common import figure, finish, size

from controller import estimate_channel, open_rig
from controller.testing import EmulatedRig

ROUNDS, READING_S = size(60), 0.01
rng = np.random.default_rng(0)


def added_ms(rig):
    """The median time of a round beyond its guard and its reading; and how much of that is on the wire."""
    supervised, added = rig._control.rig, []
    for _ in range(ROUNDS):
        positions = rng.integers(rig.shut_positions, rig.open_positions)
        guard_s, began = supervised.state.prepare(positions).guard_s, time.perf_counter()
        rig.set_positions(positions)
        rig.read()
        added.append(time.perf_counter() - began - guard_s - READING_S)
    return 1e3 * np.median(added), 1e3 * supervised.timing.link_s


def read(positions):
    time.sleep(READING_S)
    return 1j


with open_rig() as rig:
    began, patterns, readings = time.perf_counter(), [], []
    for apertures in rng.random((1000, rig.slots)):
        patterns.append(rig.set_apertures(apertures))
        readings.append(rig.read())
    figure("1,000 rounds on the virtual clock, 50 slots, s", time.perf_counter() - began, at_most=3)

# Rounds would be quick too if nothing moved, or if readings came before the shutters were still.
estimate = estimate_channel(patterns, readings)
unexplained = np.var(readings - np.array(patterns) @ estimate.channel)
figure(
    "  share of the readings' variance that the apertures explain",
    1 - unexplained / np.var(readings),
    at_least=0.9,
)

with tempfile.TemporaryDirectory() as folder:
    emulators = EmulatedRig(Path(folder))
    try:
        for driver, slots, baud in (
            ("native", 50, 115_200),
            ("native", 50, 1_000_000),
            ("native", 12, 115_200),
            ("maestro", 12, 115_200),
            ("dynamixel", 12, 1_000_000),
            ("feetech", 12, 1_000_000),
        ):
            settings = {"cable.slots": slots, "boards.1.driver": driver, "boards.1.baud": baud}
            served = emulators.serve(*(f"--set={key}={value}" for key, value in settings.items()))
            with open_rig(settings=settings | {"boards.1.port": served.endpoint}, receivers={1: read}) as rig:
                total_ms, wire_ms = added_ms(rig)
            figure(
                f"{driver} on a pty, {slots} slots at {baud} baud: a round adds, ms",
                total_ms,
                above=0,
                at_most=10,
            )
            figure("  beyond sending the move and reading it back", total_ms - wire_ms, at_most=10)
    finally:
        emulators._close()
finish()
