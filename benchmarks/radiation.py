"""`radiation.py [ROOMS]`: with no faults, each calibrated emulated config keeps to its radiated power."""

import tempfile
from pathlib import Path

from common import figure, finish, quietly, served_dwells, size
from joblib import Parallel, delayed

from tests.support.paths import ROOT
from tests.support.rigs import Recording, options

FRAMES = {"emulated": 2, "grouped": 2, "faults": 2, "realistic": 2, "walkers": 10}
SCHEDULES = [{"mode": "dynamic", "dwell_ms": 1000}, {"mode": "auto"}, {"mode": "auto", "glide": True}]
SEEDS = range(301, 301 + size(10))


def room(name: str, by_power: bool, seed: int) -> list[dict]:
    config = ROOT / "configs" / f"{name}.toml"
    rig = {"seed": seed, "clock": "virtual", "emulator__receiver__power_only": by_power}
    if name == "faults":
        rig |= {"emulator__faults": [], "emulator__link": {}}
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "c.json")
        nobody_moving = options(**rig, emulator__people=[])
        for command in ("timing", "sweep") if name == "realistic" else ("sweep",):
            quietly("calibrate", command, config, "--out", file, *nobody_moving)
        rig |= {"calibration__file": file, "sounding__at_start": True}
        return [Recording(config, **rig, schedule=each).run(FRAMES[name]).summary for each in SCHEDULES]


for name in FRAMES:
    for by_power in (False, True):
        rooms = Parallel(n_jobs=-1)(delayed(room)(name, by_power, seed) for seed in SEEDS)
        runs = [run for each in rooms for run in each]
        what = f"{name}, by {'power' if by_power else 'phase'}, in {sum(map(served_dwells, runs))} dwells"
        worst_db = max(run["worst_over_radiation_db"] for run in runs)
        figure(f"{what}: the worst excess, dB", worst_db, at_most=0.1)
finish()
