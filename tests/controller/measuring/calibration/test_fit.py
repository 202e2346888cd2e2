"""Plant a known curve, fit it from a table, and require the truth back."""

import json

import numpy as np
import pytest

from controller.measuring.calibration.stored import Calibration
from tests.support.paths import DATA
from tests.support.rigs import options

CURVES = {
    "cubic": lambda x: x**3,
    "s-shaped": lambda x: x * x * (3 - 2 * x),
    "logistic": lambda x: (np.tanh(4 * (x - 0.5)) / np.tanh(2) + 1) / 2,
    "dead zone": lambda x: np.clip((x - 0.27) / 0.73, 0, 1),
}
X = np.linspace(0, 1, 21)


def write_table(path, readings, with_phase=True, x=X):
    lines = ["slot,position,magnitude_db" + ",phase_deg" * with_phase]
    for slot, values in enumerate(readings, 1):
        for share, value in zip(x, values, strict=True):
            phase = f",{np.angle(value, deg=True)}" * with_phase
            lines.append(f"{slot},{1000 + 1000 * share:.0f},{20 * np.log10(abs(value))}{phase}")
    path.write_text("\n".join(lines))
    return path


def worst_error(slot, curve):
    return max(abs(curve((at - 1000) / 1000) - float(wanted)) for wanted, at in slot["position_at"].items())


@pytest.mark.parametrize("with_phase", [False, True])
@pytest.mark.parametrize("name", CURVES)
def test_planted_curves_come_back_within_2_percent(lcxctl, tmp_path, name, with_phase):
    rng, a = np.random.default_rng(0), CURVES[name](X)
    gains, baseline = 1e-3 * np.exp(2j * np.pi * rng.random((8, 1))), 3e-4j if with_phase else 1e-6
    readings = baseline + gains * a * np.exp(0.7j * a) * (1 + 0.01 * rng.normal(size=(8, len(X))))
    slots = lcxctl("calibrate", "fit", write_table(tmp_path / "t.csv", readings, with_phase), "--json").json[
        "slots"
    ]
    assert [slot["status"] for slot in slots] == ["good"] * 8
    assert max(worst_error(slot, CURVES[name]) for slot in slots) < 0.02
    assert slots[0]["phase_shift_deg"] == (pytest.approx(40, abs=3) if with_phase else None)
    assert 0 < slots[0]["check_error"] < 0.04


def test_five_points_on_a_steep_curve_are_neither_noise_nor_verified(lcxctl, tmp_path):
    x = np.linspace(0, 1, 5)
    table = write_table(tmp_path / "t.csv", [1e-3 + curve(x) for curve in CURVES.values()], False, x)
    assert {slot["status"] for slot in lcxctl("calibrate", "fit", table, "--json").json["slots"]} == {
        "unverified"
    }


@pytest.mark.parametrize("with_phase", [False, True])
def test_bad_slots_are_named_and_never_good(lcxctl, tmp_path, with_phase):
    rng = np.random.default_rng(1)
    shapes = [X**2] * 4 + [0.6 + 0 * X, (1 - X) ** 2, np.sin(0.8 * np.pi * X), 0.002 * X]
    readings = np.array(shapes) + 0.002 * (rng.normal(size=(8, len(X), 2)) @ [1, 1j])
    table = write_table(tmp_path / "t.csv", readings, with_phase)
    slots = lcxctl("calibrate", "fit", table, "--json").json["slots"]
    assert [slot["status"] for slot in slots] == ["good"] * 4 + ["stuck", "reversed", "non-monotone", "weak"]
    assert slots[4]["position_at"]["0.5"] is None
    assert worst_error(slots[5], lambda x: (1 - x) ** 2) < 0.02
    assert slots[6]["usable_range"][1] < 1650
    assert slots[7]["borrowed"] and worst_error(slots[7], np.square) < 0.02
    assert "Slot 6: reversed" in lcxctl("calibrate", "fit", table).out


def test_backlash_from_a_table_with_directions(lcxctl, tmp_path):
    rows = [
        f"1,{1000 + 1000 * x:.0f},{word},{np.clip(x - way * 0.1, 0.1, 0.9) ** 2},0"
        for way, word in ((1, "up"), (-1, "Down"))
        for x in X
    ]
    (tmp_path / "t.csv").write_text("\n".join(["slot,position,direction,re,im", *rows]))
    assert lcxctl("calibrate", "fit", "t.csv", "--json").json["slots"][0]["backlash"] == pytest.approx(
        200, abs=4
    )
    (tmp_path / "t.csv").write_text("\n".join(["slot,position,way,re,im", *rows]))
    assert "row 23: slot 1, position 1000 repeats row 2" in lcxctl("calibrate", "fit", "t.csv").err


@pytest.mark.renders
def test_a_table_that_lists_files(lcxctl, tmp_path):
    (tmp_path / "lab" / "замер").mkdir(parents=True)
    rows = ["slot;position;file"]
    for n, x in enumerate(X[::2]):
        (tmp_path / "lab" / "замер" / f"{n}.s2p").write_text(
            f"# GHz S RI R 50\n3.5 0 0 0.01 {x**3 / 10} 0 0 0 0"
        )
        rows.append(f"1;{1000 + 100 * n};замер\\{n}.s2p")
    (tmp_path / "lab" / "t.csv").write_text("\n".join(rows), encoding="cp1251")
    result = lcxctl("calibrate", "fit", "lab/t.csv", "--out", "c.json", "--json").json
    assert worst_error(result["slots"][0], CURVES["cubic"]) < 0.005
    assert (tmp_path / "c.png").read_bytes().startswith(b"\x89PNG")
    assert "t.csv, row 2: " in lcxctl("calibrate", "fit", "lab/t.csv", "--frequency-hz", 1e9).err


def test_the_frozen_version_1_file_opens_whole(lcxctl):
    path = DATA / "calibration-v1.json"
    read = Calibration.read(path).model_dump(exclude={"actuators": {"__all__": {"other_findings"}}})
    assert read == json.loads(path.read_text()) | {"timings": []}
    settings = options(clock="virtual", cable__slots=6, calibration__file=path)
    assert "calibrated" in lcxctl("run", "--frames", 1, "--json", *settings).json["curves_source"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 5', "newer lcxctl"),
        ("[0.0,", "[0.9,", "actuators.0"),
        ("]}\n", "", "not a usable"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(lcxctl, tmp_path, old, new, message):
    (tmp_path / "c.json").write_text((DATA / "calibration-v1.json").read_text().replace(old, new))
    outcome = lcxctl("run", "--frames", 1, *options(calibration__file="c.json"))
    assert outcome.code == 2 and message in outcome.err


def test_without_phase_a_high_baseline_is_not_passed_as_good(lcxctl, tmp_path):
    table = write_table(tmp_path / "t.csv", [baseline * 1j + X for baseline in (0.01, 0.15, 0.5)], False)
    slots = lcxctl("calibrate", "fit", table, "--json").json["slots"]
    assert [slot["status"] for slot in slots] == ["good", "unverified", "weak"]


@pytest.mark.parametrize("positions", [3, 5, 9])
def test_pure_noise_is_never_good(lcxctl, tmp_path, positions):
    noise = np.random.default_rng(0).normal(size=(30, positions, 2)) @ [1, 1j]
    table = write_table(tmp_path / "t.csv", noise, x=np.linspace(0, 1, positions))
    assert "good" not in {
        slot["status"] for slot in lcxctl("calibrate", "fit", table, "--json").json["slots"]
    }
