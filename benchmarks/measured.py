"""A controller that knows only its readings, against one told the truth. 50 rooms, default emulator."""

import contextlib
import io
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from common import figure, finish
from joblib import Parallel, delayed

from controller.assembly import Bench, Site
from controller.cli import invoke
from controller.control import Control
from controller.scheduling.actuators import Actuators

ROOMS = 50


def told_the_truth(site: Site) -> Site:
    shutters = Bench(site).emulator.devices[0].shutters

    def curve(row: int, positions: np.ndarray) -> np.ndarray:
        blades = np.repeat(positions[:, None], shutters.count, axis=1).astype(float)
        return shutters.response(blades, site.setup.emulator.leakage)[:, row]

    model = Actuators.build(
        site.layout, site.setup, {row: partial(curve, row) for row in range(shutters.count)}
    )
    return replace(site, actuators=replace(model, backlash=shutters.backlash))


def outcome(site: Site) -> tuple[float, float]:
    """The users' mean delivered SNR in dB, and the goodput."""
    bench = Bench(site)
    summary = bench.clock.run(Control(bench).run(2)).as_record()
    snr = [2 ** (4 * user["delivered_rate"]) - 1 for user in summary["users"]]
    return float(np.mean(10 * np.log10(snr))), summary["goodput"]


def room(seed: int) -> dict[str, np.ndarray]:
    results = {}
    with tempfile.TemporaryDirectory() as folder:
        by_power = "emulator.receiver.power_only=true"
        files = [Path(folder) / name for name in ("complex.json", "power.json")]
        for file, more in zip(files, ([], ["--set", by_power]), strict=True):
            with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
                assert invoke(["calibrate", "sweep", "--out", str(file), "--set", f"seed={seed}", *more]) == 0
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
            best = np.array(outcome(told_the_truth(Site.load(None, base))))
            for name, more in cases.items():
                results[f"{mode}, {name}"] = best - outcome(
                    Site.load(None, [*base, "sounding.at_start=true", *more])
                )
    return results


rooms = Parallel(n_jobs=-1)(delayed(room)(seed) for seed in range(100, 100 + ROOMS))
for name in rooms[0]:
    snr_db, goodput = np.median([each[name] for each in rooms], axis=0)
    figure(f"{name}: median loss of SNR, dB", snr_db, at_most=0.3 if "measured" in name else None)
    figure(f"{name}: median loss of goodput, bit/s/Hz", goodput)
finish()
