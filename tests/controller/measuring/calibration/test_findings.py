"""No finding about a slot hides another."""

import json

import numpy as np
import pytest

from controller import open_rig
from controller.measuring.calibration.fitting import Sweep
from controller.measuring.calibration.stored import Calibration, Curve
from controller.measuring.calibration.verdicts import judge
from tests.support.rigs import parts

X = np.linspace(0, 1, 21)
GOOD, PEAKED = X**2, np.sin(0.8 * np.pi * X)
STEPPED = np.where(X < 0.5, 0.4 * X, 0.6 + 0.4 * X)
NOISE = 0.01 * np.random.default_rng(0).normal(size=2 * len(X)).view(complex)


def disturbed(curve):
    """It still rises, but in a step that no smooth curve predicts."""
    return np.where((X > 0.05) & (X < 0.3), curve[6], curve)


def fit(lcxctl, tmp_path, last, *more):
    """Three good slots, and a fourth with these readings."""
    rows = [
        f"{slot},{1000 + 1000 * x:.0f},{value + 1e-3},0"
        for slot, values in enumerate([GOOD, GOOD, GOOD, last], 1)
        for x, value in zip(X, values, strict=True)
    ]
    (tmp_path / "t.csv").write_text("\n".join(["slot,position,re,im", *rows]))
    return lcxctl("calibrate", "fit", "t.csv", *more)


@pytest.fixture(autouse=True)
def _no_plots(monkeypatch):
    monkeypatch.setattr("controller.measuring.calibration.plot.calibration_png", lambda curves: b"")


@pytest.mark.parametrize(
    ("readings", "findings", "replaces"),
    [
        (GOOD[::-1], ["reversed"], True),
        (PEAKED, ["non-monotone"], True),
        (PEAKED[::-1], ["non-monotone", "reversed"], True),
        (STEPPED[::-1], ["unverified", "reversed"], False),
        (disturbed(PEAKED), ["non-monotone", "unverified"], False),
        (disturbed(PEAKED)[::-1], ["non-monotone", "unverified", "reversed"], False),
    ],
)
def test_a_defect_replaces_a_good_curve_only_if_its_own_curve_bears_checking(
    lcxctl, tmp_path, readings, findings, replaces
):
    assert fit(lcxctl, tmp_path, GOOD, "--out", "c.json").code == 0
    good = (tmp_path / "c.json").read_text()
    outcome = fit(lcxctl, tmp_path, readings, "--out", "c.json", "--json")
    assert (outcome.code == 0) == ((tmp_path / "c.json").read_text() != good) == replaces
    slots = json.loads(outcome.out)["slots"]
    assert (slots[3]["status"], slots[3]["findings"], slots[0]["findings"]) == (findings[0], findings, [])


def test_every_finding_is_shown_stored_and_warned_of(lcxctl, tmp_path, caplog):
    shown = fit(lcxctl, tmp_path, disturbed(PEAKED)[::-1], "--out", "c.json").out
    assert "non-monotone, unverified, reversed" in shown
    assert all(f"Slot 4: {each}" in shown for each in ("non-monotone", "unverified", "reversed"))
    with open_rig(settings={"cable.slots": 4, "calibration.file": tmp_path / "c.json"}) as rig:
        assert rig.shut_positions.tolist() == [1000, 1000, 1000, 2000]
    assert all(f"actuator 4: {each}" in caplog.text for each in ("non-monotone", "unverified", "mounted"))


def test_one_finding_each_needs_no_later_version(lcxctl, tmp_path):
    fit(lcxctl, tmp_path, GOOD[::-1], "--out", "c.json")
    assert Calibration.read(tmp_path / "c.json").version == 1
    assert "findings" not in (tmp_path / "c.json").read_text()


def sweep(actuator, changes, baseline=0j, **more):
    held_out = np.zeros(len(X), bool)
    return Sweep(actuator, 1000, 2000, 1000 + 1000 * X, 0 * X, changes + 0j, baseline, True, held_out, **more)


@pytest.mark.parametrize(
    ("changes", "more", "finding"),
    [
        (NOISE, {}, "weak"),
        (GOOD, {"stuck_at": 1500}, "stuck"),
        (GOOD, {"baseline_jump": 0.5}, "unverified"),
        (np.sin(np.pi * X), {}, "leaky"),
    ],
)
def test_a_shutter_known_to_be_reversed_stays_so_when_it_gives_no_curve(changes, more, finding):
    (curve,) = judge([sweep(1, changes, backwards=True, **more)])
    assert (curve.status, curve.findings) == (finding, {finding, "reversed"})


def test_a_reversed_shutter_among_leaky_ones_is_parked_at_its_true_shut_end():
    changes = [X**4 * 1j**number for number in range(7)] + [(1 - X) ** 4 - 1]
    sweeps = [sweep(number, each, baseline=20) for number, each in enumerate(changes, 1)]
    curves = judge(sweeps, common_baseline=True)
    assert [curve.positions[0] for curve in curves] == [1000] * 7 + [2000]
    assert [curve.findings for curve in curves] == [{"leaky"}] * 7 + [{"leaky", "reversed"}]


def test_a_failed_check_does_not_hide_a_fit_too_poor_to_use():
    curve = judge([sweep(1, GOOD), sweep(2, X * (-1) ** np.arange(len(X)))])[1]
    assert curve.findings == {"weak", "unverified"} and curve.borrowed


def test_a_reversed_shutter_lends_its_curve_as_a_good_one_does():
    weak = judge([sweep(1, GOOD, backwards=True), sweep(2, NOISE)])[1]
    assert weak.borrowed and weak.position_at(0.25) == pytest.approx(1500, abs=10)


def test_a_curve_that_is_borrowed_is_not_also_said_to_be_used(tmp_path):
    ends = {"positions": [1000, 2000], "amplitudes": [0, 1], "phases_deg": [0, 0]}
    curves = [
        Curve(actuator=1, status="weak", other_findings=("unverified",), borrowed=True, **ends),
        Curve(actuator=2, status="unverified", borrowed=True, **ends),
        Curve(actuator=3, status="unverified", residual=0.01, **ends),
    ]
    (tmp_path / "c.json").write_text(Calibration(rig=None, actuators=curves).as_json())
    warnings = "\n".join(parts(cable__slots=3, calibration__file=tmp_path / "c.json").loaded.warnings)
    assert "actuator 3: unverified, and used all the same" in warnings
    assert "actuators 1, 2: unverified, and its own curve is not used" in warnings
    assert "actuator 1: too weak to measure" in warnings and "which end is shut is unchecked" in warnings
