"""What Control tells its callers."""

import asyncio
import json

import numpy as np
import pytest

from controller.control import run_summary, sources, warnings
from controller.limits import MAX_USERS
from controller.serving.events import Withdrawal
from firmware_protocol.framing import Packet
from firmware_protocol.messages import Kind
from tests.support.paths import DATA
from tests.support.radio import converse_directly
from tests.support.rigs import SMALL, Recording, is_shut, now, options, parts

CHANNEL = [[1e-3, 0]] * 8


def test_state_while_serving():
    async def script(radio):
        await radio.frames(2)
        return await radio.ask("state"), now(radio.run)

    run, (state, time_s) = converse_directly(script, **SMALL)
    expected = {"stop_wanted": False, "stopped": False, "unsafe": [], "ready": True, "stuck": [], "slots": 8}
    assert expected.items() <= state.items() and (state["frame"], state["time_s"]) == (3, time_s)
    assert state["detection_s"] * 1e3 == run.summary["detection_ms"]
    assert run.summary["links"][0]["round_trip_ms"] == pytest.approx(3.85, abs=0.05)


def test_an_operators_stop_outranks_the_radio():
    async def script(radio):
        control = radio.run.control
        await radio.frames(1)
        (verdict,) = await control.emergency_stop.for_operator(clear=False)
        assert verdict.safe and "latched" in verdict.state and is_shut(radio.run)
        await radio.ask("stop")
        assert not (await radio.try_to("resume"))["ok"]
        assert "latched" in (await control.emergency_stop.for_operator(clear=False))[0].state
        assert "lifted" in (await control.emergency_stop.for_operator(clear=True))[0].state
        await radio.frames(1)
        await radio.ask("stop", now=True)
        await radio.ask("resume")
        resumed = now(radio.run)
        await radio.frames(1)
        assert next(each for each in radio.run.grants if each.start_s > resumed).start_s < resumed + 1.3

    converse_directly(script, **SMALL)


def test_an_operator_can_lift_a_latch_that_someone_else_set():
    async def script(radio):
        radio.run.parts.emulator.devices[0].receive(Packet(1, Kind.STOP, 1, 0).encode(), now(radio.run))
        await asyncio.sleep(5)
        assert "safe --clear" in (await radio.try_to("resume"))["error"]
        await radio.ask("stop", now=True)  # Which must not make the latch the radio's to lift.
        assert "safe --clear" in (await radio.try_to("resume"))["error"]
        await asyncio.sleep(5)
        assert not (await radio.ask("state"))["ready"]
        await radio.run.control.emergency_stop.for_operator(clear=True)
        await asyncio.sleep(1)
        assert (await radio.ask("state"))["ready"]

    converse_directly(script, **SMALL)


def test_a_stop_that_a_resume_overtakes_is_not_called_done():
    async def script(radio):
        await radio.frames(1)
        stopping = asyncio.create_task(radio.try_to("stop", now=True))
        await asyncio.sleep(0.01)
        await radio.ask("resume")
        await asyncio.sleep(0.01)
        assert stopping.done() and "overtaken" in stopping.result()["error"]

    converse_directly(script, **SMALL)


def test_a_fall_counts_when_it_lasts_and_again_only_if_it_deepens():
    async def script(radio):
        await radio.frames(1)
        plan = radio.run.plans[0]
        predicted_dbm = 10 * np.log10(2 ** (4 * plan.rates[1]) - 1) - 64

        async def notices(*shortfalls_db):
            before = len(radio.run.faults)
            for shortfall_db in shortfalls_db:
                reply = await radio.ask("power", user=2, power_dbm=predicted_dbm - shortfall_db)
                assert reply["shortfall_db"] == pytest.approx(shortfall_db)
            return len(radio.run.faults) - before

        assert await notices(2.9, 2.9, 2.9, 3.1, 3.1, 0, 3.1, 3.1) == 0
        assert await notices(5) == 1 and "5.0 dB below" in radio.run.faults[0].message
        assert await notices(5, 5, 5, 7.9, 7.9, 7.9, 8.1, 8.1) == 0
        assert await notices(8.1) == 1
        assert await notices(4, 5, 5, 5) == 0
        assert await notices(2, 3.1, 3.1, 3.1) == 1
        await radio.ask("join", user=9, channel=CHANNEL)
        assert (await radio.ask("power", user=9, power_dbm=0))["shortfall_db"] is None

    run, _ = converse_directly(script, **SMALL)
    assert "needs measuring again" in run.faults[0].message


def test_the_limit_on_users_counts_those_who_wait():
    async def script(radio):
        await radio.ask("stop", now=True)
        for user in (1, 2):
            await radio.ask("leave", user=user)
        await radio.ask("join", user=1)
        await radio.ask("join", user=100, channel=[[1e-3, 0]])
        assert "limit" in (await radio.try_to("join", user=2))["error"]
        await radio.ask("join", user=1, channel=[[1e-3, 0]])
        assert "each of 1 slots" in (await radio.try_to("channel", user=1, channel=CHANNEL))["error"]

    rig = {
        "cable__slots": 1,
        "room__users": MAX_USERS,
        "schedule__mode": "dynamic",
        "sounding__on_drop_db": 3,
    }
    converse_directly(script, **rig)


def test_each_dwell_is_scored_for_the_time_that_it_stood():
    run = Recording(**SMALL, emulator={"ideal": True, "faults": [{"kind": "restart", "at_s": 2.1}]}).run(3)
    withdrawn = {each.number: each.time_s for each in run.of(Withdrawal)}
    grants = {each.number: each for each in run.grants}
    assert [dwell.number for dwell in run.dwells] == list(range(1, 13)) and grants.keys() & withdrawn.keys()
    for dwell in run.dwells:
        stood_s = 0
        if grant := grants.get(dwell.number):
            assert dwell.guard_ms == pytest.approx((grant.start_s - dwell.start_s) * 1e3)
            assert 0 < 200 + dwell.guard_ms - dwell.notice_ms < 20
            stood_s = max(withdrawn.get(dwell.number, grant.stop_s) - grant.start_s, 0)
        assert dwell.goodput == pytest.approx(4 * dwell.planned_rate * stood_s / 0.5)
        assert (dwell.missed, dwell.delivered_rate > 0) == (dwell.number in withdrawn, stood_s > 0)


def test_motion_under_a_grant_earns_nothing():
    run = Recording(**SMALL, emulator={"ideal": True, "settle_ms": 100, "feedback": False}).run(1)
    for dwell in run.dwells:
        assert 100 - 10 - 34 < dwell.disturbed_ms < 100 - 10  # The guard allows for the outputs' delay too.
        lost = 4 * dwell.planned_rate * dwell.disturbed_ms / 500
        assert dwell.goodput == pytest.approx(dwell.planned_goodput - lost, rel=1e-6)


@pytest.mark.parametrize(
    ("mode", "stall_s", "reasons"),
    [("dynamic", 0.19, []), ("dynamic", 0.198, ["the host fell behind"]), ("static", 0.199, [])],
)
def test_a_dwell_is_given_up_only_if_its_move_cannot_arrive(mode, stall_s, reasons):
    run = Recording(**SMALL | {"schedule__mode": mode}, emulator__ideal=True)

    def stall_before_the_next_dispatch(event):
        if event.type == "grant" and event.number == 2:
            run.parts.clock.loop.call_at(event.stop_s - 0.2 - 1e-6, run.parts.clock.stall, stall_s)

    run.listen(stall_before_the_next_dispatch)
    assert [each.reason for each in run.run(1).of(Withdrawal)] == reasons
    assert [int(each.message.split()[6]) for each in run.faults] in ([], [pytest.approx(150, abs=50)])


@pytest.mark.parametrize(
    ("settings", "channels", "curves", "has_room"),
    [
        ({}, "the room model, told exactly: it is also the emulated room", "linear, uncalibrated", True),
        (
            {"sounding__at_start": True, "emulator__ideal": True},
            "sounded through the shutters",
            "linear, as the ideal shutters are",
            True,
        ),
        (
            {"channels": DATA / "paper-room.csv", "cable__slots": 50},
            "paper-room.csv, told exactly: it is also the emulated room",
            "linear, uncalibrated",
            False,
        ),
    ],
)
def test_the_log_and_the_summary_say_where_things_come_from(
    lcxctl, tmp_path, settings, channels, curves, has_room
):
    outcome = lcxctl(
        "run", "--frames", 1, "--json", "--log", "log", *options(**SMALL | settings, clock="virtual")
    )
    header, *_, end = map(json.loads, (tmp_path / "log").read_text().splitlines())
    assert end == {"type": "end", **outcome.json} and "room model; on hardware" not in outcome.err
    for record in (header, end):
        assert record["channels_source"].endswith(channels)
        assert (record["curves_source"], record["goodput_source"]) == (curves, "emulator")
    assert (header["started"], bool(header["room"])) == (None, has_room)


@pytest.mark.parametrize(
    ("settings", "guessed", "sounds"),
    [
        ({}, True, False),
        ({"channels": DATA / "paper-room.csv"}, False, False),
        ({"receivers": [{"kind": "pna", "resource": "unused"}]}, False, True),
        (
            {"receivers": [{"kind": "pna", "resource": "unused"}], "channels": DATA / "paper-room.csv"},
            False,
            False,
        ),
    ],
)
def test_hardware_is_sounded_where_it_can_be_and_warned_of_where_not(settings, guessed, sounds):
    real = parts(clock="wall", boards__1__port="unopened", **settings)
    header = run_summary.header(real, sources.channels_source(real.config))
    assert any("room model" in each for each in warnings.run_warnings(real.loaded)) == guessed
    assert (header.channels_source == "sounded through the shutters", bool(header.room)) == (sounds, guessed)
    assert header.started and header.goodput_source == "estimate" and "exactly" not in header.channels_source


def test_a_dwell_that_ended_during_a_stall_is_not_withdrawn():
    stall = {"kind": "stall", "at_s": 3, "for_s": 0.8}
    run = Recording(**SMALL, emulator={"ideal": True, "faults": [stall]}).run(2)
    on_air = next(each for each in run.grants if each.stop_s > 3)
    assert on_air.stop_s < 3.8 and run.of(Withdrawal)
    assert on_air.number not in {each.number for each in run.of(Withdrawal)}


def test_frames_follow_a_resume_promptly():
    async def script(radio):
        for stopped_s in (1.0, 1.3, 1.6):
            await radio.ask("stop")
            await asyncio.sleep(3 + stopped_s)
            await radio.ask("resume")
            resumed, grants = now(radio.run), len(radio.run.grants)
            while len(radio.run.grants) == grants:
                await asyncio.sleep(0.01)
            assert now(radio.run) - resumed < 0.75

    converse_directly(script, **SMALL)


@pytest.mark.parametrize("by_operator", [True, False])
def test_a_clear_does_not_lift_a_stop_that_came_after_it(by_operator):
    async def script(radio):
        control = radio.run.control
        await control.emergency_stop.for_operator(clear=False)
        radio.run.parts.emulator.devices[0].connected = False
        await asyncio.sleep(1)
        clearing = asyncio.create_task(control.emergency_stop.for_operator(clear=True))
        await asyncio.sleep(0.5)
        await control.emergency_stop.request(after_frame=False, by_operator=by_operator)
        assert "lifted" not in (await clearing)[0].state and control.state().stop_wanted

    converse_directly(script, **SMALL)


@pytest.mark.parametrize(("driver", "outlasts"), [("native", True), ("feetech", False)])
def test_an_operator_is_told_whether_the_stop_outlasts_the_controller(driver, outlasts):
    async def script(radio):
        (verdict,) = await radio.run.control.emergency_stop.for_operator(clear=False)
        assert ("or its exit" not in verdict.state) == outlasts

    converse_directly(script, **SMALL, boards__1__driver=driver)


def test_a_dwell_that_was_never_granted_earns_nothing():
    stall = {"kind": "stall", "at_s": 3, "for_s": 2}
    run = Recording(**SMALL, boards__1__driver="maestro", emulator={"ideal": True, "faults": [stall]}).run(4)
    ungranted = [dwell for dwell in run.dwells if dwell.notice_ms is None]
    assert len(ungranted) > 2 and {(dwell.goodput, dwell.delivered_rate) for dwell in ungranted} == {(0, 0)}


def test_a_move_is_checked_though_the_next_has_been_sent():
    jam = {"kind": "jam", "actuator": 7, "at_s": 3}
    run = Recording(**SMALL, schedule__dwell_ms=150, emulator={"ideal": True, "faults": [jam]}).run(10)
    assert run.faults[0].kind == "unconfirmed" and run.faults[0].time_s < 3.4


def test_a_sounded_user_is_served_even_if_the_mode_must_give_way():
    async def script(radio):
        await radio.ask("leave", user=2)
        await radio.ask("mode", mode="dynamic")
        await radio.ask("join", user=2)
        await asyncio.sleep(10)
        assert (await radio.ask("state"))["users"] == [1, 2]

    rig = {"room__users": 2, "schedule__mode": "auto", "schedule__dwell_ms": 50, "sounding__on_drop_db": 30}
    converse_directly(script, **SMALL | rig)
