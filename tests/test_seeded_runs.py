"""Seeded runs give the figures that they gave, so that no result changes unless someone means it to.

These notice a change, and do not show that a figure is right. After a change that is meant, check the new
figures against the benchmarks, and store them with `python -m tests.test_seeded_runs`.
"""

import json

import pytest

from controller.testing import EmulatedRig
from tests.support.paths import DATA, ROOT

PINNED = DATA / "seeded-runs.json"
SMALL = {"cable.slots": 12, "room.length_m": 12, "room.width_m": 6}
IDEAL = SMALL | {"emulator.ideal": True}
RESEAT = {"sounding.on_drop_db": 1.5, "emulator.people": [{"user": 2, "kind": "reseat", "at_s": 2.3}]}
WALK = {"sounding.on_drop_db": 1.5, "emulator.people": [{"user": 1, "kind": "walk", "speed_m_per_s": 1}]}
CALIBRATED = {"cable.slots": 6, "room.length_m": 6, "calibration.file": DATA / "calibration-v1.json"}
TROUBLE = {
    "boards": [{"driver": "dynamixel"}, {"driver": "maestro"}],
    "schedule.mode": "dynamic",
    "actuators.max_starts": 5,
    "emulator.faults": [
        {"kind": "slow", "actuator": 3, "at_s": 1.5, "factor": 2.5},
        {"kind": "jam", "actuator": 5, "at_s": 3},
        {"kind": "vanish", "board": 2, "at_s": 5, "for_s": 3},
    ],
}
BY_ACTUATOR = ("travel", "moves", "reversals")
RUNS = {
    "emulated.toml": (2, {}),
    "grouped.toml": (2, {}),
    "realistic.toml": (2, {"schedule.glide": True, "schedule.dwell_ms": 1000}),
    "walkers.toml": (6, {}),
    "faults.toml": (10, {}),
    "gliding": (2, IDEAL | {"schedule.glide": True, "schedule.dwell_ms": 150, "actuators.max_starts": 4}),
    "shares": (1, IDEAL | {"user.1.share": 2, "user.3.min_rate": 2, "room.background_db": 0}),
    "crowded": (1, IDEAL | {"room.users": 7, "schedule.mode": "static", "schedule.min_rate": 1.1}),
    "binary": (1, IDEAL | {"schedule.binary": True, "radio.bandwidth_hz": 1e7}),
    "calibrated": (2, CALIBRATED | {"schedule.glide": True, "sounding.at_start": True}),
    "calibrated, dynamic": (1, CALIBRATED | {"schedule.mode": "dynamic", "room.background_db": -10}),
    "a servo bus in trouble": (5, IDEAL | TROUBLE),
    "reseat": (7, IDEAL | RESEAT | {"cable.slots": 24, "room.length_m": 24}),
    "reseat, by power": (7, IDEAL | RESEAT | {"emulator.receiver.power_only": True}),
    "a walker with no tag": (6, IDEAL | WALK | {"schedule.glide": True}),
}


def figures(name):
    frames, settings = RUNS[name]
    outcome = EmulatedRig(None).run(frames, ROOT / "configs" / name if "." in name else None, settings)
    plans = [event for event in outcome.events if event["type"] == "plan"]
    found = dict(numbers_in(outcome.summary))
    found["plans"] = len(plans)
    for key in ("rates", "guards_ms", "feed_gains"):
        found[f"sum of {key}"] = sum(sum(plan[key]) for plan in plans)
    return found


def numbers_in(value, name=""):
    if isinstance(value, dict):
        for key, item in value.items():
            yield from numbers_in(sum(item) if key in BY_ACTUATOR else item, f"{name} {key}".strip())
    elif isinstance(value, list):
        yield from numbers_in(dict(enumerate(value, 1)), name)
    elif isinstance(value, int | float):
        yield name, value


@pytest.mark.parametrize("name", RUNS)
def test_a_seeded_run_gives_its_pinned_figures(name):
    assert figures(name) == pytest.approx(json.loads(PINNED.read_text())[name], rel=1e-6, abs=1e-9)


if __name__ == "__main__":
    rounded = {name: {key: float(f"{x:.9g}") for key, x in figures(name).items()} for name in RUNS}
    PINNED.write_text(
        "{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in rounded.items()) + "\n}\n"
    )
