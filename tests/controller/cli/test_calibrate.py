import json

import numpy as np
import pytest

from controller.errors import RigError
from controller.hardware.boards.native import NativeBoard
from controller.hardware.receivers.receiver import InProcessReceiver
from controller.measuring.calibration import sweeping
from controller.measuring.calibration.references import references
from tests.support.rigs import Recording, options, parts

SMALL = {"cable__slots": 10, "room__length_m": 10, "room__width_m": 4, "room__users": 2}


def sweep(lcxctl, *more, **settings):
    return lcxctl("calibrate", "sweep", "--out", "c.json", "--json", *more, *options(**SMALL, **settings))


def test_a_sweep_finds_the_emulators_curves_phase_and_backlash(lcxctl):
    drifting = {"drift_db_per_min": 0.2, "drift_deg_per_min": 5}
    slots = sweep(lcxctl, emulator__receiver=drifting).json["slots"]
    truth = parts(**SMALL).emulator.devices[0].shutters
    assert {slot["status"] for slot in slots} == {"good"}
    for wanted in ("0.25", "0.5", "0.75"):
        reached = truth.response(np.array([slot["position_at"][wanted] for slot in slots]))
        np.testing.assert_allclose(np.abs(reached), float(wanted), atol=0.02)
    np.testing.assert_allclose([slot["backlash"] for slot in slots], truth.backlash, atol=4)
    shifts = -np.angle(truth.response(np.full(10, 1000.0), leakage=0.01), deg=True)
    np.testing.assert_allclose([slot["phase_shift_deg"] for slot in slots], shifts, atol=3)


@pytest.mark.parametrize("power_only", [False, True])
def test_measurements_alone_deliver_what_they_plan(lcxctl, power_only):
    sweep(lcxctl)
    common = {**SMALL, "schedule__mode": "dynamic"}
    measured = {"calibration__file": "c.json", "sounding__at_start": True}
    run = Recording(**common, **measured, emulator__receiver__power_only=power_only).run(2).summary
    assert run["goodput"] == pytest.approx(run["planned_goodput"], rel=0.005)
    # Dynamic mode aims at rates, whatever its guards cost.
    for ours, uncalibrated in zip(run["users"], Recording(**common).run(2).summary["users"], strict=True):
        assert ours["delivered_rate"] > uncalibrated["delivered_rate"]
    assert (run["channels_source"], run["curves_source"]) == (
        "sounded through the shutters",
        "calibrated, from c.json",
    )


def test_planted_defects_are_named_and_the_run_copes(lcxctl):
    defects = {"emulator__reversed": [4], "emulator__non_monotone": [7]}
    found = [slot["status"] for slot in sweep(lcxctl, **defects).json["slots"]]
    assert found == ["good"] * 3 + ["reversed", "good", "good", "non-monotone"] + ["good"] * 3
    run = Recording(**SMALL, **defects, calibration__file="c.json").run(1)
    assert run.moves[-1][3][3] == 2000  # Safe means shut, which for this one is the other end.
    assert len(run.parts.loaded.warnings) == 2


def test_an_interrupted_sweep_resumes_with_no_reading_lost(lcxctl, tmp_path, monkeypatch):
    taken, read, checking = [], InProcessReceiver.read_band, 18

    async def failing_once(self):
        taken.append(None)
        if len(taken) == 100:
            raise RigError("the probe fell off")
        return await read(self)

    monkeypatch.setattr(InProcessReceiver, "read_band", failing_once)
    assert sweep(lcxctl).code == 1 and not (tmp_path / "c.json").exists()
    assert sweep(lcxctl, calibration__steps=6).code == sweep(lcxctl, calibration__receiver=2).code == 2
    with (tmp_path / "c.json.partial").open("a") as file:
        file.write('{"actuator":4,"st')
    resumed = sweep(lcxctl)
    assert (
        f"resuming from {99 - checking} readings" in resumed.err
        and not (tmp_path / "c.json.partial").exists()
    )
    assert len(taken) == 300 + 2 * checking + 2  # The one that failed, and a fresh baseline.
    assert max(slot["residual"] for slot in resumed.json["slots"]) < 0.005


def test_chosen_slots_are_redone_into_the_file(lcxctl, tmp_path):
    (tmp_path / "far.csv").write_text(
        "user,slot,re,im\n" + "".join(f"1,{n},{1e-3 * (n != 3)},0\n" for n in range(1, 11))
    )
    before = sweep(lcxctl, "--channels", "far.csv").json["slots"]
    after = sweep(lcxctl, "--slots", "3").json["slots"]
    assert [(slot["status"], slot["borrowed"]) for slot in (before[2], after[2])] == [
        ("weak", True),
        ("good", False),
    ]
    assert before[:2] + before[3:] == after[:2] + after[3:]
    assert sweep(lcxctl, "--slots", "3", seed=2).code == sweep(lcxctl, "--slots", "11").code == 2


def test_run_warns_of_no_calibration_or_another_rigs(lcxctl):
    def warnings(**settings):
        return lcxctl("run", "--frames", 1, *options(**SMALL | settings, clock="virtual")).err

    sweep(lcxctl, "--slots", "1-10", calibration__steps=4)
    assert "no calibration" in warnings()
    assert warnings(calibration__file="c.json") == ""
    assert "another rig (it differs in name)" in warnings(calibration__file="c.json", seed=2)
    assert "is ignored" in warnings(calibration__file="c.json", cable__slots=12)


def test_a_sweep_through_the_real_instrument_code(lcxctl, lcx_rig, tmp_path):
    rig = options(
        cable__slots=2,
        room__length_m=2,
        actuators__stroke_ms=20,
        calibration__steps=6,
        emulator__curve="cubic",
        emulator__reversed=[2],
    )
    emulator = lcx_rig.serve("--scpi", "pna", *rig)
    receiver = {"kind": "pna", "resource": emulator.receivers[0]}
    live = options(boards__1__port=emulator.endpoint, receivers=[receiver])
    slots = lcxctl("calibrate", "sweep", "--out", "c.json", "--json", *rig, *live).json["slots"]
    assert [slot["position_at"]["0.5"] for slot in slots] == pytest.approx([1790, 1210], abs=12)
    assert json.loads((tmp_path / "c.json").read_text())["rig"]["sizes"] == [1, 1]
    assert emulator.moves()[-1]["commanded"] == [1000, 2000]  # Shut, even the one that is reversed.


def statuses(outcome, status):
    return [slot["slot"] for slot in outcome.json["slots"] if slot["status"] == status]


@pytest.mark.parametrize("backwards", [[2, 4, 6, 8, 10], [1, 2, 5, 9], list(range(1, 11))])
def test_many_reversed_shutters_are_all_named(lcxctl, backwards):
    assert (
        statuses(sweep(lcxctl, emulator__reversed=backwards, calibration__steps=6), "reversed") == backwards
    )


def test_a_reversed_shutter_stays_so_when_redone_until_it_is_put_right(lcxctl):
    sweep(lcxctl, emulator__reversed=[3, 7], calibration__steps=6)
    assert statuses(sweep(lcxctl, "--slots", "2-3", emulator__reversed=[3, 7]), "reversed") == [3, 7]
    assert statuses(sweep(lcxctl, "--slots", "3", emulator__reversed=[7]), "reversed") == [7]
    assert (
        parts(**SMALL, calibration__file="c.json", actuator={"7": {"reversed": True}}).loaded.warnings == ()
    )
    assert "frequency" in sweep(lcxctl, "--slots", "3", cable__frequency_hz=2.4e9).err


def test_large_backlash_is_not_taken_for_a_falling_curve(lcxctl):
    slots = sweep(lcxctl, emulator__backlash=0.15).json["slots"]
    truth = parts(**SMALL, emulator__backlash=0.15).emulator.devices[0].shutters
    assert {slot["status"] for slot in slots} == {"good"}
    np.testing.assert_allclose([slot["backlash"] for slot in slots], truth.backlash, atol=8)


def test_a_jam_that_nothing_reports_gives_no_curve_of_its_own(lcxctl):
    """It comes part of the way through the sweep, and a second sweep shows it for what it is."""
    jam = [{"kind": "jam", "actuator": 1, "at_s": 6.2}]
    first = json.loads(sweep(lcxctl, "--slots", "1", emulator={"feedback": False, "faults": jam}).out)[
        "slots"
    ][0]
    assert (first["status"], first["position_at"]["0.5"]) == ("stuck", None)


def test_a_power_meter_finds_the_curves_despite_leakage_even_if_interrupted(lcxctl):
    rig = {"emulator__leakage": 0.04, "emulator__reversed": [4], "emulator__receiver__power_only": True}
    assert sweep(lcxctl, **rig, emulator__faults=[{"kind": "vanish", "at_s": 14}]).code == 1
    resumed = sweep(lcxctl, **rig)
    assert (
        "resuming" in resumed.err
        and statuses(resumed, "reversed") == [4]
        and len(statuses(resumed, "good")) == 9
    )
    truth = parts(**SMALL, **rig).emulator.devices[0].shutters
    for wanted in ("0.25", "0.5", "0.75"):
        reached = truth.response(np.array([slot["position_at"][wanted] for slot in resumed.json["slots"]]))
        np.testing.assert_allclose(np.abs(reached), float(wanted), atol=0.035)


def test_a_sweep_that_is_cut_short_shuts_a_shutter_known_to_be_reversed(lcxctl, monkeypatch):
    rig = {"emulator__reversed": [3], "calibration__steps": 6}
    assert statuses(sweep(lcxctl, **rig), "reversed") == [3]
    assert statuses(sweep(lcxctl, **rig, calibration__file="c.json"), "reversed") == [3]
    released, release = [], NativeBoard.release

    async def fail(self):
        raise RigError("the probe fell off")

    monkeypatch.setattr(InProcessReceiver, "read_band", fail)
    monkeypatch.setattr(
        NativeBoard, "release", lambda self, goals: released.append(goals) or release(self, goals)
    )
    assert sweep(lcxctl, **rig, calibration__file="c.json").code == 1
    assert released[-1].tolist() == [1000, 1000, 2000, *[1000] * 7]
    assert "reversed" in lcxctl("safe", *options(**SMALL, clock="virtual", calibration__file="gone.json")).err


@pytest.mark.soak
def test_a_curve_that_a_reference_out_of_phase_has_bent_is_not_used(lcxctl, monkeypatch):
    """Three weak slots get their references as if the sounding by power had given them wrong phases."""

    def misled(gains, row):
        sounded = gains.copy()
        if row + 1 in (36, 44, 50):
            sounded[row] *= np.exp(2j)
        return references(sounded, row)

    monkeypatch.setattr(sweeping, "references", misled)
    rig = options(seed=239, emulator__receiver__power_only=True)
    slots = lcxctl("calibrate", "sweep", "--out", "c.json", "--json", *rig).json["slots"]
    assert all(slots[number - 1]["borrowed"] for number in (36, 44, 50))
    assert sum(slot["status"] == "good" for slot in slots) >= 45


@pytest.mark.soak
def test_a_calibration_by_power_alone_leaves_margin_enough_not_to_radiate_too_much(lcxctl):
    rig = options(seed=109, emulator__receiver__power_only=True, clock="virtual")
    assert lcxctl("calibrate", "sweep", "--out", "c.json", *rig).code == 0
    ran = lcxctl(
        "run", "--frames", 1, "--json", *rig, *options(calibration__file="c.json", sounding__at_start=True)
    )
    assert ran.json["over_radiated_grants"] == 0
