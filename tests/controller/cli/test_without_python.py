"""Setting many slots, reading, and holding a codebook, from the command line."""

import numpy as np
import pytest
import scipy.io

from controller.files.readings import read_readings
from tests.support.rigs import options, parts

SMALL = {"cable__slots": 4, "room__length_m": 4, "room__width_m": 4, "emulator__ideal": True}


def test_many_slots_are_set_and_then_read_through_an_analyser(lcxctl, lcx_rig, tmp_path):
    served = lcx_rig.serve("--scpi", "pna", *options(**SMALL))
    rig = options(
        **SMALL, boards__1__port=served.endpoint, receivers=[{"kind": "pna", "resource": served.receivers[0]}]
    )
    (tmp_path / "t.csv").write_text("Slot;Aperture\n4;0,75\n1;0\n")
    np.save(tmp_path / "a.npy", [1, 0.5, 0.25, 0])
    for words, positions in (
        (["--slot", 1, "--slot", 2, "--aperture", 0.5], [1500, 1500, 1000, 1000]),
        (["--slot", "2-3", "--position", 1200, "--slot", 1, "--position", 1900], [1900, 1200, 1200, 1000]),
        (["--file", "t.csv"], [1000, 1200, 1200, 1750]),
        (["--file", "a.npy"], [2000, 1500, 1250, 1000]),
    ):
        assert lcxctl("move", *words, *rig).code == 0 and served.moves()[-1]["positions"] == positions
    readings = lcxctl("read", "--count", 2, "--json", *rig).json["readings"]
    expected = parts(**SMALL).loaded.channels[0] @ [1, 0.5, 0.25, 0]
    assert [complex(each["re"], each["im"]) for each in readings] == pytest.approx([expected] * 2, abs=3e-7)


@pytest.mark.parametrize(
    "words",
    [
        [],
        ["--slot", 5],
        ["--slot", "1-3", "--aperture", 1, "--aperture", 0],
        ["--slot", 1, "--slot", 1, "--aperture", 1, "--aperture", 0],
        ["--slot", 1, "--aperture", "nan"],
        ["--slot", 1, "--file", "t.csv"],
    ],
)
def test_an_unclear_move_is_refused(lcxctl, words):
    assert lcxctl("move", *words, *options(**SMALL)).code == 2


@pytest.mark.parametrize("saved", ["r.csv", "r.mat", "r.npz"])
def test_a_codebook_is_held_in_order_and_its_readings_fit_later(lcxctl, tmp_path, saved):
    codebook = np.random.default_rng(0).integers(0, 5, (12, 4)) / 4
    scipy.io.savemat(tmp_path / "book.mat", {"W": codebook.T, "f": 3.5e9})
    assert lcxctl("sound", "--patterns", "book.mat", "--save-readings", saved, *options(**SMALL)).code == 0
    patterns, values = read_readings(tmp_path / saved, 20)[3]
    channels = parts(**SMALL).loaded.channels
    np.testing.assert_allclose(values, codebook @ channels[2], atol=3e-7)
    assert patterns.tolist() == codebook.tolist()
    assert lcxctl("sound", "--readings", saved, "--out", "h.mat").code == 0
    assert lcxctl("sound", "--patterns", "book.mat", "--out", "h.npy", *options(**SMALL)).code == 0
    for found in (scipy.io.loadmat(tmp_path / "h.mat")["channels"], np.load(tmp_path / "h.npy")):
        np.testing.assert_allclose(found, channels, atol=5e-7)


def test_readings_are_kept_when_there_are_too_few_to_fit(lcxctl, tmp_path):
    (tmp_path / "book.txt").write_text("1 0 0 1\n0 1 0 0.5\n")
    outcome = lcxctl(
        "sound", "--patterns", "book.txt", "--save-readings", "r.csv", "--out", "h.csv", *options(**SMALL)
    )
    assert outcome.code == 2 and len(read_readings(tmp_path / "r.csv", 20)[1][1]) == 2


def test_a_calibration_by_power_claims_no_phase_and_its_progress_never_stands_still(lcxctl, monkeypatch):
    counts = []
    monkeypatch.setattr(
        "controller.cli.progress._ProgressLines.__call__", lambda self, done, total: counts.append(done)
    )
    rig = options(cable__slots=6, calibration__steps=4, emulator__receiver__power_only=True)
    slots = lcxctl("calibrate", "sweep", "--out", "c.json", "--json", *rig).json["slots"]
    assert {slot["phase_shift_deg"] for slot in slots} == {None}
    assert counts == sorted(counts) and counts.count(counts[0]) == 1
