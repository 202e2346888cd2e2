"""`guards.py [FRAMES [RIG...]]`: after `calibrate timing`, do guards fit fifty ramped servos?

The servos are up to 10% faster or 50% slower than their config says.
"""

import math
import sys
import tempfile
from pathlib import Path

from common import figure, finish, none_of, quietly, size

from tests.support.guards import UNKIND_RIGS, guard_excess, unkind
from tests.support.rigs import Recording, options

FRAMES = size(500)
FEW_FRAMES = min(FRAMES, 25)
RUNS = {
    "dynamic": (FRAMES, {}),
    "auto": (FEW_FRAMES, {"schedule__dwell_ms": 3000}),  # Long dwells make small moves worth their guards.
}

for rig in sys.argv[2:] or UNKIND_RIGS:
    with tempfile.TemporaryDirectory() as folder:
        file, settings = Path(folder, "c.json"), unkind(rig)
        before = Recording(**settings).run(FEW_FRAMES).summary
        figure(
            f"{rig}: before timing, dwells granted over a moving shutter, of {before['dwells']}",
            before["disturbed_grants"],
            at_least=1,  # Or these servos would be no test of the timing.
        )
        quietly("calibrate", "timing", "--out", file, *options(**settings))
        for mode, (frames, more) in RUNS.items():
            run = Recording(**settings, calibration__file=file, schedule__mode=mode, **more).run(frames)
            none_of(
                f"  {mode}: grants over a moving shutter", run.summary["disturbed_grants"], len(run.grants)
            )
            figure("    dwells missed", run.summary["missed_dwells"], at_most=0)
            excess = max(guard_excess(run), default=math.nan)
            figure("    the most by which a guard exceeds the need", excess, at_most=0.15)
finish()
