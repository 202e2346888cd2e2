"""`receivers.py [SOUNDINGS [PART...]]`: measuring through a receiver with a defect, and what is blamed.

A part is `soundings` or `sweeps`, or a defect. There is a calibration of twelve slots for every four
soundings of fifty. Half of each are beside a direct path as strong as the best slot, and all are for the
defects that are mended.
"""

import logging
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
from common import figure, finish, size
from joblib import Parallel, delayed

from controller import RigError, open_rig
from controller.measuring.checking.causes import Cause
from controller.measuring.replacement import Trust
from tests.support import bad_receivers as bad

MENDED = (bad.DRIFT, bad.PASSER_BY, bad.GAIN_DRIFT)
TO_BLAME = {
    bad.CLIPPING: Cause.SATURATION,
    bad.COMPRESSION: Cause.SATURATION,
    bad.AUTOMATIC_GAIN: Cause.AUTOMATIC_GAIN,
    bad.LATE: Cause.LATE,
    bad.A_MOVE_BEHIND: Cause.LATE,
    bad.NOISE: Cause.NOISE,
    bad.PASSER_BY: Cause.PASSERS_BY,
    bad.DRIFT: Cause.DRIFT,
    bad.GAIN_DRIFT: Cause.DRIFT,
}
DEFECTS = [bad.CLEAN, *TO_BLAME, bad.UNLOCKED]
SWEPT_SLOTS = 12
UNCHECKED_READINGS = {
    ("soundings", True): 57,
    ("soundings", False): 152,
    ("sweeps", True): 360,
    ("sweeps", False): 405,
}
"""What release 4517861 takes, with phase and by power. It is made to read every slot."""
RIG = {"emulator.ideal": True, "actuators.stroke_ms": 1, "room.users": 1}


def blamed(message):
    named = sorted((message.index(cause.value), cause.name) for cause in Cause if cause.value in message)
    return named[0][1] if named else "OTHER"


def direct_path(defect, seed):
    return 1.0 if defect in MENDED else float(seed % 2)


def sounding(defect, has_phase, seed):
    """Gives the loss, whether it warned, what it blamed if it refused, and the readings."""
    logging.disable()
    readings = UNCHECKED_READINGS["soundings", has_phase]
    receiver = bad.BadReceiver(defect, seed, 50, has_phase, direct_path(defect, seed), readings)
    with open_rig(
        settings=RIG | {"seed": seed}, receivers={1: lambda positions: receiver(ends(positions))}
    ) as rig:
        try:
            found = rig.sound([1])
        except RigError as error:
            return np.nan, True, blamed(str(error)), receiver.taken
        has_failed = rig._channels.kept._trusts[1] is Trust.FAILED
    cause = blamed(" ".join(found.notes)) if has_failed else None
    return receiver.loss_db(found.gains[0], found.background[0]), bool(found.notes), cause, receiver.taken


def ends(positions):
    """The positions at which the receiver's shutters pass what ideal ones would."""
    return 1000 + 1000 * np.sqrt((positions - 1000) / 1000)


def sweep(defect, has_phase, seed):
    """The same, with the worst error of any curve that is marked good in place of the loss."""
    logging.disable()
    readings = UNCHECKED_READINGS["sweeps", has_phase]
    receiver = bad.BadReceiver(
        defect, seed, SWEPT_SLOTS, has_phase, direct_path(defect, seed), readings, 0.25
    )
    settings = RIG | {"seed": seed, "cable.slots": SWEPT_SLOTS}
    with open_rig(settings=settings, receivers={1: receiver}) as rig, tempfile.TemporaryDirectory() as folder:
        try:
            statuses = np.array(rig.calibrate(Path(folder, "c.json")).statuses)
        except RigError as error:
            return np.nan, True, blamed(str(error)), receiver.taken
        model = rig._loaded.actuators
    errors = np.abs(model.apertures - receiver.curve(model.positions)).max(1)
    is_blamed = np.isin(statuses, ["stuck", "leaky", "non-monotone", "reversed"])
    return errors[statuses == "good"].max(initial=0), is_blamed.any(), None, receiver.taken


def judge(kind, defect, has_phase, trials, clean_by_power_db):
    errors, warned, causes, taken = (np.array(column) for column in zip(*trials, strict=True))
    refused, name = causes != None, f"{kind}, {defect}, {'with phase' if has_phase else 'by power'}"  # noqa: E711
    most_unnoticed = None if defect in (*MENDED, bad.NOISE) else 0
    median = np.median(np.where(refused, np.inf, errors))
    if defect in (*MENDED, bad.CLEAN, bad.UNLOCKED, bad.LATE):
        figure(f"{name}: share accepted", 1 - refused.mean(), at_least=0.9)
    else:
        figure(f"{name}: share refused", refused.mean())
    if kind == "sweeps":
        figure("  with a good curve that is over 0.1 wrong", np.sum(errors > 0.1), at_most=most_unnoticed)
        figure("  share that blame a shutter", np.mean(warned & ~refused))
    elif defect in MENDED:
        figure("  median loss, dB", median, at_most=0.3)
    elif defect == bad.UNLOCKED:
        figure("  median loss beyond a clean sounding by power, dB", median - clean_by_power_db, at_most=0.3)
    if kind == "soundings":
        figure("  silent, and losing over 1 dB", np.sum((errors > 1) & ~warned), at_most=most_unnoticed)
    if defect == bad.CLEAN:
        more = 100 * (taken.mean() / UNCHECKED_READINGS[kind, has_phase] - 1)
        figure("  more readings than with no checks, %", more, at_most=15)
        if kind == "soundings":
            figure("  share that warn", warned.mean(), at_most=0.02)
    return causes[refused].tolist(), median


parts, table, clean_by_power_db = sys.argv[2:], {}, 0.0
for kind, work, count in (("soundings", sounding, size(40)), ("sweeps", sweep, max(size(40) // 4, 1))):
    if {"soundings", "sweeps"} & set(parts) and kind not in parts:
        continue
    for defect in [each for each in DEFECTS if each in parts] or DEFECTS:
        for has_phase in (True,) if defect == bad.UNLOCKED else (True, False):
            trials = Parallel(n_jobs=-1)(
                delayed(work)(defect, has_phase, seed) for seed in range(1, 1 + count)
            )
            causes, median = judge(kind, defect, has_phase, trials, clean_by_power_db)
            table.setdefault(defect, Counter()).update(causes)
            if defect == bad.CLEAN:
                clean_by_power_db = median
print("\nThe true cause, and what each refusal named first:")
for defect, counts in table.items():
    print(
        f"  {defect:16}", ", ".join(f"{name.lower()} {count}" for name, count in counts.most_common()) or "-"
    )
right = sum(table[defect][cause.name] for defect, cause in TO_BLAME.items() if defect in table)
figure(
    "share of refusals with the right cause first",
    right / max(sum(each.total() for each in table.values()), 1),
    at_least=0.9,
)
finish()
