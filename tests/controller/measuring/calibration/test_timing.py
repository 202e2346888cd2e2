"""`lcxctl calibrate timing`, against servos that ramp and that differ from the config."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.devices import board_class
from controller.measuring.calibration.motion import covered
from controller.measuring.calibration.stored import Calibration
from controller.planning.actuators import ramped_s
from tests.support.guards import UNKIND_RIGS, guard_excess, unkind
from tests.support.paths import DATA, ROOT
from tests.support.rigs import Recording, options, parts

TINY = {"cable__slots": 4, "room__length_m": 4, "room__width_m": 4}
PAIR = {"cable__slots": 2, "room__length_m": 2, "room__width_m": 4}


def time(lcxctl, out="c.json", **settings):
    return lcxctl("calibrate", "timing", "--out", out, "--json", *options(**settings))


@given(st.floats(0.001, 1), st.floats(0.02, 1), st.floats(0.001, 0.5))
def test_the_fitted_path_is_that_of_a_shaft_stepped_through_time(distance, cruise_s, ramp_s):
    total_s = float(ramped_s(np.array(distance * cruise_s), ramp_s))
    times_s = np.linspace(0, total_s, 2001)
    speeds = np.minimum(np.minimum(times_s, total_s - times_s) / ramp_s, 1) / cruise_s
    stepped = np.append(0, np.cumsum((speeds[1:] + speeds[:-1]) / 2) * times_s[1])
    np.testing.assert_allclose(covered(times_s, np.array(distance), cruise_s, ramp_s), stepped, atol=1e-4)
    assert stepped[-1] == pytest.approx(distance, rel=1e-3)


@pytest.mark.parametrize("rig", UNKIND_RIGS)
def test_guards_fit_once_the_servos_are_timed(lcxctl, rig):
    settings = unkind(rig, **PAIR, room__users=3)
    untimed = Recording(**settings).run(2).summary
    assert untimed["disturbed_grants"] or untimed["faults"]
    result = time(lcxctl, **settings).json
    blind = "without" in rig or (rig != "native" and not board_class(rig).abilities.feedback)
    assert {each["method"] for each in result["actuators"]} == {"probe" if blind else "position"}
    assert all(each["half_ms"] > 0.55 * each["stroke_ms"] for each in result["actuators"])

    run = Recording(**settings, calibration__file="c.json").run(3)
    assert (run.summary["disturbed_grants"], run.summary["missed_dwells"], run.faults) == (0, 0, [])
    assert max(guard_excess(run)) < 0.15 and run.summary["timing_source"] == "measured, from c.json"


@pytest.mark.parametrize("feedback", [True, False])
def test_a_servo_three_times_as_slow_as_its_config_is_timed(lcxctl, feedback):
    result = time(lcxctl, **PAIR, emulator={"ideal": True, "stroke_ms": 300, "feedback": feedback}).json
    assert all(295 < each["stroke_ms"] < 335 for each in result["actuators"]) and not result["untimed"]


def test_a_power_meter_can_be_the_probe(lcxctl):
    rig = {**PAIR, "boards__1__driver": "maestro", "emulator": {"stroke_factors": [2, 2], "ramp_ms": 20}}
    result = time(lcxctl, **rig, emulator__receiver__power_only=True).json
    assert all(195 < each["stroke_ms"] < 225 for each in result["actuators"]) and not result["untimed"]


@pytest.mark.parametrize("driver", ["native", "dynamixel", "feetech"])
def test_a_shaft_that_rings_is_given_time_to_settle(lcxctl, driver):
    rig = {**PAIR, "emulator__settle_ms": 70, "schedule__mode": "dynamic", "boards__1__driver": driver}
    assert time(lcxctl, **rig).code == 0
    assert Recording(**rig, calibration__file="c.json").run(3).faults == []


@pytest.mark.parametrize("feedback", [True, False])
def test_a_jammed_servo_is_named_and_taken_for_the_slowest(lcxctl, feedback):
    rig = {**PAIR, "emulator__feedback": feedback, "emulator__stroke_ms": 200}
    result = time(lcxctl, **rig, emulator__faults=[{"kind": "jam", "actuator": 2}]).json
    loaded = parts(**rig, calibration__file="c.json").loaded
    assert result["untimed"] == [2] and any("no timing for actuator 2" in each for each in loaded.warnings)
    assert loaded.actuators.stroke_s[1] == loaded.actuators.stroke_s.max() > 0.18


def test_a_timing_that_does_worse_replaces_nothing(lcxctl, tmp_path):
    rig = {**PAIR, "emulator__feedback": False}
    assert time(lcxctl, **rig).code == 0
    good = (tmp_path / "c.json").read_text()
    worse = time(lcxctl, **rig, emulator__faults=[{"kind": "jam", "actuator": 2}])
    assert (worse.code, json.loads(worse.out)["files"]) == (1, ["c.rejected.json"])
    nothing = time(lcxctl, **rig, radio__noise_dbm=80)
    assert (nothing.code, json.loads(nothing.out)["files"]) == (1, [])
    assert (tmp_path / "c.json").read_text() == good


def test_timings_replace_another_rigs_timings_but_never_join_its_curves(lcxctl, tmp_path):
    assert time(lcxctl, **PAIR).code == 0
    assert time(lcxctl, **PAIR, actuators__max_position=1900).json["backups"]
    assert lcxctl("calibrate", "sweep", "--out", "curves.json", *options(**PAIR)).code == 0
    curves = (tmp_path / "curves.json").read_text()
    assert time(lcxctl, "curves.json", **PAIR, name="another").code == 2
    assert (tmp_path / "curves.json").read_text() == curves


@pytest.mark.parametrize("feedback", [True, False])
@pytest.mark.soak
def test_one_servo_twelve_times_as_slow_is_timed_and_spoils_no_other(lcxctl, feedback):
    slow = [{"kind": "slow", "actuator": 2, "factor": 12}]
    result = time(lcxctl, **PAIR, emulator={"ideal": True, "feedback": feedback, "faults": slow}).json
    strokes_ms = [each["stroke_ms"] for each in result["actuators"]]
    np.testing.assert_allclose(strokes_ms, [105, 1240], rtol=0.08)


@pytest.mark.soak
def test_a_servo_too_slow_to_time_is_not_passed_off_as_an_ordinary_one(lcxctl, tmp_path):
    slow = [{"kind": "slow", "actuator": 2, "factor": 150}]
    outcome = time(lcxctl, **PAIR, emulator={"ideal": True, "feedback": False, "faults": slow})
    assert outcome.code == 1 and "actuator 2 outlasted" in outcome.out and not (tmp_path / "c.json").exists()


@pytest.mark.parametrize(("driver", "every_s"), [("native", 1.37), ("maestro", 3.1)])
def test_a_host_that_stalls_does_not_inflate_the_times(lcxctl, driver, every_s):
    stalls = [{"kind": "stall", "at_s": 1, "for_s": 0.12, "every_s": every_s}]
    emulator = {"ideal": True, "feedback": False, "faults": stalls}
    result = time(lcxctl, **PAIR, boards__1__driver=driver, emulator=emulator).json
    np.testing.assert_allclose([each["stroke_ms"] for each in result["actuators"]], [105] * 2, rtol=0.1)


def test_a_host_too_busy_to_time_a_servo_is_named_and_nothing_is_stored(lcxctl, tmp_path):
    stalls = [{"kind": "stall", "at_s": 1, "for_s": 0.12, "every_s": 0.3}]
    outcome = time(lcxctl, **PAIR, emulator={"ideal": True, "feedback": False, "faults": stalls})
    assert outcome.code == 1 and "the computer stalled" in json.loads(outcome.out)["rejected"]
    assert not json.loads(outcome.out)["untimed"] and not (tmp_path / "c.json").exists()


def test_a_run_says_when_only_some_servos_were_timed(lcxctl):
    assert time(lcxctl, **PAIR).code == 0
    stored = json.loads(Path("c.json").read_text())
    Path("c.json").write_text(json.dumps(stored | {"timings": stored["timings"][:1]}))
    run = lcxctl("run", "--frames", 1, *options(**PAIR, calibration__file="c.json"))
    assert "measured for only 1 of 2" in run.out


def test_scan_tells_of_a_calibration_that_is_damaged_or_another_rigs(lcxctl, tmp_path):
    assert time(lcxctl, **PAIR, name="another").code == 0
    rig = options(**PAIR, calibration__file="c.json")
    assert "from another rig" in lcxctl("scan", *rig).err
    (tmp_path / "c.json").write_text("{")
    assert "not a usable calibration" in lcxctl("scan", *rig).err


@pytest.mark.parametrize("order", [("timing", "sweep"), ("sweep", "timing")])
def test_timings_and_curves_keep_each_other(lcxctl, tmp_path, order):
    stored = []
    for command in order:
        assert (
            lcxctl("calibrate", command, "--out", "c.json", *options(**TINY, emulator__reversed=[3])).code
            == 0
        )
        stored.append(Calibration.read(tmp_path / "c.json"))
    first, both = stored
    assert (first.version, both.version) == (2 if order[0] == "timing" else 1, 2)
    assert (len(both.actuators), len(both.timings)) == (4, 4)
    assert first.actuators == both.actuators or first.timings == both.timings


def test_a_sweep_does_not_take_an_untimed_slow_servo_for_backlash(lcxctl):
    rig = {**TINY, "emulator": {"feedback": False, "stroke_factors": [1.4, 1.4], "ramp_ms": 40}}
    slots = lcxctl("calibrate", "sweep", "--out", "c.json", "--json", *options(**rig)).json["slots"]
    truth = parts(**rig).emulator.devices[0].shutters.backlash
    np.testing.assert_allclose([slot["backlash"] for slot in slots], truth, atol=4)


def test_timing_without_feedback_or_a_probe_is_refused_before_any_move(lcxctl, lcx_rig):
    emulator = lcx_rig.serve("--device", "maestro", *options(**TINY))
    outcome = time(lcxctl, **TINY, boards=[{"driver": "maestro", "port": emulator.endpoint}])
    assert outcome.code == 2 and "[[receivers]]" in outcome.err
    assert all(move["positions"] == [4000] * 4 for move in emulator.moves())


def test_scan_and_run_say_when_stroke_times_are_assumed(lcxctl):
    rig = options(**PAIR, clock="virtual", emulator__stroke_ms=200)
    timed = [*rig, *options(calibration__file="c.json")]
    assert "assumed" in lcxctl("scan", *rig).out and "only assumed" in lcxctl("run", "--frames", 1, *rig).err
    assert lcxctl("calibrate", "timing", "--out", "c.json", *rig).code == 0
    assert "assumed" not in "".join(lcxctl("run", "--frames", 1, *timed)[1:]) + lcxctl("scan", *timed).out
    assert 195 < lcxctl("scan", "--json", *timed).json["shortest_dwell_ms"] < 230


def test_the_frozen_version_2_calibration_opens_whole(tmp_path):
    calibration = Calibration.read(DATA / "calibration-v2.json")
    assert calibration.as_json() == (DATA / "calibration-v2.json").read_text()
    loaded = parts(**TINY, calibration__file=DATA / "calibration-v2.json").loaded
    assert (loaded.is_timed, loaded.has_curves, loaded.warnings) == (True, True, ())


def test_the_realistic_rig_from_timing_to_a_run(lcxctl, tmp_path):
    shutil.copy(ROOT / "configs" / "realistic.toml", tmp_path / "rig.toml")
    small = {"cable__slots": 5, "room__length_m": 5, "room__users": 2}
    for command in ("timing", "sweep"):
        assert lcxctl("calibrate", command, "rig.toml", "--out", "c.json", *options(**small)).code == 0
    measured = {"calibration__file": tmp_path / "c.json", "sounding__at_start": True}
    for more in ({}, {"schedule__mode": "dynamic"}, {"radio__max_feed_dbm": 40}):
        summary = Recording(tmp_path / "rig.toml", **small, **measured, **more).run(2).summary
        assert (summary["disturbed_grants"], summary["over_radiated_grants"], summary["faults"]) == (0, 0, {})
        assert summary["goodput"] == pytest.approx(summary["planned_goodput"], rel=0.03)


def test_over_radiation_is_counted_and_shown(lcxctl):
    leaky = options(**TINY, clock="virtual", emulator={"curve": "linear", "leakage": 0.2})
    summary = lcxctl("run", "--frames", 2, "--json", *leaky).json
    assert summary["over_radiated_grants"] == 8 and 0.3 < summary["worst_over_radiation_db"] < 3
    assert "8 grants radiated too much" in lcxctl("run", "--frames", 2, *leaky).out


@pytest.mark.parametrize("more", [{}, {"radio__max_feed_dbm": 40}, {"schedule__mode": "dynamic"}])
def test_a_calibrated_rig_never_radiates_too_much(lcxctl, more):
    rig = {"cable__slots": 10, "room__length_m": 10, "calibration__steps": 6}
    assert lcxctl("calibrate", "sweep", "--out", "c.json", *options(**rig)).code == 0
    run, radiated = Recording(**rig, **more, calibration__file="c.json"), []

    def look(event):
        if event.type == "dwell":
            grant = next(each for each in run.grants if each.number == event.number)
            amplitudes = run.parts.emulator.amplitudes(grant.stop_s - 0.01)
            radiated.append(grant.feed_gain * np.sum(np.abs(amplitudes) ** 2))

    run.listen(look)
    run.run(2)
    assert 0.85 < min(radiated) <= max(radiated) <= 1


@pytest.mark.parametrize(("feedback", "noticed"), [({}, False), ({"emulator.feedback": True}, True)])
def test_a_rehearsal_has_only_what_the_hardware_has(lcx_rig, feedback, noticed):
    jam = {"emulator.faults": [{"kind": "jam", "actuator": n} for n in range(1, 9)], "cable.slots": 16}
    summary = lcx_rig.run(2, ROOT / "configs" / "serial.toml", jam | feedback).summary
    assert ("jam" in summary["faults"]) == noticed


def test_timings_in_another_drivers_counts_are_neither_used_nor_carried_over(lcxctl, tmp_path):
    assert time(lcxctl, **PAIR, boards__1__driver="maestro").code == 0
    assert not parts(**PAIR, calibration__file="c.json").loaded.is_timed
    outcome = lcxctl("calibrate", "sweep", "--out", "c.json", *options(**PAIR))
    assert outcome.code == 0 and "are left out" in outcome.err
    assert Calibration.read(tmp_path / "c.json").timings == []
