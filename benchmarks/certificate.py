"""`certificate.py [ROOMS]`: the bound of `solve --certify`, against every static plan that we can find."""

import json
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from common import LCXCTL, figure, finish, none_of, quietly, size

from controller import solve
from controller.control.assembly import LoadedConfig
from controller.files.channels import channels_as_csv

RIVALS = ({}, {"binary": True}, {"method": "paper"}, {"min_rate": 0.5})

with tempfile.TemporaryDirectory() as folder:
    file = Path(folder, "channels.csv")
    for feed in ("tracking", "fixed"):
        gaps, beaten, command = [], 0, ["solve", file, "--mode", "static", "--feed", feed, "--certify"]
        for seed in range(1, 1 + size(30)):
            known = LoadedConfig.load(None, [("seed", seed), ("room.users", 4 if seed % 2 else 8)]).known
            file.write_text(channels_as_csv(known))
            result = quietly(*command)
            gaps.append(1 - result["sum_rate"] / result["upper_bound"])
            plans = [solve(known, "static", feed=feed, **rival) for rival in RIVALS]
            beaten += sum(plan.rates.sum() > result["upper_bound"] for plan in plans)
        figure(f"{feed}: mean gap, %", 100 * np.mean(gaps), at_most=2)
        figure("  largest", 100 * max(gaps))
        none_of("  plans above the bound", beaten, len(gaps) * len(RIVALS))
        began = time.perf_counter()
        json.loads(
            subprocess.run([*LCXCTL, *map(str, command), "--json"], capture_output=True, check=True).stdout
        )
        figure("  seconds for the whole command", time.perf_counter() - began, at_most=5)
finish()
