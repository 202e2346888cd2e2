"""Whole runs with users who move, judged by the emulator's truth."""

import asyncio

import numpy as np
import pytest

from controller import InputError, open_rig
from controller.serving.events import Paused, Withdrawal
from tests.support.people import FOLLOWING, TAGS, best_slot_oracle, walking
from tests.support.radio import converse_directly
from tests.support.rigs import DRIVERS, SMALL, Recording, is_shut, options

IDEAL = {"emulator__ideal": True}
RESEAT = {"emulator__people": [{"user": 2, "kind": "reseat", "at_s": 2.3}]}
SCRAMBLE = {"emulator__faults": [{"kind": "walk", "user": 2, "at_s": 2.3}]}
TROUBLES = ("missed_dwells", "disturbed_grants", "over_radiated_grants", "paused_s")


def last_rate(run, user=2):
    return [dwell.delivered_rate for dwell in run.dwells if dwell.user == user][-1]


def troubles(run):
    return {key: run.summary[key] for key in TROUBLES if run.summary[key]}


def test_still_users_are_served_just_as_if_nobody_were_followed():
    alone, followed = (Recording(**IDEAL, **more).run(8) for more in ({}, FOLLOWING | TAGS))
    assert followed.summary["goodput"] == alone.summary["goodput"] and len(followed.plans) == 1


@pytest.mark.parametrize("driver", DRIVERS)
def test_a_user_is_found_again_inside_their_own_dwells(driver):
    rig = {**IDEAL, **SCRAMBLE, "cable__slots": 16, "boards__1__driver": driver}
    rig |= {"room": {"length_m": 15, "users": [[-4, 3], [1, 6]]}}
    alone, followed = (Recording(**rig, **more).run(10) for more in ({}, FOLLOWING))
    assert {dwell.user for dwell in followed.dwells if dwell.readings} == {2} and not troubles(followed)
    assert last_rate(followed) > last_rate(alone) + 0.15
    assert [fault.kind for fault in followed.faults] == ["drift"]
    users = {dwell.number: dwell.user for dwell in followed.dwells}
    assert {users[each.number] for each in followed.of(Withdrawal)} <= {2}


@pytest.mark.parametrize(
    "rig",
    [
        RESEAT,
        SCRAMBLE,
        SCRAMBLE | {"emulator__receiver__power_only": True},
        RESEAT | {"schedule__glide": True, "radio__bandwidth_hz": 1e7},
        RESEAT | {"schedule__mode": "dynamic", "room__background_db": 0},
        SCRAMBLE | {"actuators__groups": 2},
    ],
)
def test_most_of_the_gain_comes_back(rig):
    alone, followed = (Recording(**IDEAL, **rig, **more).run(7) for more in ({}, FOLLOWING))
    at_first = next(dwell for dwell in alone.dwells if dwell.user == 2).planned_rate
    assert last_rate(followed) > max(0.8 * at_first, last_rate(alone)) and not troubles(followed)
    assert followed.summary["sounding_dwells"]


def test_a_user_who_has_gone_to_a_far_seat_is_found_there():
    seats = {"room__users": [[-15, 2], [10, -3]]}
    moving = [{"user": 2, "kind": "reseat", "at_s": 2, "path": [[-2, 3]], "speed_m_per_s": 100}]
    run = Recording(**IDEAL, **FOLLOWING, **seats, emulator__people=moving).run(14)
    assert last_rate(run) > 0.9 * next(each for each in run.dwells if each.user == 2).planned_rate


def test_walkers_with_tags_get_what_an_oracle_would_and_are_never_sounded():
    run = Recording(**IDEAL, **walking(1), **FOLLOWING, **TAGS).run(10)
    assert run.summary["goodput"] > 0.93 * best_slot_oracle(run)
    assert not run.summary["sounding_dwells"] and not troubles(run)
    misses = [np.subtract(dwell.place_m, dwell.true_place_m) for dwell in run.dwells[8:]]
    assert np.sqrt(np.mean(np.square(misses))) < 0.7


def test_glides_carry_on_through_revised_plans():
    run = Recording(**IDEAL, **walking(1), **TAGS, schedule__glide=True).run(5)
    assert len(run.plans) > 8 and not troubles(run)
    assert not any(dwell.guard_ms for dwell in run.dwells[1:])
    assert run.summary["goodput"] > 1.1 * best_slot_oracle(run)


def test_positions_that_come_faster_than_plans_are_merged():
    run = Recording(**SMALL, **IDEAL, **walking(1), emulator__tags={"every_s": 0.02}).run(3)
    assert 4 < len(run.plans) <= len(run.dwells)


def test_the_radios_reports_alone_bring_the_robust_vector():
    async def script(radio):
        while radio.run.control.state().frame < 8:
            dwells = len(radio.run.dwells)
            await asyncio.sleep(0.05)
            for dwell in radio.run.dwells[dwells:]:
                if dwell.delivered_rate:
                    power_dbm = 10 * np.log10(2 ** (4 * dwell.delivered_rate) - 1) - 64
                    await radio.ask("power", user=dwell.user, power_dbm=power_dbm)

    def deafen(run):
        run.control._run._receiver_pool.receivers.clear()

    async def without_receivers(radio):
        deafen(radio.run)
        await script(radio)

    run, _ = converse_directly(without_receivers, **FOLLOWING, **SCRAMBLE)
    own = [dwell for dwell in run.dwells if dwell.user == 2]
    assert own[-1].planned_rate < 0.9 * own[0].planned_rate and not run.summary["sounding_dwells"]
    assert [fault.kind for fault in run.faults] == ["drift"]


def test_uncalibrated_shutters_do_not_make_a_still_user_seem_lost():
    run = Recording(**SMALL, emulator__curve="dead-zone", **FOLLOWING).run(15)
    assert not run.faults and len(run.plans) == 1


def test_a_stop_cuts_a_search_short():
    async def script(radio):
        while not any(each.reason == "its user is being sounded" for each in radio.run.of(Withdrawal)):
            await asyncio.sleep(0.01)
        assert (await radio.ask("stop", now=True))["stopped"]
        await asyncio.sleep(3)
        assert is_shut(radio.run)
        await radio.ask("resume")
        await radio.frames(5)

    run, _ = converse_directly(script, **FOLLOWING, **RESEAT)
    assert last_rate(run) > 0.9 * next(dwell for dwell in run.dwells if dwell.user == 2).planned_rate


def test_goodput_counts_a_pause_to_sound():
    async def script(radio):
        await radio.frames(1)
        await radio.ask("leave", user=2)
        await radio.ask("join", user=2)
        await radio.frames(3)

    run, _ = converse_directly(script, **SMALL, **FOLLOWING)
    elapsed_s = run.dwells[-1].start_s + 0.5 - run.dwells[0].start_s
    assert run.summary["paused_s"] == pytest.approx(elapsed_s - 0.5 * len(run.dwells), abs=0.01)
    assert run.summary["paused_s"] > 1
    assert run.summary["goodput"] == pytest.approx(
        sum(0.5 * each.goodput for each in run.dwells) / elapsed_s, rel=1e-3
    )


def test_the_first_sounding_is_no_pause():
    run = Recording(**SMALL, sounding__at_start=True).run(1)
    assert run.summary["paused_s"] == 0 and not run.of(Paused)


@pytest.mark.soak
def test_with_no_room_in_the_dwell_everyone_is_paused_but_only_after_a_long_wait():
    rig = {"cable__slots": 12, "room": {"length_m": 12, "width_m": 8, "users": 2}, "schedule__dwell_ms": 400}
    run = Recording(
        **rig, **IDEAL, **FOLLOWING, **SCRAMBLE, actuators__stroke_ms=450, actuators__levels=2
    ).run(250)
    assert not run.summary["sounding_dwells"] and run.of(Paused)[0].time_s > 60
    assert last_rate(run) == pytest.approx(run.plans[-1].rates[run.plans[-1].users.index(2)], rel=0.02)


def test_a_radio_can_have_a_user_served_by_position_alone():
    place = {"x_m": 6.0, "y_m": 2.0}

    async def script(radio):
        assert "join it first" in (await radio.try_to("position", user=9, **place, error_m=1))["error"]
        await radio.ask("join", user=9, position={**place, "error_m": 0.3})
        assert "error_m" in (await radio.try_to("position", user=9, **place, error_m=-1))["error"]
        await radio.frames(2)
        rough = last_rate(radio.run, 9)
        await radio.ask("position", user=9, **place, error_m=0.001)
        await radio.frames(2)
        return rough

    run, rough = converse_directly(script)
    best_slot = np.log2(1 + 10**8.4 * np.abs(run.parts.emulator.channels[9]).max() ** 2) / 5
    assert rough > 0.85 * best_slot and last_rate(run, 9) > 1.1 * best_slot


def test_python_gives_positions_before_a_run_and_during_one():
    people = [{"user": 1, "kind": "walk", "path": [[20, 1]]}]
    settings = {"emulator.ideal": True, "room.users": [[-20, 1], [0, 2]], "emulator.people": people}
    with open_rig(settings=settings) as rig:
        rates = []

        def on_event(event):
            if event["type"] == "dwell" and event["user"] == 1:
                rig.locate(1, *event["true_place_m"], 0.2)
                rates.append(event["delivered_rate"])

        for bad in ((1, np.nan, 0, 1), (1, 0, "2", 1), (1, 0, 0, -1), (0, 0, 0, 1)):
            with pytest.raises(InputError):
                rig.locate(*bad)
        rig.locate(1, -20, 1, 0.2)
        summary = rig.run(30, on_event=on_event)
    assert [user["user"] for user in summary["users"]] == [1] and "geometry" in summary["channels_source"]
    assert np.mean(rates[-8:]) > 7  # Fifteen metres on, the first slot would give 1.


def test_the_report_shows_paths_and_drift(lcxctl, tmp_path):
    rig = options(**SMALL, **IDEAL, **FOLLOWING, **walking(1, users=1), clock="virtual")
    assert lcxctl("run", "--frames", 3, "--log", "run.jsonl", *rig).code == 0
    assert lcxctl("report", "run.jsonl").code == 0
    assert "path or drift" in (tmp_path / "run.html").read_text()


@pytest.mark.parametrize(("groups", "seed"), [(2, 1), (5, 2), (10, 1), (10, 3)])
def test_honest_positions_leave_a_still_user_of_grouped_slots_alone(groups, seed):
    assert len(Recording(**IDEAL, **TAGS, actuators__groups=groups, seed=seed).run(3).plans) == 1


def test_a_move_before_the_first_position_is_seen():
    moved = [{"user": 1, "kind": "reseat", "path": [[5, 6]], "speed_m_per_s": 100}]
    run = Recording(**IDEAL, **TAGS, room__users=[[0, 6]], emulator__people=moved).run(8)
    assert last_rate(run, 1) > 4 and run.dwells[-1].planned_rate < 6


def test_a_walker_whose_tag_falls_silent_is_not_taken_to_walk_on():
    async def script(radio):
        for step in range(10):
            await radio.ask("position", user=1, x_m=step / 2, y_m=1, error_m=0.05)
            await asyncio.sleep(0.5)
        await asyncio.sleep(6)
        plans = len(radio.run.plans)
        await asyncio.sleep(20)
        assert len(radio.run.plans) == plans

    run, _ = converse_directly(script, room__users=[[0, 1]])
    assert run.dwells[-1].place_m == pytest.approx((4.5, 1), abs=0.3)


def test_an_offset_in_the_radios_reports_is_told_of_and_changes_no_plan():
    async def script(radio):
        for _ in range(8):
            await radio.frames(0)
            snr_db = 10 * np.log10(2 ** (4 * radio.run.plans[0].rates[1]) - 1)
            await radio.ask("power", user=2, power_dbm=snr_db - 64 - 4)

    run, _ = converse_directly(script, **SMALL, **FOLLOWING)
    assert len(run.plans) == 1 and "offset" in run.faults[0].message


def test_an_own_receiver_is_always_given_the_positions_that_are_really_held():
    wrong, channel = [], 1e-3 * np.exp(1j * np.arange(16) ** 2.0)

    def read(positions):
        wrong.append(np.abs(positions - rig._control.parts.emulator.positions()).max() > 1)
        return channel @ ((positions - 1000) / 1000)

    settings = {"cable.slots": 16, "emulator.ideal": True, "sounding.on_drop_db": 1.5}
    with open_rig(settings=settings, receivers={1: read}) as rig:
        rig.sound()
        channel = channel[::-1]
        assert rig.run(12)["sounding_dwells"] and not any(wrong)


def test_a_revision_by_an_own_planner_that_does_not_fit_keeps_the_last_plan():
    def strongest_slot(channels):
        powers = (np.abs(channels) ** 2).reshape(2, -1, 12).mean(1)
        return np.eye(12)[powers.argmax(1)]

    settings = {
        "cable.slots": 12,
        "room": {"length_m": 11, "users": [[0.4, 1], [0.4, 1]]},
        "schedule.dwell_ms": 100,
        "emulator": {
            "ideal": True,
            "tags": {"error_m": 0.05},
            "people": [{"user": 1, "kind": "walk", "path": [[5, 1]]}],
        },
    }
    with open_rig(settings=settings) as rig:
        summary = rig.run(20, planner=strongest_slot)
    assert summary["frames"] == 20 and summary["faults"] == {"plan": 1}


def test_a_cable_that_loses_everything_can_still_be_run():
    assert (
        Recording(**IDEAL, **TAGS, **walking(1, users=1), cable__loss_db_per_m=100).run(3).summary["frames"]
        == 3
    )
