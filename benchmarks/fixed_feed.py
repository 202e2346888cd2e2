"""`fixed_feed.py [ROOMS [CASE...]]`: dynamic mode from readings, against a climb on the true cable.

Each room is calibrated, unless the case says otherwise, and then sounded and served. The climb also starts
from our plan, so it is never below it. The readings are counted against a sounding for a tracking feed.
"""

import logging
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import figure, finish, none_of, size
from joblib import Parallel, delayed
from true_cascade import TrueCascade

from controller import open_rig

CONFIGS = Path(__file__).parents[1] / "configs"
BENCH, REALISTIC = CONFIGS / "bench.toml", CONFIGS / "realistic.toml"
FIFTY = {"emulator.slot": "two_blades", "emulator.leakage": 0.01, "emulator.receiver.repeatability_db": -30}
DYNAMIC = {
    "radio.feed": "fixed",
    "schedule.mode": "dynamic",
    "schedule.dwell_ms": 4000,
    "schedule.min_rate": 0,
}
BY_POWER = {"emulator.receiver.power_only": True}
ROUNDING_DB = 0.01


class Case(NamedTuple):
    config: Path | None
    settings: dict
    most_loss_db: float
    calibrates: bool = True


CASES = {
    "fifty": Case(None, FIFTY, 0.5),
    "fifty-uncalibrated": Case(None, FIFTY, 0.5, calibrates=False),
    "fifty-power": Case(None, FIFTY | BY_POWER, 1),
    "fifty-one-user": Case(None, FIFTY | {"room.users": 1}, 0.5, calibrates=False),
    "fifty-bragg": Case(None, FIFTY | {"cable.spacing_m": 1.0297}, 0.5, calibrates=False),
    "realistic": Case(REALISTIC, {}, 0.5, calibrates=False),
}
for ghz in (2.4, 3.5, 5.8):
    CASES[f"bench-{ghz}"] = Case(BENCH, {"cable.frequency_hz": ghz * 1e9}, 0.5)
    CASES[f"bench-{ghz}-power"] = Case(BENCH, {"cable.frequency_hz": ghz * 1e9} | BY_POWER, 1)
for slots in (2, 5, 10):
    grouped = FIFTY | {"actuators.groups": slots}
    CASES[f"groups-{slots}"] = Case(None, grouped, 1)
    CASES[f"groups-{slots}-tracking"] = Case(None, grouped | {"radio.feed": "tracking"}, 1)
    CASES[f"groups-{slots}-realistic"] = Case(REALISTIC, {"actuators.groups": slots}, 1, calibrates=False)
    CASES[f"groups-{slots}-power"] = Case(None, grouped | BY_POWER, 1, calibrates=False)


def readings_to_sound(rig):
    """Gives the channels, and how many readings each user had."""
    receivers, taken = list(rig._session.receivers.values()), []
    read = receivers[0].read_band
    receivers[0].read_band = lambda: taken.append(1) or read()
    channels = rig.sound()
    return channels, len(taken) * len(receivers) / len(rig.users)


def room(case, seed):
    """Each user's loss, gain and error of prediction in dB; then the notes, readings and over-radiation."""
    logging.disable()
    settings = DYNAMIC | case.settings | {"seed": seed}
    with open_rig(case.config, settings) as rig, tempfile.TemporaryDirectory() as folder:
        if case.calibrates:
            rig.calibrate(Path(folder, "c.json"))
        channels, taken = readings_to_sound(rig)
        summary = rig.run(1)
        emulator, layout, radio = rig._control.parts.emulator, rig._loaded.layout, rig._loaded.config.radio
        figures = []
        for user, positions in zip(summary["users"], rig._control.tally.plan.positions, strict=True):
            rig.set_positions(positions)
            openings = np.concatenate(
                [each.shutters.openings(emulator.loop.time()) for each in emulator.devices]
            )
            truth = TrueCascade(emulator, layout.actuator_of, user["user"])
            delivered_db = truth.snr_db(openings, radio) if radio.is_fixed else user["delivered_snr_db"]
            read_db = user["measured_snr_db"]
            if read_db is None:  # The antenna is carried.
                reading = rig.read(user["user"])
                read_db = (
                    10 * np.log10(abs(reading) ** (2 if isinstance(reading, complex) else 1)) + radio.snr_db
                )
            gain_db = delivered_db - truth.snr_db(np.ones(len(openings)), radio)
            figures.append(
                (truth.best_db(radio, openings) - delivered_db, gain_db, user["planned_snr_db"] - read_db)
            )
    return figures, len(channels.notes), taken, summary["worst_over_radiation_db"]


def readings_for_a_tracking_feed(case):
    """With no groups, that sounding learns no loading."""
    logging.disable()
    with open_rig(case.config, DYNAMIC | case.settings | {"radio.feed": "tracking"}) as rig:
        return readings_to_sound(rig)[1]


def measure(name, case):
    rooms = Parallel(n_jobs=-1)(delayed(room)(case, seed) for seed in range(1, 1 + size(30)))
    loss_db, gain_db, error_db = np.concatenate([each[0] for each in rooms]).T
    figure(f"{name}: mean loss, dB", loss_db.mean(), at_most=case.most_loss_db)
    figure("  worst", loss_db.max())
    figure("  mean gain over all open, dB", gain_db.mean())
    none_of("  users below all open", np.sum(gain_db < -ROUNDING_DB), len(gain_db))
    figure("  median error of the prediction, dB", np.median(np.abs(error_db)), at_most=0.5)
    is_grouped = "actuators.groups" in case.settings
    figure(
        f"  warnings, for {len(gain_db)} users",
        sum(each[1] for each in rooms),
        at_most=0 if is_grouped else None,
    )
    if case.settings.get("radio.feed") == "tracking":
        figure("  most over-radiation, dB", max(each[3] for each in rooms), at_most=0)
    taken = max(each[2] for each in rooms)
    figure("  readings", taken)
    if not is_grouped:
        figure("  more than for a tracking feed", taken - readings_for_a_tracking_feed(case), at_most=20)


for name in sys.argv[2:] or CASES:
    measure(name, CASES[name])
finish()
