"""`stopped_servos.py [ROOMS]`: jams and dead banks on the realistic rig, which only its receivers can show.

Rooms take turns to have phase or power alone, and to glide or be in dynamic mode.
A mishap's cost is that of a run which does not check its servos: the radiated excess, or the most
that a user's SNR falls.
"""

import tempfile
from pathlib import Path

import numpy as np
from common import figure, finish, none_of, quietly, size
from joblib import Parallel, delayed

from tests.support.paths import ROOT
from tests.support.rigs import options
from tests.support.stopped_servos import FRAME_S, Mishap, cut_power, jam, step_aside

CONFIG = ROOT / "configs" / "realistic.toml"
BANKS = [range(1, 17), range(17, 33), range(33, 49)]
JAMS, BUSIEST, FRAMES, CALM_FRAMES, NOTABLE_DB = 4, 6, 8, 40, 1.0


def room(seed: int) -> list[dict]:
    rng = np.random.default_rng(seed)
    rig = {"seed": seed, "emulator__receiver__power_only": bool(seed % 2)}
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "c.json")
        for command in ("timing", "sweep"):
            quietly("calibrate", command, CONFIG, "--out", file, *options(**rig))
        moving = {"schedule__glide": True} if seed // 2 % 2 else {"schedule__mode": "dynamic"}
        rig |= {"calibration__file": file, **moving}
        calm = Mishap(CONFIG, step_aside(1), 10 * FRAME_S, **rig).run(CALM_FRAMES)
        busiest = np.argsort(calm.plans[0].travel)[-BUSIEST:] + 1
        mishaps = [("bank", list(bank), cut_power(bank)) for bank in BANKS]
        mishaps += [("jam", [each], jam(each)) for each in rng.choice(busiest, JAMS, replace=False).tolist()]
        found = [{"kind": "calm", "alarms": len(calm.told("unconfirmed"))}]
        for kind, actuators, what in mishaps:
            after_s = rng.uniform(1, 4) * FRAME_S
            unchecked = Mishap(CONFIG, what, after_s, **rig, sounding__check_servos=False).run(FRAMES)
            run = Mishap(CONFIG, what, after_s, **rig).run(FRAMES)
            found.append(
                {
                    "kind": kind,
                    "cost_db": unchecked.cost_db,
                    "noticed_s": run.delay_s("unconfirmed"),
                    "named_s": run.delay_s("jam") if set(run.named) & set(actuators) else np.inf,
                    "wrongly_named": len(set(run.named) - set(actuators)),
                    "excess_db": (unchecked.excess_db, run.excess_db),
                    "paused_s": run.summary["paused_s"],
                }
            )
    return found


ROOMS = size(12)
trials = [each for found in Parallel(n_jobs=-1)(map(delayed(room), range(1, ROOMS + 1))) for each in found]
calm, mishaps = ([each for each in trials if (each["kind"] == "calm") is wanted] for wanted in (True, False))
none_of("false alarms where one user steps aside", sum(each["alarms"] for each in calm), ROOMS * CALM_FRAMES)
none_of("working servos that were named", sum(each["wrongly_named"] for each in mishaps), len(mishaps))
for kind, key, most_s in (("bank", "noticed_s", 2 * FRAME_S), ("jam", "named_s", 60)):
    costly = [each for each in mishaps if each["kind"] == kind and each["cost_db"] >= NOTABLE_DB]
    print(f"{kind}: {len(costly)} cost {NOTABLE_DB:g} dB or more")
    figure(f"  the longest until it is {key[:-2]}, s", max(each[key] for each in costly), at_most=most_s)
    figure("  the median pause, s", np.median([each["paused_s"] for each in costly]))
    unchecked_db, checked_db = np.max([each["excess_db"] for each in costly], axis=0)
    figure("  the worst lasting excess without the check, dB", unchecked_db)
    figure("  and with it, dB", checked_db, at_most=0.1)
finish()
