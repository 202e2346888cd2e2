"""`realistic.py [ROOMS]`: configs/realistic.toml, timed, calibrated and sounded afresh in each room."""

import tempfile
import time
from pathlib import Path

import numpy as np
from common import figure, finish, none_of, quietly, served_dwells, size
from joblib import Parallel, delayed
from truth import snr_db, told_the_truth, two_frames

from controller.control.assembly import LoadedConfig
from controller.errors import InputError
from controller.planning.planner import make_plan
from controller.planning.problem import Problem

CONFIG = Path(__file__).parents[1] / "configs" / "realistic.toml"
ROOMS = range(1, 1 + size(20))
MODES, DWELLS_MS = ("auto", "static", "dynamic"), (200, 500, 2000)


def room(seed: int) -> dict:
    def loaded(mode: str, *more: str) -> LoadedConfig:
        return LoadedConfig.load(CONFIG, [f"seed={seed}", "clock=virtual", f"schedule.mode={mode}", *more])

    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "c.json")
        for command in ("timing", "sweep"):
            quietly("calibrate", command, CONFIG, "--out", file, "--set", f"seed={seed}")
        sounded = quietly("sound", CONFIG, "--out", Path(folder, "h.csv"), "--set", f"seed={seed}")
        calibration, sound = f"calibration.file={file}", "sounding.at_start=true"
        runs = {}
        for mode in MODES:
            for dwell_ms in DWELLS_MS:
                try:
                    runs[mode, dwell_ms] = two_frames(
                        loaded(mode, calibration, sound, f"schedule.dwell_ms={dwell_ms}")
                    )
                except InputError as error:
                    if mode != "dynamic" or "is too short" not in str(error):
                        raise
                    runs[mode, dwell_ms] = None
        for dwell_ms in DWELLS_MS:
            runs["gliding", dwell_ms] = two_frames(
                loaded("auto", calibration, sound, f"schedule.dwell_ms={dwell_ms}", "schedule.glide=true")
            )
        runs["auto", "40 dBm of feed"] = two_frames(
            loaded("auto", calibration, sound, "radio.max_feed_dbm=40")
        )
        glide, fixed = "schedule.glide=true", (calibration, sound, "radio.feed=fixed")
        runs["static", "a fixed feed"] = two_frames(loaded("static", *fixed))
        runs["gliding", "a fixed feed"] = two_frames(loaded("auto", *fixed, glide))
        runs["gliding", "a capped feed"] = two_frames(loaded("auto", *fixed, glide, "schedule.most_open=1"))
        best_db = snr_db(two_frames(told_the_truth(loaded("dynamic", calibration, "schedule.dwell_ms=2000"))))
        losses = {
            "measured": best_db - snr_db(runs["dynamic", 2000]),
            "uncalibrated": best_db - snr_db(two_frames(loaded("dynamic", sound, "schedule.dwell_ms=2000"))),
        }
        timed = loaded("auto", calibration)
    began = time.process_time()
    make_plan(
        Problem((1, 2, 3, 4), timed.channels, timed.actuators, timed.config.schedule, timed.config.radio)
    )
    plan_ms = 1e3 * (time.process_time() - began)
    return {"runs": runs, "losses": losses, "residual_db": sounded["residual_db"], "plan_ms": plan_ms}


rooms = Parallel(n_jobs=-1)(delayed(room)(seed) for seed in ROOMS)
goodput = {
    key: np.array([(each["runs"][key] or {"goodput": 0})["goodput"] for each in rooms])
    for key in rooms[0]["runs"]
}
for mode in ("gliding", *MODES):
    print(f"{mode:8}", *(f"{dwell} ms: {goodput[mode, dwell].mean():.2f} " for dwell in DWELLS_MS))
all_open = np.mean([each["runs"]["auto", 500]["all_open_goodput"] for each in rooms])
figure("all open", all_open)
glided = [each["runs"]["gliding", 500] for each in rooms]
figure("  counting users in outage", np.mean([each["all_open_sum_rate"] for each in glided]))
figure("  fed, dBm", np.mean([each["all_open_feed_dbm"] for each in glided]))
figure("  at the same feed as gliding", np.mean([each["all_open_same_feed_sum_rate"] for each in glided]))
figure("  which is, dBm", np.mean([user["feed_dbm"] for each in glided for user in each["over_all_open"]]))
fixed = [each["runs"]["gliding", "a fixed feed"] for each in rooms]
figure("with a fixed feed of 20 dBm: all open", np.mean([each["all_open_sum_rate"] for each in fixed]))
for mode in ("static", "gliding"):
    figure(f"  {mode}", goodput[mode, "a fixed feed"].mean())
capped = goodput["gliding", "a capped feed"].mean() / goodput["gliding", 500].mean()
figure("  gliding within one open slot's power, over a tracking feed", capped)
figure("auto at 500 ms over all open", goodput["auto", 500].mean() / all_open, at_least=1.5)
for dwell, least in ((500, None), (2000, 1.05)):
    ratio = goodput["auto", dwell].mean() / goodput["static", dwell].mean()
    figure(f"auto over static at {dwell} ms", ratio, at_least=least)
figure(
    "gliding over auto at 500 ms", goodput["gliding", 500].mean() / goodput["auto", 500].mean(), at_least=1.08
)
below = sum(np.sum(goodput["gliding", dwell] < goodput["auto", dwell] - 1e-9) for dwell in DWELLS_MS)
figure("runs in which gliding is below auto", below, at_most=0)
medians_db = {}
for name in rooms[0]["losses"]:
    losses_db = [each["losses"][name] for each in rooms]
    medians_db[name] = np.median(losses_db)
    print(f"{name}: loss of SNR {medians_db[name]:.2f} dB in the median room, {max(losses_db):.2f} at worst")
figure("calibrating saves, dB", medians_db["uncalibrated"] - medians_db["measured"], at_least=0.3)
figure("held-out error of a sounding, median, dB", np.median([each["residual_db"] for each in rooms]))
figure("one auto plan, median, ms", np.median([each["plan_ms"] for each in rooms]))
runs = [run for each in rooms for run in each["runs"].values() if run]
none_of("missed dwells", sum(run["missed_dwells"] for run in runs), sum(run["dwells"] for run in runs))
for key in ("disturbed_grants", "over_radiated_grants"):
    none_of(key.replace("_", " "), sum(run[key] for run in runs), sum(map(served_dwells, runs)))
figure(
    f"short pieces, of {sum(run['moving_pieces'] for run in runs)}", sum(run["short_pieces"] for run in runs)
)
finish()
