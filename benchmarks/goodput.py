"""`goodput.py [ROOMS [PICTURE]]`: the goodput of each mode against the dwell, on ideal shutters."""

import sys
from pathlib import Path

import numpy as np
from common import figure, finish, size
from joblib import Parallel, delayed

from controller.errors import InputError
from controller.files.figures import new_figure, png
from tests.support.rigs import Recording

ROOMS = range(1, 1 + size(40))
DWELLS_MS, MODES = (20, 100, 200, 500, 2000), ("auto", "static", "dynamic")


def delivered(seed: int, dwell_ms: int, mode: str) -> float:
    try:
        run = Recording(seed=seed, emulator__ideal=True, schedule__mode=mode, schedule__dwell_ms=dwell_ms)
        return run.run(2).summary["goodput"]
    except InputError as error:
        if mode != "dynamic" or "is too short" not in str(error):
            raise
        return 0.0


jobs = (delayed(delivered)(seed, dwell, mode) for mode in MODES for dwell in DWELLS_MS for seed in ROOMS)
results = np.reshape(Parallel(n_jobs=-1)(jobs), (len(MODES), len(DWELLS_MS), len(ROOMS)))
means = results.mean(2)
for mode, row in zip(MODES, means, strict=True):
    print(f"{mode:8}", *(f"{dwell} ms: {mean:.2f} " for dwell, mean in zip(DWELLS_MS, row, strict=True)))
figure("cases in which auto is below another mode", np.sum(results[0] < results[1:].max(0) - 1e-9), at_most=0)
for row, mode in enumerate(MODES[1:], 1):
    figure(f"auto over {mode} at 500 ms", means[0, 3] / means[row, 3], at_least=1.1)

if len(sys.argv) > 2:
    picture, (axes,) = new_figure(1, 1, 7, 3.8)
    for label, row in zip(("auto", "static", "dynamic, at full stroke"), means, strict=True):
        axes.semilogx(DWELLS_MS, row, "o-", label=label, zorder=3 if label == "auto" else 2)
    axes.set_xticks(DWELLS_MS, map(str, DWELLS_MS))
    axes.minorticks_off()
    axes.set(
        xlabel="dwell (ms)",
        ylabel="goodput (bit/s/Hz)",
        title=f"Mean of {len(ROOMS)} rooms; 100 ms stroke, 10 ms settling",
    )
    axes.legend(frameon=False)
    Path(sys.argv[2]).write_bytes(png(picture))
finish()
