"""After `calibrate timing`, do guards fit fifty ramped servos that are up to 10% faster or 50% slower?"""

import tempfile
from pathlib import Path

from common import figure, finish, quietly

from tests.support.guards import UNKIND_RIGS, guard_excess, unkind
from tests.support.rigs import Recording, options

FRAMES = {"dynamic": 500, "auto": 25}

for rig in UNKIND_RIGS:
    with tempfile.TemporaryDirectory() as folder:
        file, settings = Path(folder, "c.json"), unkind(rig)
        before = Recording(**settings).run(25).summary
        print(f"{rig}: before timing, {before['disturbed_grants']} of 100 grants stood over a moving shutter")
        quietly("calibrate", "timing", "--out", file, *options(**settings))
        for mode, frames in FRAMES.items():
            # Long dwells make small moves worth their guards.
            dwell = {"schedule__dwell_ms": 3000} if mode == "auto" else {}
            run = Recording(**settings, calibration__file=file, schedule__mode=mode, **dwell).run(frames)
            figure(
                f"  {mode}: of {len(run.grants)} grants, those over a moving shutter",
                run.summary["disturbed_grants"],
                at_most=0,
            )
            figure("    dwells missed", run.summary["missed_dwells"], at_most=0)
            figure("    the most by which a guard exceeds the need", max(guard_excess(run)), at_most=0.15)
finish()
