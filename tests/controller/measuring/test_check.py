"""`lcxctl check`, and the checks before a comparison, against the emulator's defects."""

import csv
from pathlib import Path

import numpy as np
import pytest

from controller import open_rig
from tests.support.paths import BENCH
from tests.support.rigs import options


def check(lcxctl, **receiver):
    settings = {f"emulator__receiver__{key}": value for key, value in receiver.items()}
    outcome = lcxctl("check", BENCH, "--json", *options(**settings))
    (found,) = outcome.json["receivers"]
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
    code, found = check(lcxctl, late_ms=600)
    assert code == 0 and found["report"]["discarded_readings"] > 0 and "come late" in found["notes"][0]


@pytest.mark.parametrize("sign", [1, -1])
def test_drift_is_reported_with_its_sign(lcxctl, sign):
    code, found = check(lcxctl, drift_deg_per_min=120 * sign, drift_db_per_min=-4 * sign)
    report = found["report"]
    assert code == 0 and sign * report["drift_deg"] > 10
    assert report["drift_db"] == pytest.approx(-report["drift_deg"] / 30, rel=0.4)


def test_a_passer_by_shadows_one_user_for_as_long_as_stated():
    fault = {"kind": "passer_by", "user": 2, "at_s": 10, "for_s": 2}
    with open_rig(settings={"emulator.ideal": True, "emulator.faults": [fault]}) as rig:
        rig.set(np.ones(50))
        levels_db = []
        for wait_s in (0, 10.5, 2):
            rig.wait(wait_s)
            levels_db.append([20 * np.log10(abs(rig.read(user))) for user in (1, 2)])
    (one_during, two_during), after = np.array(levels_db[1:]) - levels_db[0]
    assert -10 < two_during < -2 and np.abs([one_during, *after]).max() < 0.1


def test_a_comparison_on_good_channels_is_refused_by_a_receiver_that_clips(lcxctl):
    assert lcxctl("sound", BENCH, "--user", 1, "--out", "h.csv").code == 0
    compare = ("compare", BENCH, "--user", 1, "--channels", "h.csv", "--out", "gain.csv")
    refused = lcxctl(*compare, *options(emulator__receiver__clips_at_db=-50))
    assert refused.code == 1 and "saturates" in refused.err
    assert not Path("gain.csv").exists() or not list(
        csv.DictReader(Path("gain.csv").read_text().splitlines())
    )
