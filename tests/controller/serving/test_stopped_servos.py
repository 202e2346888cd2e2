"""Servos with no feedback stop, and only the receivers can tell. A frame lasts 2 s."""

import asyncio
from itertools import pairwise

import numpy as np
import pytest

from controller import open_rig
from controller.errors import RigError
from controller.hardware.receivers.receiver import InProcessReceiver
from controller.serving.events import Paused
from tests.support.stopped_servos import FRAME_S, Mishap, cut_power, jam, step_aside

RIG = {
    "cable__slots": 12,
    "room__length_m": 12,
    "room__width_m": 4,
    "schedule__mode": "dynamic",
    "emulator__ideal": True,
    "emulator__feedback": False,
}
BANK = range(1, 7)


def mishap(what, frames=6, after_s=2.2, **more):
    return Mishap(None, what, after_s, **RIG | more).run(frames)


def widest(run):
    """The actuator that is furthest open."""
    return int(np.argmax(run.parts.emulator.positions())) + 1


def jam_the_widest(run):
    run.jammed = widest(run)
    jam(run.jammed)(run)


@pytest.mark.parametrize("power_only", [False, True])
@pytest.mark.parametrize("after_s", [2.2, 3.2])
def test_a_jam_is_named_and_the_rig_then_radiates_no_more_than_it_should(power_only, after_s):
    settings = {"after_s": after_s, "emulator__receiver__power_only": power_only}
    unchecked = mishap(jam_the_widest, **settings, sounding__check_servos=False)
    run = mishap(jam_the_widest, **settings)
    assert unchecked.excess_db > 0.5 and not unchecked.named and run.excess_db == 0
    assert run.named == [run.jammed] and run.delay_s("unconfirmed") <= 2 * FRAME_S
    assert f"actuator {run.jammed} does not move" in run.told("jam")[0].message
    found = run.control.rig.state.unresponsive[run.jammed - 1]
    assert found.position == pytest.approx(run.stopped_at[run.jammed - 1], abs=30)
    assert found.bounds[0] <= run.stopped_at[run.jammed - 1] <= found.bounds[1]


@pytest.mark.parametrize("more", [{}, {"schedule__glide": True}, {"sounding__on_drop_db": 6}])
def test_a_dead_bank_stops_the_grants_within_two_frames_until_it_has_been_planned_around(more):
    run = mishap(cut_power(BANK), **more)
    (noticed,), (named,), pause = run.told("unconfirmed"), run.told("jam"), run.of(Paused)[-1]
    assert run.delay_s("unconfirmed") <= 2 * FRAME_S and run.named == list(BANK) and run.excess_db == 0
    assert "actuators 1, 2, 3, 4, 5, 6 do not move" in named.message and "supply" in named.message
    served = [each for each in run.dwells if not each.missed]
    assert not [each for each in served if noticed.time_s - 0.5 < each.start_s < named.time_s]
    resumed_s = min(each.start_s for each in served if each.start_s > named.time_s)
    assert pause.time_s == pytest.approx(resumed_s, abs=0.1)
    assert [each for each in run.plans if each.time_s >= named.time_s] == run.plans[-1:]
    assert not np.any(run.plans[-1].travel[:6]) and all(run.plans[-1].travel[6:])
    likeliest = [run.control.rig.state.unresponsive[row].position for row in range(6)]
    assert likeliest == pytest.approx(run.stopped_at[:6], abs=30)


def test_a_jam_that_is_shut_costs_the_others_nothing():
    def jam_one_that_is_shut(run):
        rows = np.flatnonzero(run.parts.emulator.positions() == 1000)
        run.jammed = int(rows[np.array(run.plans[0].travel)[rows].argmax()]) + 1
        jam(run.jammed)(run)

    run = mishap(jam_one_that_is_shut)
    assert run.named == [run.jammed] and run.control.rig.state.model.widest.max() < 0.05


def test_a_servo_is_tried_less_and_less_often_and_is_used_again_once_it_moves():
    def jam_for_a_while(run):
        jam_the_widest(run)
        run.parts.clock.loop.call_later(25, jam(run.jammed, False), run)

    run = mishap(jam_for_a_while, frames=20, safety__retry_stuck_s=4)
    gaps_s = [later.time_s - later.length_s - each.time_s for each, later in pairwise(run.of(Paused))]
    assert [each for each in gaps_s if each > 1] == pytest.approx([4, 8, 16], abs=0.5)
    assert "moving again" in run.told("recovered")[0].message and not run.named
    assert run.plans[-1].goodput == run.plans[0].goodput


def test_one_user_who_moves_raises_no_alarm_and_two_at_once_cost_one_roll_call():
    assert not mishap(step_aside(2)).told("unconfirmed")
    run = mishap(step_aside(1, 2), frames=10)
    assert len(run.told("unconfirmed")) == 1 and "the servos all move" in run.told("recovered")[0].message
    assert not run.named and len(run.plans) == 1


def test_receivers_that_hear_nothing_are_not_taken_for_dead_servos():
    def unplug_the_feed(run):
        for user, channel in run.parts.emulator.channels.items():
            run.parts.emulator.channels[user] = 0 * channel

    run = mishap(unplug_the_feed)
    assert not run.named and "the receivers hear nothing" in run.told("unchecked")[0].message


def test_a_whole_rig_that_dies_open_is_planned_around():
    run = mishap(cut_power(range(1, 13)))
    assert len(run.named) == 12 and run.excess_db == 0


def test_a_stop_cuts_a_roll_call_short_and_it_is_made_before_any_further_grant():
    async def stop_for_a_while(run):
        await asyncio.sleep(6)
        assert run.told("unconfirmed") and not run.told("jam")
        await run.control.stop(True)
        await asyncio.sleep(3)
        run.control.resume()

    def jam_and_stop(run):
        jam_the_widest(run)
        run.stopping = asyncio.ensure_future(stop_for_a_while(run))

    run = mishap(jam_and_stop)
    run.stopping.result()
    (noticed,), (named,) = run.told("unconfirmed"), run.told("jam")
    assert named.time_s > run.at_s + 9 and run.named == [run.jammed]
    assert not [each for each in run.grants if noticed.time_s + 0.5 < each.start_s < named.time_s]


def test_a_receiver_that_fails_in_a_roll_call_does_not_end_the_run(monkeypatch):
    async def fail(*_):
        raise RigError("no answer")

    monkeypatch.setattr("controller.measuring.roll_call.measure_across_band", fail)
    run = mishap(jam_the_widest)
    assert run.told("unchecked")[0].message == "could not check the servos: no answer"
    assert not any(each.missed for each in run.last_frame)


@pytest.mark.parametrize("more", [{"emulator__feedback": True}, {"schedule__mode": "static"}, {}])
def test_other_users_receivers_are_read_only_where_that_could_show_something(more):
    readings = []

    def count_readings(run):
        fields = run.parts.emulator.fields
        run.parts.emulator.fields = lambda *arguments: readings.append(1) or fields(*arguments)

    mishap(count_readings, frames=2, after_s=1.7, **more)
    assert len(readings) == (4 if more else 16)


def test_a_bank_that_dies_in_the_open_safe_state_counts_as_open():
    async def die_while_stopped(run):
        await run.control.stop(True)
        cut_power(BANK)(run)
        run.control.resume()

    run = mishap(lambda run: asyncio.ensure_future(die_while_stopped(run)), 8, 4.2, safety__state="open")
    assert run.named == list(BANK) and run.excess_db == 0


@pytest.mark.parametrize(
    "more",
    [
        {"seed": 10, "room__users": 2},
        {"seed": 2, "room__background_db": 15},
        {"seed": 2, "room__background_db": 15, "emulator__receiver__power_only": True},
    ],
)
def test_a_dead_bank_is_found_by_two_receivers_and_beside_a_strong_background(more):
    run = mishap(cut_power(BANK), 8, 3.2, **more)
    assert run.named == list(BANK) and run.excess_db == 0


def test_receivers_that_take_most_of_a_grant_are_read_together(monkeypatch):
    def slow_the_receivers(run):
        read = InProcessReceiver.read_band

        async def slowly(receiver):
            await asyncio.sleep(0.22)
            return await read(receiver)

        monkeypatch.setattr(InProcessReceiver, "read_band", slowly)
        run.parts.clock.loop.call_later(2.2, cut_power(BANK), run)

    assert mishap(slow_the_receivers, after_s=0).named == list(BANK)


def test_a_working_servo_is_not_named_for_being_drowned_by_one_that_is_stuck_open():
    run = mishap(jam_the_widest, after_s=2.7, seed=1)
    assert run.named == [run.jammed]


def test_false_alarms_grow_rarer_and_their_caution_wears_off(monkeypatch):
    noisy = {"emulator__receiver__repeatability_db": -20, "seed": 3}
    assert len(mishap(lambda _: None, 40, **noisy).told("unconfirmed")) == 1
    monkeypatch.setattr("controller.serving.servo_check._CAUTION_LASTS_S", 1)
    assert len(mishap(lambda _: None, 40, **noisy).told("unconfirmed")) > 1


def test_a_scripts_next_run_tries_the_servos_again():
    settings = {key.replace("__", "."): value for key, value in RIG.items()}
    outage = {"kind": "power_loss", "actuator": 1, "count": 6, "at_s": 4, "for_s": 30}
    with open_rig(settings=settings | {"emulator.faults": [outage]}) as rig:
        faults = [rig.run(6)["faults"] for _ in range(3)]
    assert faults[0]["jam"] == 1 and "recovered" not in faults[1] and faults[2]["recovered"] == 1
