"""Harms to the power limit, the servos and the supply, as a user would meet them.

These use the public surface alone, so they can be run on a release too. tests/controller/api/test_closing.py
does the same for the ways out of a script.
"""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from controller import InputError, open_rig

CONFIGS = Path(__file__).parents[1] / "configs"
IDEAL = {"emulator.ideal": True, "schedule.mode": "dynamic"}
SMALL = IDEAL | {"cable.slots": 12, "room.length_m": 12, "room.width_m": 4}
BLIND = SMALL | {"emulator.feedback": False, "sounding.at_start": True}


def lcxctl(*arguments):
    command = [sys.executable, "-m", "controller", *arguments]
    return subprocess.run(command, check=True, capture_output=True, text=True)


def records(lcx_rig, frames, settings, kind="dwell", config=None):
    return [each for each in lcx_rig.run(frames, config, settings).events if each["type"] == kind]


def worst_excess_db(dwells):
    return max(each["over_radiation_db"] or 0 for each in dwells)


def jams(actuators, at_s):
    return {"emulator.faults": [{"kind": "jam", "actuator": each, "at_s": at_s} for each in actuators]}


def test_a_board_that_goes_with_its_shutters_open_does_not_make_the_rest_radiate_too_much(lcx_rig):
    faults = [{"kind": kind, "board": 1, "at_s": 3.3} for kind in ("restart", "vanish")]
    dwells = records(lcx_rig, 5, {"seed": 2, "boards": [{}, {}], "emulator.faults": faults})
    assert worst_excess_db(dwells[-4:]) == 0 and not dwells[-1]["missed"]


def test_a_watchdog_may_not_open_the_shutters_before_grants_could_be_withdrawn(lcx_rig):
    with pytest.raises(InputError, match=r"raise safety\.watchdog_ms"):
        lcx_rig.run(1, None, SMALL | {"safety.state": "open", "safety.watchdog_ms": 300})


@pytest.mark.parametrize("count", [1, 6])
def test_hobby_servos_that_stop_while_open_are_named_and_allowed_for(lcx_rig, count):
    calm = lcx_rig.run(2, None, BLIND).events
    plan, dwell = next(each for each in calm if each["type"] == "plan"), calm[-1]
    widest = np.argsort(plan["apertures"][plan["users"].index(dwell["user"])])[-count:] + 1
    outcome = lcx_rig.run(8, None, BLIND | jams(widest.tolist(), dwell["start_s"] + 0.3))
    assert worst_excess_db([each for each in outcome.events if each["type"] == "dwell"][-4:]) == 0
    assert outcome.summary["faults"]["jam"] == 1


def test_rounding_is_not_counted_as_radiating_too_much(lcx_rig):
    assert lcx_rig.run(2, CONFIGS / "grouped.toml").summary["over_radiated_grants"] == 0


def test_an_excess_is_seen_wherever_in_a_grant_it_falls(lcx_rig):
    """Slow shutters are still shutting as the grant begins, and are shut by its middle."""
    slow = [{"kind": "slow", "actuator": each, "factor": 2.2, "at_s": 0} for each in range(1, 13)]
    rig = SMALL | {"emulator.feedback": False, "emulator.faults": slow, "actuators.settle_ms": 0}
    assert worst_excess_db(records(lcx_rig, 2, rig | {"schedule.dwell_ms": 1000})) > 0.1


def test_wear_covers_the_whole_run_though_its_last_plan_moves_nothing(lcx_rig):
    summary = lcx_rig.run(4, None, SMALL | jams(range(1, 13), 3)).summary
    assert sum(summary["travel"]) == 0 and sum(summary["wear"]["reversals"]) > 12


def test_a_run_tells_how_long_its_servos_will_last_and_scan_what_they_will_draw():
    rig = ["--json", "--set", "clock=virtual", "--set", "cable.slots=16", "--set", "schedule.mode=dynamic"]
    assert "cycles an hour, so it would last" in lcxctl("run", "--frames", "1", *rig).stderr
    assert json.loads(lcxctl("scan", *rig).stdout)["supply"]["peak_a"] == 16 * 2.5


def test_an_absent_board_is_blamed_and_not_the_radio(lcx_rig):
    faults = records(lcx_rig, 4, SMALL | {"emulator.faults": [{"kind": "vanish", "at_s": 2}]}, "fault")
    (notice,) = [each["message"] for each in faults if each["kind"] == "plan"]
    assert "board 1" in notice and "dBm" not in notice


@pytest.mark.soak
def test_clearing_a_stop_that_was_never_made_leaves_a_run_alone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cleared = []

    def clear_once(_event):
        if not cleared:
            cleared.append(lcxctl("safe", "--clear"))

    with open_rig(settings=SMALL | {"clock": "wall", "schedule.dwell_ms": 300}) as rig:
        assert "stopped" not in rig.run(2, on_event=clear_once)["faults"]
    assert "running" in cleared[0].stdout


def test_following_a_walker_logs_under_two_kilobytes_a_dwell(tmp_path):
    walkers = {"emulator.people": [{"user": 1, "kind": "walk"}], "emulator.tags.every_s": 0.25}
    with open_rig(settings=IDEAL | walkers | {"compact_log": True}) as rig:
        dwells = rig.run(10, log=tmp_path / "run.jsonl")["dwells"]
    assert (tmp_path / "run.jsonl").stat().st_size < 2000 * dwells
