"""`lcxctl check`, and the checks before a comparison, against the emulator's defects."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

from controller import open_rig
from tests.support.paths import BENCH
from tests.support.rigs import options

LOADED = {
    "emulator__slot": "two_blades",
    "emulator__leakage": 0.01,
    "emulator__receiver__repeatability_db": -30,
}


def check(lcxctl, **receiver):
    settings = {f"emulator__receiver__{key}": value for key, value in receiver.items()}
    outcome = lcxctl("check", BENCH, "--json", *options(**settings))
    (found,) = json.loads(outcome.out)["receivers"]
    return outcome.code, found


def test_the_bench_passes_with_the_noise_that_it_was_given(lcxctl, tmp_path):
    code, found = check(lcxctl)
    assert code == 0 and not found["notes"] + found["problems"]
    assert 0.01 < found["noise"] < 0.06 and abs(found["report"]["loud_pattern_db"]) < 1
    assert not list(tmp_path.iterdir())
    assert "in proportion" in lcxctl("check", BENCH).out


@pytest.mark.parametrize(
    ("defect", "words"),
    [
        ({"clips_at_db": -50}, "saturates"),
        ({"compresses_at_db": -50}, "saturates"),
        ({"automatic_gain": 1}, "automatic gain"),
    ],
)
def test_a_receiver_that_bends_its_readings_is_a_problem(lcxctl, defect, words):
    code, found = check(lcxctl, **defect)
    assert code == 1 and found["report"] is None and words in found["problems"][0]


def test_an_unlocked_or_late_receiver_is_worked_around(lcxctl):
    code, found = check(lcxctl, unlocked=True)
    assert code == 0 and not found["report"]["has_steady_phase"] and "oscillator" in found["notes"][0]
    for late_ms in (300, 1000):
        code, found = check(lcxctl, late_ms=late_ms)
        assert code == 0 and found["report"]["discarded_readings"] > 0 and "come late" in found["notes"][0]


def test_a_tiny_rig_by_power_is_neither_blamed_nor_vouched_for(lcxctl):
    outcome = lcxctl("check", BENCH, *options(cable__slots=2, emulator__receiver__power_only=True))
    assert outcome.code == 0 and "can go unseen" in outcome.out and "in proportion" not in outcome.out


def test_a_comparison_warns_of_a_receiver_that_fails_its_check(lcxctl):
    assert lcxctl("sound", BENCH, "--user", 1, "--out", "h.csv").code == 0
    compare = ("compare", BENCH, "--user", 1, "--channels", "h.csv", "--out", "gain.csv")
    assert "the same twice" in lcxctl(*compare, *options(emulator__receiver__repeatability_db=-8)).err


@pytest.mark.parametrize("sign", [1, -1])
def test_drift_is_reported_with_its_sign(lcxctl, sign):
    code, found = check(lcxctl, drift_deg_per_min=120 * sign, drift_db_per_min=-4 * sign)
    report = found["report"]
    assert code == 0 and sign * report["drift_deg"] > 10
    assert 0 < -sign * report["drift_db"] < 1.4 * abs(report["drift_deg"]) / 30


@pytest.mark.parametrize("seed", [4, 5, 10])
def test_a_noisy_loaded_cable_is_neither_doubted_nor_read_twice(lcxctl, seed):
    rig = options(seed=seed, **LOADED)
    outcome = lcxctl("sound", "--out", "h.csv", "--json", *rig)
    assert outcome.json["readings"] <= 69 and "could be out" not in outcome.out + outcome.err


def test_a_passer_by_shadows_one_user_for_as_long_as_stated():
    fault = {"kind": "passer_by", "user": 2, "at_s": 2, "for_s": 2}
    settings = {"emulator.ideal": True, "emulator.faults": [fault], "actuators.stroke_ms": 500}
    with open_rig(settings=settings) as rig:
        levels_db = []
        for _ in range(6):  # Each round takes just over a second.
            rig.set_apertures(np.zeros(50))
            rig.set_apertures(np.ones(50))
            levels_db.append([20 * np.log10(abs(rig.read(user))) for user in (1, 2)])
    first, second = (np.array(levels_db) - levels_db[0]).T
    is_shadowed = (second > -10) & (second < -2)
    assert 1 <= is_shadowed.sum() <= 2 and np.abs([*first, *second[~is_shadowed]]).max() < 0.1


def test_a_comparison_on_good_channels_is_refused_by_a_receiver_that_clips(lcxctl):
    assert lcxctl("sound", BENCH, "--user", 1, "--out", "h.csv").code == 0
    compare = ("compare", BENCH, "--user", 1, "--channels", "h.csv", "--out", "gain.csv")
    refused = lcxctl(*compare, *options(emulator__receiver__clips_at_db=-50))
    assert refused.code == 1 and "saturates" in refused.err
    assert not Path("gain.csv").exists() or not list(
        csv.DictReader(Path("gain.csv").read_text().splitlines())
    )
