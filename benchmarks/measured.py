"""`measured.py [ROOMS]`: on the default emulator, a controller that knows only its readings."""

import tempfile
from pathlib import Path

import numpy as np
from common import figure, finish, none_of, quietly, served_dwells, size
from joblib import Parallel, delayed
from truth import snr_db, told_the_truth, two_frames

from controller.control.assembly import LoadedConfig

ROOMS = size(50)


def room(seed: int) -> dict[str, tuple[float, int, int]]:
    """For each case: the loss in dB, the grants that radiated too much, and the dwells served."""
    results = {}
    with tempfile.TemporaryDirectory() as folder:
        by_power = "emulator.receiver.power_only=true"
        files = [Path(folder) / name for name in ("complex.json", "power.json")]
        for file, more in zip(files, ([], ["--set", by_power]), strict=True):
            quietly("calibrate", "sweep", "--out", file, "--set", f"seed={seed}", *more)
        cases = {
            "measured": [f"calibration.file={files[0]}"],
            "sounded by power, 1,000 pilots": [
                f"calibration.file={files[0]}",
                by_power,
                "emulator.receiver.pilots=1000",
            ],
            "all by power": [f"calibration.file={files[1]}", by_power],
            "uncalibrated": [],
        }
        for mode in ("dynamic", "auto"):
            base = [f"seed={seed}", "clock=virtual", f"schedule.mode={mode}"]
            best_db = snr_db(two_frames(told_the_truth(LoadedConfig.load(None, base))))
            for name, more in cases.items():
                summary = two_frames(LoadedConfig.load(None, [*base, "sounding.at_start=true", *more]))
                loss_db, over_radiated = best_db - snr_db(summary), summary["over_radiated_grants"]
                results[f"{mode}, {name}"] = (loss_db, over_radiated, served_dwells(summary))
    return results


rooms = Parallel(n_jobs=-1)(delayed(room)(seed) for seed in range(100, 100 + ROOMS))
for name in rooms[0]:
    losses_db, over_radiated, served = np.array([each[name] for each in rooms]).T
    is_calibrated = "uncalibrated" not in name
    figure(f"{name}: median loss of SNR, dB", np.median(losses_db), at_most=0.3 if is_calibrated else None)
    figure("  in the worst room, dB", losses_db.max())
    if is_calibrated:
        none_of("  grants that radiated too much", over_radiated.sum(), served.sum())
    else:
        figure("  grants that radiated too much", over_radiated.sum())
finish()
