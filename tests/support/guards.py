"""Servos from 10% faster to 50% slower than their config, and how well a run's guards fit them."""

import numpy as np

from tests.support.rigs import DRIVERS

UNKIND_RIGS = [*DRIVERS, "native without feedback"]


def unkind(rig, **settings):
    emulator = {
        "feedback": "without" not in rig,
        "stroke_factors": [0.9, 1.5],
        "ramp_ms": 50,
        "receiver": {"repeatability_db": -30},
    }
    return {
        "boards__1__driver": rig.split()[0],
        "actuators__stroke_ms": 250,
        "schedule": {"mode": "dynamic", "dwell_ms": 800},
        "emulator": emulator,
        **settings,
    }


def guard_excess(run):
    """For each dwell of the plan: its guard, less the board's own delay, over the true need, less 1."""
    positions, devices = np.array(run.plans[-1].positions, float), run.parts.emulator.devices
    distances = np.abs(positions - np.roll(positions, 1, axis=0))
    spans = [board.span for board in run.parts.loaded.layout.boards]
    true_s = np.hstack(
        [each.shutters.travel_s(distances[:, span]) for each, span in zip(devices, spans, strict=True)]
    )
    need_s = true_s.max(1) + run.parts.config.actuators.settle_ms / 1e3
    guards_s = np.array([dwell.guard_ms for dwell in run.dwells[-len(positions) :]]) / 1e3
    moves = guards_s > 0
    return ((guards_s - run.control.rig.timing.delay_s) / need_s - 1)[moves]
