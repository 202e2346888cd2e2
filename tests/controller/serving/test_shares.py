"""Dwells of unequal length, minimum rates of users' own, and advice on a minimum that serves all."""

import re

import numpy as np
import pytest

from controller import InputError, open_rig, solve
from controller.planning.planner import make_plan
from tests.support.paths import DATA
from tests.support.radio import converse_directly
from tests.support.rigs import Recording, options, problem

RIG = {"cable__slots": 12, "room__length_m": 12, "emulator__ideal": True}


def test_rates_and_totals_are_weighted_by_time():
    run = Recording(**RIG, schedule__mode="dynamic", user={"2": {"share": 3}, "4": {"share": 0.5}}).run(3)
    lengths_s = {
        grant.user: grant.stop_s - dwell.start_s for grant, dwell in zip(run.grants, run.dwells, strict=True)
    }
    assert lengths_s == pytest.approx({1: 0.5, 2: 1.5, 3: 0.5, 4: 0.25})
    capacities = 4 * solve(run.parts.loaded.channels).rates
    users = run.summary["users"]
    assert [user["delivered_rate"] for user in users] == pytest.approx(
        capacities * [1, 3, 1, 0.5] / 5.5, rel=1e-4
    )
    bits = sum(capacities[grant.user - 1] * (grant.stop_s - grant.start_s) for grant in run.grants)
    assert (
        run.summary["goodput"]
        == pytest.approx(bits / (3 * 2.75), rel=1e-4)
        == sum(user["goodput"] for user in users)
    )


@pytest.mark.parametrize("mode", ["static", "auto"])
def test_a_shared_vector_leans_to_a_larger_share_and_meets_an_own_minimum(mode):
    def capacity(**user):
        plan = make_plan(
            problem(**RIG, schedule={"mode": mode, "dwell_ms": 4, "min_rate": 0}, user={"3": user})
        )
        return next(dwell.rate * dwell.turns for dwell in plan.dwells if dwell.user == 3)

    even = capacity()
    assert capacity(share=2.5) > 1.02 * even and capacity(min_rate=1.05 * even / 4) >= 1.05 * even


def test_outage_goes_by_a_users_own_minimum():
    summary = Recording(**RIG, schedule__mode="dynamic", user={"2": {"min_rate": 50}}).run(1).summary
    assert summary["outage"] == [2] and summary["users"][1]["goodput"] == 0


def test_a_share_too_short_for_its_move_is_refused_with_a_dwell_that_fits():
    rig = {**RIG, "schedule__mode": "dynamic", "user": {"2": {"share": 0.1}}}
    with pytest.raises(InputError, match="user 2, whose share is") as refusal:
        make_plan(problem(**rig))
    least = int(re.search(r"at least (\d+) ms", str(refusal.value))[1])
    assert make_plan(problem(**rig, schedule__dwell_ms=least)).goodput


def test_a_radio_changes_shares_and_a_refusal_changes_nothing():
    async def script(radio):
        await radio.ask("share", user=2, share=2)
        await radio.ask("share", user=2, min_rate=0.25)
        await radio.ask("join", user=9, channel=[[1e-4, 0]] * 12, share=0.5)
        assert not (await radio.send(b'{"op": "share", "user": 1, "share": 0.02}'))["ok"]
        await radio.ask("mode", mode="dynamic")
        await radio.frames(3)

    run, _ = converse_directly(script, **RIG, schedule__mode="dynamic")
    last = {dwell.user: (dwell.length_ms, dwell.min_rate) for dwell in run.dwells}
    assert last == {1: (500, 0.5), 2: (1000, 0.25), 3: (500, 0.5), 4: (500, 0.5), 9: (250, 0.5)}


def test_python_changes_shares_before_a_run_and_during_one():
    lengths = []

    def on_event(event):
        if event["type"] == "dwell" and event["user"] == 1:
            lengths.append(event["length_ms"])
            if event["frame"] == 2:
                rig.set_share(1, 0.5)

    with open_rig(settings={"cable.slots": 12}) as rig:
        with pytest.raises(InputError, match="share is 0"):
            rig.set_share(1, 0)
        rig.set_share(1, 2)
        rig.run(4, on_event=on_event)
    assert lengths == [1000, 1000, 250, 250]


@pytest.mark.parametrize("mode", ["static", "dynamic", "auto"])
def test_the_advised_minimum_rate_serves_everyone(lcxctl, mode):
    run = [
        "run",
        "--frames",
        1,
        *options(cable__slots=12, room__users=12, clock="virtual", emulator__ideal=True, schedule__mode=mode),
    ]
    advised = re.search(r"A minimum rate of (\S+) would serve every user", lcxctl(*run).out)[1]
    assert lcxctl(*run, "--json", *options(schedule__min_rate=float(advised))).json["outage"] == []
    assert lcxctl(*run, "--json", *options(schedule__min_rate=1.3 * float(advised))).json["outage"]


def test_solve_advises_too(lcxctl):
    command = ["solve", DATA / "crowded-room.csv", "--mode", "static", "--json", "--min-rate"]
    advised = lcxctl(*command, 1).json["min_rate_for_all"]
    assert lcxctl(*command, advised).json["outage"] == [] and np.size(
        lcxctl(*command, 1.2 * advised).json["outage"]
    )


def test_outage_goes_by_the_shares_that_the_run_ended_with():
    def on_event(event):
        if event["type"] == "dwell" and event["number"] == 20:
            rig.set_share(2, 0.02)

    with open_rig(settings={"cable.slots": 12, "emulator.ideal": True, "schedule.mode": "static"}) as rig:
        summary = rig.run(8, on_event=on_event)
    assert summary["users"][1]["delivered_rate"] > 0.5  # Over the whole run.
    assert summary["outage"] == [2] and summary["min_rate_for_all"] < 0.5
