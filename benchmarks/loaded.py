"""`loaded.py [ROOMS [PART...]]`: a controller that knows only its readings, on a cable that its slots load.

Each room is calibrated and sounded afresh, and served in dynamic mode. Rates are before guards, as a share of
the optimum of a cable that does not notice its slots. A part is `sounding`, or a key of CASES.
"""

import logging
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import figure, finish, none_of, served_dwells, size
from joblib import Parallel, delayed

from controller import open_rig, solve
from controller.planning.solvers.metrics import gains

ROOMS = range(1, 1 + size(30))
RIG = {"emulator.slot": "two_blades", "schedule.mode": "dynamic"}
WITH_CHECKS = 1.15
"""Checking the receivers may add 15% to the readings."""
NOISY = {"emulator.receiver.repeatability_db": -30}
LEAKY = {"emulator.leakage": 0.01}
BY_POWER, BACKGROUND = {"emulator.receiver.power_only": True}, {"room.background_db": 13}
CASES = {
    "complex": ("complex", {}, 0.985),
    "bragg": ("complex, at the Bragg spacing", {"cable.spacing_m": 1.0297}, 0.985),
    "power": ("power only", BY_POWER, 0.975),
    "noisy": ("complex, repeating to -30 dB, with 1% leakage", NOISY | LEAKY, None),
    "noisy-power": ("power only, repeating to -30 dB, with 1% leakage", NOISY | LEAKY | BY_POWER, None),
    "background": ("complex, with a background", BACKGROUND, None),
    "background-power": ("power only, with a background", BACKGROUND | BY_POWER, None),
}
"""A name, settings, and the least share of the optimum."""


def decibels(rates):
    return 10 * np.log10(2 ** (len(rates) * np.array(rates)) - 1)


def served(seed, more):
    """Rates: the optimum, planned and delivered. The patterns' loss. Readings, the summary and notes."""
    with open_rig(settings={**RIG, **more, "seed": seed}) as rig, tempfile.TemporaryDirectory() as folder:
        rig.calibrate(Path(folder, "c.json"))
        readings = counting(rig)
        channels = rig.sound()
        taken, summary = len(readings), rig.run(1, channels)
        true, emulator, efficient = rig._loaded.known, rig._control.parts.emulator, []
        for user, positions in enumerate(rig._control.tally.plan.positions, 1):
            rig.set_positions(positions)
            (field,), (radiated,) = emulator.fields(user, emulator.loop.time())
            efficient.append(10 * np.log10(abs(field) ** 2 / radiated) + rig._loaded.config.radio.snr_db)
    planned, delivered = (
        [user[key] for user in summary["users"]] for key in ("planned_rate", "delivered_rate")
    )
    best = solve(true, background=true.background).rates
    return (
        best,
        planned,
        delivered,
        decibels(best) - efficient,
        taken,
        summary,
        len(channels.notes),
    )


def counting(rig):
    receiver, readings = rig._session.receivers[1], []
    read = receiver.read_band
    receiver.read_band = lambda: readings.append(1) or read()
    return readings


def loss_db(seed, users, readings):
    """Of the best vector for the sounded channel, against that for the true one; and the readings taken."""
    settings = {**RIG, **NOISY, "seed": seed} | ({"sounding.readings": readings} if readings else {})
    with open_rig(settings=settings) as rig:
        taken, found = counting(rig), rig.sound(users)
        true = rig._loaded.channels[: len(users)]
    return np.median(
        10 * np.log10(gains(true, solve(true).apertures) / gains(true, solve(found).apertures))
    ), len(taken)


def quietly(work, *arguments):
    logging.disable()
    return work(*arguments)


def in_each_room(work, *arguments):
    results = Parallel(n_jobs=-1)(delayed(quietly)(work, seed, *arguments) for seed in ROOMS)
    return [np.array(column) for column in zip(*results, strict=True)]


def soundings():
    for name, users, readings, most in (
        ("one user, stopping by itself", [1], None, 25 * WITH_CHECKS),
        ("one user, in 25", [1], 25, 25),
        ("four users", [1, 2, 3, 4], None, 60 * WITH_CHECKS),
    ):
        losses, taken = in_each_room(loss_db, users, readings)
        figure(f"{name}: median loss, dB", np.median(losses), at_most=0.3)
        figure("  at the 90th percentile", np.quantile(losses, 0.9))
        figure("  median readings", np.median(taken), at_most=most)


def case(name, more, least):
    best, planned, delivered, patterns_db, taken, summaries, notes = in_each_room(served, more)
    figure(
        f"{name}: share of the optimum of {best.sum(1).mean():.2f}",
        delivered.sum() / best.sum(),
        at_least=least,
    )
    losses = [decibels(ideal) - decibels(real) for ideal, real in zip(best, delivered, strict=True)]
    figure("  median loss, dB", np.median(losses))
    figure(
        "  of which the pattern's own, for the power radiated",
        np.median(patterns_db),
        at_most=0.3 if BACKGROUND.items() <= more.items() else None,
    )
    errors = [decibels(plan) - decibels(real) for plan, real in zip(planned, delivered, strict=True)]
    figure("  median gap between planned and delivered, dB", np.median(np.abs(errors)), at_most=0.5)
    over_radiated = sum(each["over_radiated_grants"] for each in summaries)
    none_of("  grants that radiated too much", over_radiated, sum(map(served_dwells, summaries)))
    figure("  by at most, dB", max(each["worst_over_radiation_db"] for each in summaries))
    print(f"  {np.median(taken):.0f} readings; {notes.sum()} notes")


for part in sys.argv[2:] or ["sounding", *CASES]:
    if part == "sounding":
        soundings()
    else:
        case(*CASES[part])
finish()
