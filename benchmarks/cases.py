"""`cases.py [ROOMS]`: planning across a band from a sounding, and what more cases and slots cost."""

import logging
import time
from dataclasses import replace

import numpy as np
from common import figure, finish, size
from joblib import Parallel, delayed

from controller import open_rig
from controller.planning.planner import make_plan
from controller.planning.solvers.metrics import rates_under
from tests.support.rigs import problem

ROOMS = range(1, 1 + size(30))
ROUNDING = 1e-9


def delivered(seed, bandwidth_hz):
    """On ideal shutters in dynamic mode, before guards: each user's rate under four schemes.

    They are to plan across the sounded band, at its carrier, or across the true band, and to open one slot.
    """
    settings = {
        "seed": seed,
        "radio.bandwidth_hz": bandwidth_hz,
        "emulator.ideal": True,
        "schedule.mode": "dynamic",
    }
    with open_rig(settings=settings) as rig:
        band, true = rig.sound(), np.array(list(rig._control.parts.emulator.channels.values()))
        runs = [rig.run(1, told) for told in (band, band[:, band.shape[1] // 2], true)]
    one_slot = np.max([rates_under(true, row, 84) for row in np.eye(rig.slots)], axis=0)
    return [*([user["delivered_rate"] for user in run["users"]] for run in runs), one_slot]


def plan_ms(seed, slots, cases):
    posed = problem(seed=seed, cable__slots=slots, radio__bandwidth_hz=2e8)
    picks = np.linspace(0, posed.channels.shape[1] - 1, cases).astype(int)
    posed = replace(posed, channels=np.ascontiguousarray(posed.channels[:, picks]))
    began = time.process_time()
    make_plan(posed)
    return 1e3 * (time.process_time() - began)


def quietly(*arguments):
    logging.disable()
    return delivered(*arguments)


for mhz in (20, 40, 100):
    band, carrier, told, one = np.moveaxis(
        Parallel(n_jobs=-1)(delayed(quietly)(seed, mhz * 1e6) for seed in ROOMS), 1, 0
    )
    print(
        f"{mhz} MHz:",
        *(
            f"{name} {each.sum(1).mean():.2f}"
            for name, each in (("band", band), ("carrier", carrier), ("one slot", one))
        ),
    )
    figure(
        "  over planning at the carrier",
        band.sum() / carrier.sum(),
        above=1,
        at_least=1.13 if mhz == 100 else None,
    )
    figure("  the worst user's rate, over their best single slot's", np.min(band / one))
    figure("  the same, given the true cases", np.min(told / one), at_least=1 - ROUNDING)

shapes = ((50, 64), (50, 640), (500, 64))
times = [[plan_ms(seed, *shape) for shape in shapes] for seed in range(min(len(ROOMS), 10))]
usual, more_cases, more_slots = np.median(times, axis=0)
figure("an auto plan for 50 slots, 4 users and 64 cases, ms", usual, at_most=250)
figure("  ten times the cases costs", more_cases / usual, at_most=12)
figure("  ten times the slots costs", more_slots / usual, at_most=12)
finish()
