"""`gliding.py [ROOMS]`: ideal shutters that glide, against the optimum of instant ones."""

import time
from dataclasses import replace

import numpy as np
from common import figure, finish, size
from joblib import Parallel, delayed

from controller import solve
from controller.planning.planner import make_plan
from tests.support.rigs import Recording, problem

ROOMS = range(1, 1 + size(40))
TARGETS = {(100, 500): 0.975, (100, 100): 0.92, (250, 500): 0.96, (250, 200): None, (250, 100): None}
"""By stroke and dwell, in ms."""


def room(seed, stroke_ms, dwell_ms):
    rig = {
        "seed": seed,
        "emulator__ideal": True,
        "actuators__stroke_ms": stroke_ms,
        "schedule__dwell_ms": dwell_ms,
    }
    guarded, gliding = (Recording(**rig, schedule__glide=glide).run(2) for glide in (False, True))
    troubles = sum(
        gliding.summary[key]
        for key in ("missed_dwells", "short_pieces", "over_radiated_grants", "disturbed_grants")
    )
    optimum = solve(guarded.parts.loaded.channels, min_rate=0.5).sum_rate
    return optimum, guarded.summary["goodput"], gliding.summary["goodput"], troubles


def plan_ms(seed, cases):
    posed = problem(seed=seed, schedule__glide=True, radio__bandwidth_hz=2e8 if cases > 1 else 0)
    if cases > 1:
        posed = replace(posed, channels=np.ascontiguousarray(posed.channels[:, :cases]))
    began = time.process_time()
    make_plan(posed)
    return 1e3 * (time.process_time() - began)


for (stroke_ms, dwell_ms), least in TARGETS.items():
    optimum, guarded, gliding, troubles = np.array(
        Parallel(n_jobs=-1)(delayed(room)(seed, stroke_ms, dwell_ms) for seed in ROOMS)
    ).T
    print(
        f"{stroke_ms} ms stroke, {dwell_ms} ms dwell: auto {guarded.mean():.2f}, gliding {gliding.mean():.2f}"
    )
    figure(f"  share of the optimum of {optimum.mean():.2f}", gliding.sum() / optimum.sum(), at_least=least)
    figure("  over auto", gliding.sum() / guarded.sum(), at_least=1.05)
    figure("  rooms below auto", np.sum(gliding < guarded - 1e-9), at_most=0)
    figure("  missed dwells, and short, over-radiated or disturbed grants", troubles.sum(), at_most=0)
for cases, most_ms in ((1, 100), (64, 500)):
    figure(
        f"a plan with {cases} cases, median, ms",
        np.median([plan_ms(seed, cases) for seed in range(min(len(ROOMS), 10))]),
        at_most=most_ms,
    )
finish()
