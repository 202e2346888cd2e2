"""Runs with a fixed feed, scored by the emulator's true cable."""

from dataclasses import replace

import pytest

from controller import InputError, open_rig
from controller.planning.planner import make_plan
from tests.controller.planning.toys import shutters, toy
from tests.support.paths import BENCH
from tests.support.rigs import Recording

FIXED = {
    "radio__feed": "fixed",
    "cable__slots": 12,
    "room__length_m": 12,
    "room__width_m": 5,
    "room__users": 3,
}
IDEAL = FIXED | {"emulator__ideal": True}


@pytest.mark.parametrize(
    "more",
    [
        {"schedule__mode": "static", "radio__bandwidth_hz": 10e6},
        {"schedule__mode": "dynamic", "actuators__groups": 2},
        {"schedule__binary": True, "user__1__share": 3},
        {"schedule__glide": True, "emulator__ideal": True},
        {"emulator__people": [{"user": 1, "kind": "walk"}], "emulator__tags": {}},
    ],
)
def test_every_grant_is_at_the_one_feed_and_all_open_is_beaten(more):
    run = Recording(**FIXED | {"emulator__slot": "two_blades", "schedule__dwell_ms": 1000} | more).run(2)
    summary = run.summary
    assert {grant.feed_gain for grant in run.grants} == {1} and not summary["over_radiated_grants"]
    assert sum(user["delivered_rate"] for user in summary["users"]) > summary["all_open_sum_rate"] + 0.3
    assert summary["all_open_feed_dbm"] == 20 and {each["feed_dbm"] for each in summary["over_all_open"]} == {
        20
    }


@pytest.mark.parametrize(
    "more", [{"schedule__mode": "dynamic"}, {"schedule__glide": True}, {"schedule__binary": True}]
)
def test_a_cap_is_filled_and_never_exceeded(more):
    run = Recording(**IDEAL, **more, schedule__most_open=2).run(2)
    norms = [sum(each**2 for each in vector) for vector in run.plans[-1].apertures]
    assert 1.8 < min(norms) <= max(norms) <= 2.001 and not run.summary["over_radiated_grants"]


def test_the_emulator_would_count_a_plan_over_the_cap():
    run = Recording(
        **IDEAL, schedule__most_open=2, schedule__mode="dynamic", emulator__reversed=[1, 2, 3, 4]
    ).run(1)
    assert run.summary["over_radiated_grants"] and run.summary["worst_over_radiation_db"] > 2


def test_gliding_under_a_cap_keeps_most_of_a_tracking_feeds_goodput():
    capped = Recording(**IDEAL, schedule__most_open=1, schedule__glide=True).run(2).summary
    tracking = Recording(**IDEAL | {"radio__feed": "tracking"}, schedule__glide=True).run(2).summary
    assert capped["moving_pieces"] and capped["goodput"] > 0.95 * tracking["goodput"]


def test_grants_stop_while_a_lost_board_may_be_over_the_cap():
    boards, lost = [{"port": "emulated"}] * 2, [{"kind": "vanish", "board": 1, "at_s": 2}]
    settings = {"safety__state": "open", "safety__watchdog_ms": 3000, "schedule__most_open": 2}
    run = Recording(**IDEAL, **settings, boards=boards, emulator__faults=lost).run(12)
    assert run.grants and max(grant.start_s for grant in run.grants) < 4
    assert not run.summary["over_radiated_grants"]


def test_a_cap_that_nothing_fits_under_is_refused():
    posed = toy([[1, 1]], shutters(2, levels=2, sizes=[2]), most_open=1)
    with pytest.raises(InputError, match="000 open slots do"):
        make_plan(replace(posed, radio=posed.radio.model_copy(update={"feed": "fixed"})))


@pytest.mark.parametrize("more", [{}, {"schedule__most_open": 3.5}])
def test_shutters_of_unknown_curves_are_only_opened_or_shut(more):
    run = Recording(**FIXED, **more, schedule__glide=True).run(1)
    assert {each for vector in run.plans[-1].apertures for each in vector} == {0, 1}


def test_a_planners_vector_may_be_small_but_not_over_the_cap():
    with open_rig(BENCH, {"schedule.most_open": 2}) as rig:
        assert rig.run(1, planner=lambda channels: 0 * channels.real + 0.1)["dwells"] == 3
        with pytest.raises(InputError, match="most_open is 2; scale them down"):
            rig.run(1, planner=lambda channels: 0 * channels.real + 1)


def test_a_still_user_is_not_taken_to_have_moved_on_a_loaded_cable():
    settings = {
        "radio.feed": "fixed",
        "emulator.slot": "two_blades",
        "room.users": 2,
        "schedule.mode": "dynamic",
    }
    with open_rig(settings=settings | {"sounding.on_drop_db": 0.7, "radio.bandwidth_hz": 0}) as rig:
        rig.sound()
        assert rig.run(4)["faults"] == {}


def test_a_fixed_feed_above_the_radios_most_is_refused():
    with pytest.raises(InputError, match="above max_feed_dbm"):
        open_rig(settings={"radio.feed": "fixed", "radio.max_feed_dbm": 10})
