"""`intervals.py [ROOMS]`: how often the 95% intervals of a comparison cover the emulator's true gain."""

import logging
from pathlib import Path

import numpy as np
from common import figure, finish, size
from joblib import Parallel, delayed

from controller import open_rig
from controller.measuring.comparing import procedure

BENCH = Path(__file__).parents[1] / "configs" / "bench.toml"
CASES = {
    "bench": {},
    "bench, by power": {"emulator.receiver.power_only": True},
    "bench, with 20 dB less feed": {"radio.power_dbm": -20},
}


def room(seed, settings):
    """For each user and scheme: whether its interval covers the truth, its half width, and its own error."""
    logging.disable()
    with open_rig(BENCH, settings | {"seed": seed}) as rig:
        emulator, true_db, taken = rig._control.parts.emulator, {}, procedure.SchemeReading

        def noting_the_truth(**reading):
            fields, _ = emulator.fields(reading["user"], emulator.loop.time())
            level_db = 10 * np.log10(np.mean(np.abs(fields) ** 2))
            true_db.setdefault((reading["user"], reading["scheme"]), []).append(level_db)
            return taken(**reading)

        procedure.SchemeReading = noting_the_truth
        try:
            rows = rig.compare()
        finally:
            procedure.SchemeReading = taken
    found = []
    for row in rows:
        if row["repeat"] == 1 and row["scheme"] != "all_open":
            truth = np.mean(true_db[row["user"], row["scheme"]]) - np.mean(true_db[row["user"], "all_open"])
            width = (row["high_db"] - row["low_db"]) / 2
            found.append((row["low_db"] <= truth <= row["high_db"], width, abs(row["predicted_db"] - truth)))
    return found


for name, settings in CASES.items():
    rooms = Parallel(n_jobs=-1)(delayed(room)(seed, settings) for seed in range(1, 1 + size(30)))
    covered, widths_db, errors_db = np.concatenate(rooms).T
    figure(
        f"{name}: share of {len(covered)} intervals that cover", covered.mean(), at_least=0.9, at_most=0.99
    )
    figure("  median half width, dB", np.median(widths_db))
    figure("  median error of the predicted gain, dB", np.median(errors_db))
finish()
