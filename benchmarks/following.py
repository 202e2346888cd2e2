"""`following.py [ROOMS] [PART...]`: users who move, with goodput counted over all of the time.

The parts are walkers, reseat, speeds, hall and realistic.
Shutters are ideal, with a 100 ms stroke, unless stated.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from common import figure, finish, none_of, quietly, served_dwells, size
from joblib import Parallel, delayed

from tests.support.people import (
    FOLLOWING,
    HALL,
    TAGS,
    best_slot_oracle,
    one_slot_left_open,
    reseating,
    walking,
)
from tests.support.rigs import Recording

ROOMS = range(1, 1 + size(20))
SPEEDS_M_PER_S = (0, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 1.5)
MINUTE = 30
"""In frames."""
REALISTIC = Path(__file__).parents[1] / "configs" / "realistic.toml"


def in_each_room(work, *arguments, **settings):
    return np.array(Parallel(n_jobs=-1)(delayed(work)(seed, *arguments, **settings) for seed in ROOMS)).T


def run(seed, frames, config=None, **settings):
    ideal = {} if config else {"emulator__ideal": True}
    return Recording(config, seed=seed, **ideal, **settings).run(frames)


def walkers_room(seed, **settings):
    followed = run(seed, MINUTE, **walking(1), **TAGS, **settings)
    return followed.summary["goodput"], best_slot_oracle(followed), followed.summary["missed_dwells"]


def walkers():
    for name, settings in (
        ("guards", {}),
        ("gliding, 40 MHz", {"schedule__glide": True, "radio__bandwidth_hz": 4e7}),
    ):
        ours, oracle, missed = in_each_room(walkers_room, **settings)
        print(f"four walkers with tags, {name}: {ours.mean():.2f}, and the oracle {oracle.mean():.2f}")
        figure("  share of the oracle", ours.sum() / oracle.sum(), at_least=0.95)
        figure("  in the worst room", (ours / oracle).min())
        figure("  missed dwells", missed.sum(), at_most=0)


def reseat_room(seed, **settings):
    """The first move comes at once, so that each of the four minutes holds one."""
    moves = reseating(seed, first_at_s=1 + seed % 7 * 0.3)
    still, alone = run(seed, 2, **settings), run(seed, 4 * MINUTE, **moves, **settings)
    followed = run(seed, 4 * MINUTE, **moves, **FOLLOWING, **settings)
    mover = moves["emulator__people"][0]["user"]
    own = [each.summary["users"][mover - 1]["goodput"] for each in (still, alone, followed)]
    others_missed = sum(dwell.missed or dwell.readings for dwell in followed.dwells if dwell.user != mover)
    others = [each.summary["goodput"] - goodput for each, goodput in ((still, own[0]), (followed, own[2]))]
    return *own, *others, others_missed + followed.summary["paused_s"]


def reseat():
    for name, settings in (
        ("complex readings", {}),
        ("power alone", {"emulator__receiver__power_only": True}),
        ("gliding, 40 MHz", {"schedule__glide": True, "radio__bandwidth_hz": 4e7}),
    ):
        still, alone, followed, others_still, others, missed = in_each_room(reseat_room, **settings)
        figure(f"one user moves 20 cm a minute, {name}: keeps", followed.sum() / still.sum(), at_least=0.88)
        figure("  with the first plan left alone", alone.sum() / still.sum())
        figure("  the others keep", others.sum() / others_still.sum())
        figure("  dwells that they lose", missed.sum(), at_most=0)


def three_ways(seed, frames, **settings):
    alone = run(seed, frames, **settings)
    others = [run(seed, frames, **settings, **more) for more in (FOLLOWING, FOLLOWING | TAGS)]
    return one_slot_left_open(alone), *(each.summary["goodput"] for each in (alone, *others))


def compare(name, one_slot, alone, blind, tagged):
    print(
        f"{name}: one slot {one_slot.mean():.2f}, first plan {alone.mean():.2f}, "
        f"following {blind.mean():.2f}, with positions {tagged.mean():.2f}"
    )
    figure(
        "  the lesser of the two, over the first plan",
        min(blind.sum(), tagged.sum()) / alone.sum(),
        at_least=0.99,
    )
    figure("  in the worst room", np.min(np.minimum(blind, tagged) / alone), at_least=0.99)


def gains(alone, blind, tagged, least_blind, least_tagged):
    """Where users move, following has to earn more than the first plan, and not just as much."""
    figure("  following, over the first plan", blind.sum() / alone.sum(), at_least=least_blind)
    figure("  with positions, over the first plan", tagged.sum() / alone.sum(), at_least=least_tagged)


def speeds():
    for speed in SPEEDS_M_PER_S:
        one_slot, *goodputs = in_each_room(three_ways, MINUTE, **walking(speed))
        compare(f"{speed} m/s", one_slot, *goodputs)
        if speed:
            gains(*goodputs, least_blind=1.02, least_tagged=1.05)


def hall_walk(seed, speed):
    """There is one hall. Each run has its own speed, within 20%, to meet other parts of the walk."""
    speed *= np.random.default_rng(seed).uniform(0.8, 1.2)
    return three_ways(
        seed, MINUTE, emulator__replay={"file": HALL, "step_s": 0.01 / speed}, cable__height_m=2
    )


def hall():
    for speed in (0.003, 0.02, 0.1, 1):
        one_slot, *goodputs = in_each_room(hall_walk, speed)
        compare(f"the ray-traced hall, {speed} m/s", one_slot, *goodputs)
        if speed >= 0.02:  # A slower walk covers too little ground in a minute to spoil the first plan.
            gains(*goodputs, least_blind=1.002, least_tagged=1.02)


def realistic_room(seed):
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "c.json")
        for command in ("timing", "sweep"):
            quietly("calibrate", command, REALISTIC, "--out", file, "--set", f"seed={seed}")
        rig = {"calibration__file": file, "schedule__glide": True}
        runs = [
            run(seed, MINUTE, REALISTIC, **rig, **walking(1), **more)
            for more in ({}, FOLLOWING, FOLLOWING | TAGS)
        ]
        rig |= {"schedule__dwell_ms": 2000}
        moves = reseating(seed, first_at_s=1)
        mover = moves["emulator__people"][0]["user"]
        seated = [run(seed, MINUTE, REALISTIC, **rig, **more) for more in ({}, moves, moves | FOLLOWING)]
    summaries = [each.summary for each in (*runs, *seated)]
    troubles = sum(each["missed_dwells"] + each["disturbed_grants"] for each in summaries)
    over = (
        sum(map(served_dwells, summaries)),
        sum(each["over_radiated_grants"] for each in summaries),
        max(each["worst_over_radiation_db"] for each in summaries),
    )
    return (
        *(each.summary["goodput"] for each in runs),
        *(each.summary["users"][mover - 1]["goodput"] for each in seated),
        troubles,
        *over,
    )


def realistic():
    alone, blind, tagged, still, left, followed, troubles, served, over, over_db = in_each_room(
        realistic_room
    )
    print(
        f"the realistic rig, gliding, 1 m/s: first plan {alone.mean():.2f}, "
        f"following {blind.mean():.2f}, with positions {tagged.mean():.2f}"
    )
    gains(alone, blind, tagged, least_blind=1.15, least_tagged=2)
    figure("  one user moves 20 cm a minute, at 2 s dwells: keeps", followed.sum() / still.sum())
    figure("  with the first plan left alone", left.sum() / still.sum())
    figure("  the one over the other", followed.sum() / left.sum(), at_least=1.05)
    figure("  missed or disturbed dwells", troubles.sum(), at_most=0)
    none_of("  dwells that radiated too much", over.sum(), served.sum())
    figure("  by at most, dB", over_db.max())


PARTS = {part.__name__: part for part in (walkers, reseat, speeds, hall, realistic)}
for name in sys.argv[2:] or PARTS:
    PARTS[name]()
finish()
