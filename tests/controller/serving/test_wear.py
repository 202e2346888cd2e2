"""What a run does to its servos: counted, foretold, and capped."""

import json
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller import InputError, open_rig
from controller.planning.cycles import brought_within_cap, cycles_per_frame
from controller.planning.planner import make_plan
from tests.controller.planning.toys import shutters, toy
from tests.support.rigs import SMALL, Recording, options, problem

IDEAL = {**SMALL, "emulator__ideal": True}
AUTO = {**IDEAL, "schedule__mode": "auto", "room__users": 6, "schedule__dwell_ms": 1000}


def strokes_of(path):
    """The lengths of the moves along it, signed."""
    return [step for step in np.diff(path) if step]


def reversals_in(path):
    return int(np.count_nonzero(np.diff(np.sign(strokes_of(path)))))


def true_paths(run):
    goals = np.array([run.parts.loaded.layout.shut, *(commanded for *_, commanded in run.moves)], float)
    return [path[~np.isnan(path)] for path in goals.T]


@pytest.mark.parametrize(
    "more",
    [
        {},
        {"schedule__mode": "static"},
        {"schedule__glide": True, "actuators__max_starts": 3},
        {"sounding__at_start": True, "room__users": 2},
    ],
)
def test_wear_is_what_the_emulated_servos_were_told(more):
    run = Recording(**IDEAL | more).run(2)
    paths, wear = true_paths(run), run.summary["wear"]
    assert wear["moves"] == [len(strokes_of(path)) for path in paths] and max(wear["moves"]) > 1
    assert wear["reversals"] == [reversals_in(path) for path in paths]
    assert wear["travel"] == pytest.approx([np.abs(np.diff(path)).sum() / 1000 for path in paths])


def test_each_run_from_python_counts_its_own():
    with open_rig(settings={"cable.slots": 4, "emulator.ideal": True, "schedule.mode": "dynamic"}) as rig:
        first, second = (rig.run(2)["wear"] for _ in range(2))
    assert first == second and any(first["reversals"])


@pytest.mark.parametrize("more", [[], ["--json"]])
def test_a_run_says_how_long_the_busiest_servo_will_last(lcxctl, more):
    rig = options(**IDEAL, clock="virtual", room__users=2, actuators__life_cycles=36_000)
    said = lcxctl("run", "--frames", 2, *more, *rig).err
    assert said.count("3,600 cycles an hour, so it would last 10.0 hours") == 1 and "dwell_ms" in said
    assert "last" not in lcxctl("run", "--frames", 1, *more, *rig, *options(schedule__mode="static")).err


def test_a_script_on_the_wall_clock_is_told_too(caplog):
    settings = {"cable.slots": 4, "room.users": 2, "schedule.mode": "dynamic", "schedule.dwell_ms": 200}
    with open_rig(settings=settings | {"clock": "wall"}) as rig:
        rig.run(1)
    assert "9,000 cycles an hour" in caplog.text


def test_the_summary_and_the_report_show_it_and_a_damaged_record_is_passed_over(lcxctl, tmp_path):
    shown = lcxctl("run", "--frames", 2, "--log", "l.jsonl", *options(**IDEAL, clock="virtual")).out
    *lines, end = (tmp_path / "l.jsonl").read_text().splitlines()
    wear = json.loads(end)["wear"]
    assert f"; {sum(wear['reversals'])} reversals in all" in shown
    lcxctl("report", "l.jsonl")
    row = f"<td>all 8</td><td>{sum(wear['moves'])}</td><td>{sum(wear['reversals'])}</td>"
    assert row in (tmp_path / "l.html").read_text()
    damaged = {"type": "end", "wear": wear | {"travel": ["x"] * 8}}
    (tmp_path / "d.jsonl").write_text("\n".join([*lines, json.dumps(damaged), ""]))
    assert lcxctl("report", "d.jsonl").code == 0 and "Wear" not in (tmp_path / "d.html").read_text()


paths = st.lists(st.sampled_from([0, 10, 50, 51, 100]), min_size=1, max_size=9)


@given(paths)
def test_cycles_are_half_the_reversals_that_one_more_frame_adds(path):
    assert 2 * cycles_per_frame(np.array(path)[:, None]) == reversals_in(path * 4) - reversals_in(path * 3)


@given(paths, st.integers(0, 3))
def test_only_the_cycles_over_the_cap_are_left_out_and_the_largest_stays(path, most):
    rig = shutters(3, max_cycles_per_hour=most * 3600 / (0.5 * len(path)))
    levels = np.array([[level, 100, 100] for level in path])
    spared = brought_within_cap(toy(np.ones((len(path), 3)), rig), levels)
    assert cycles_per_frame(spared).tolist() == [min(cycles_per_frame(levels)[0], most), 0, 0]
    assert np.ptp(spared[:, 0]) == (np.ptp(path) if most else 0)


@pytest.mark.parametrize("glide", [False, True])
def test_auto_plans_within_the_cap_and_still_beats_standing_still(glide):
    free, one, none = (
        Recording(**AUTO, schedule__glide=glide, actuators__max_cycles_per_hour=cap).run(1)
        for cap in (1e9, 600, 599)
    )
    assert free.plans[0].cycles_per_hour > 600 == one.plans[0].cycles_per_hour
    assert max(reversals_in(path * 3) for path in np.transpose(one.plans[0].positions).tolist()) <= 6
    assert none.plans[0].cycles_per_hour == 0 and "max_cycles_per_hour" in none.summary["reason"]
    assert 1.02 * none.summary["goodput"] < one.summary["goodput"] > 0.95 * free.summary["goodput"]


def test_a_plan_that_cannot_bend_is_refused_with_a_dwell_that_would_do():
    with pytest.raises(InputError, match="max_cycles_per_hour is 1000") as refusal:
        Recording(**IDEAL, actuators__max_cycles_per_hour=1000).run(1)
    dwell_ms = int(re.search(r"a dwell of (\d+) ms", str(refusal.value))[1])
    run = Recording(**IDEAL, actuators__max_cycles_per_hour=1000, schedule__dwell_ms=dwell_ms).run(1)
    assert 999 < run.plans[0].cycles_per_hour <= 1000
    with (
        open_rig(settings={"cable.slots": 2, "room.users": 2, "actuators.max_cycles_per_hour": 0}) as rig,
        pytest.raises(InputError, match="; raise the cap, or have the planner move less"),
    ):
        rig.run(1, planner=lambda channels: np.eye(2))


def test_auto_leaves_out_the_moves_that_together_earn_under_a_hundredth(monkeypatch):
    rig = problem(actuators__stroke_ms=250, radio__bandwidth_hz=1e7, schedule__glide=True)
    spared = make_plan(rig)
    monkeypatch.setattr("controller.planning.cycles.STILLNESS_MAY_COST", 0)
    greedy = make_plan(rig)
    assert spared.cycles_per_hour.sum() < 0.6 * greedy.cycles_per_hour.sum()
    assert spared.goodput > 0.99 * greedy.goodput


@pytest.mark.parametrize("glide", [False, True])
def test_auto_holds_one_vector_unless_moving_earns_a_hundredth_more(glide):
    def over_static(dwell_ms):
        rig = {"cable__slots": 12, "room__length_m": 12, "room__width_m": 4, "actuators__stroke_ms": 250}
        auto, static = (
            make_plan(problem(**rig, schedule={"mode": mode, "dwell_ms": dwell_ms, "glide": glide}))
            for mode in ("auto", "static")
        )
        return auto.goodput / static.goodput if auto.travel.any() else None

    ratios = [over_static(dwell_ms) for dwell_ms in np.geomspace(40, 2000, 12).tolist()]
    assert None in ratios and 1.01 < min(filter(None, ratios)) < 1.03


def test_a_vanishing_cap_is_refused_like_any_other():
    with pytest.raises(InputError, match="raise the cap"):
        make_plan(problem(schedule__mode="dynamic", actuators__max_cycles_per_hour=1e-320))
