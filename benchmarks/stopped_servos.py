"""`stopped_servos.py [ROOMS]`: jams and dead banks on the realistic rig, which only its receivers can show.

Rooms take turns to have phase or power alone, and to glide or be in dynamic mode.
A mishap's cost is that of a run which does not check its servos: the radiated excess, or the most
that a user's SNR falls.
"""

import re
import tempfile
from itertools import product
from pathlib import Path

import numpy as np
from common import figure, finish, none_of, quietly, size
from joblib import Parallel, delayed

from tests.support.paths import ROOT
from tests.support.rigs import options
from tests.support.stopped_servos import FRAME_S, Mishap, cut_power, jam, step_aside

CONFIG = ROOT / "configs" / "realistic.toml"
BANKS = [range(1, 17), range(17, 33), range(33, 49)]
JAMS, BUSIEST, FRAMES, CALM_FRAMES, NOTABLE_DB = 4, 6, 12, 40, 1.0


def said_not_to_move(run: Mishap) -> set[int]:
    found = re.findall(r"([\d, ]+) do(?:es)? not move", " ".join(each.message for each in run.told("jam")))
    return {int(number) for each in found for number in each.split(",")}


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
            unchecked = Mishap(CONFIG, what, after_s, **rig, sounding__check_servos=False).run(FRAMES // 2)
            run = Mishap(CONFIG, what, after_s, **rig).run(FRAMES)
            found.append(
                {
                    "kind": kind,
                    "cost_db": unchecked.cost_db,
                    "noticed_s": run.delay_s("unconfirmed"),
                    "named_s": run.delay_s("jam") if set(run.named) & set(actuators) else np.inf,
                    "wrongly_named": len(said_not_to_move(run) - set(actuators)),
                    "doubted": len(set(run.named) - set(actuators)),
                    "by_power": bool(seed % 2),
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
figure("  and that were planned around as too faint to judge", sum(each["doubted"] for each in mishaps))
for by_power, (kind, key, most_s) in product(
    (False, True), (("bank", "noticed_s", 2 * FRAME_S), ("jam", "named_s", 60))
):
    alike = [each for each in mishaps if (each["kind"], each["by_power"]) == (kind, by_power)]
    costly = [each for each in alike if each["cost_db"] >= NOTABLE_DB]
    missed = sum(each[key] > most_s for each in costly)
    what = f"{kind}, by {'power' if by_power else 'phase'}"
    print(f"{what}: {len(costly)} cost {NOTABLE_DB:g} dB or more, and {missed} of those were missed")
    figure(f"  the longest until it is {key[:-2]}, s", max(each[key] for each in costly), at_most=most_s)
    figure("  the median pause, s", np.median([each["paused_s"] for each in costly]))
    unchecked_db, checked_db = np.max([each["excess_db"] for each in costly], axis=0)
    figure("  the worst lasting excess without the check, dB", unchecked_db)
    figure("  and with it, dB", checked_db, at_most=0.1)
finish()
