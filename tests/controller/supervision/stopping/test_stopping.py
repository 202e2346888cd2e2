"""A stop is wanted until it is resumed, and is called done only when the shutters bear that out."""

import asyncio

import numpy as np
import pytest

from controller.serving.events import Withdrawal
from tests.support.radio import converse_directly
from tests.support.rigs import DRIVERS, SMALL, Recording, is_shut, now, options

every_driver = pytest.mark.parametrize("driver", DRIVERS)
with_feedback = pytest.mark.parametrize("driver", ["native", "dynamixel", "feetech"])


async def while_open(radio):
    await radio.frames(1)
    assert not is_shut(radio.run)


@pytest.mark.parametrize(
    ("driver", "outage_s"), [("native", 0.6), ("maestro", 2), ("dynamixel", 20), ("feetech", 6)]
)
def test_a_stop_that_is_lost_in_an_outage_is_sent_again(driver, outage_s):
    async def script(radio):
        await while_open(radio)
        device = radio.run.parts.emulator.devices[0]
        device.connected = False
        asyncio.get_running_loop().call_later(outage_s, setattr, device, "connected", True)
        reply = await radio.try_to("stop", now=True)
        assert is_shut(radio.run) or not reply["ok"]
        await asyncio.sleep(outage_s + 8)
        assert is_shut(radio.run) and (await radio.ask("state"))["stopped"]

    converse_directly(script, **SMALL, boards__1__driver=driver, safety__watchdog_ms=5000)


@every_driver
@pytest.mark.parametrize("at_once", [True, False])
def test_a_stop_that_cannot_be_confirmed_names_the_board(driver, at_once):
    async def script(radio):
        await while_open(radio)
        radio.run.parts.emulator.devices[1].connected = False
        asked = now(radio.run)
        reply = await radio.try_to("stop", now=at_once)
        assert now(radio.run) - asked < 1.5
        await asyncio.sleep(10)
        return reply, await radio.ask("state")

    _, (reply, state) = converse_directly(script, **SMALL, boards=[{"driver": driver}] * 2)
    assert (reply["ok"], reply["stopped"]) == (not at_once, False) and "board 2" in reply["unsafe"][-1]
    assert not at_once or ("board 2" in reply["error"] and "board 1" not in reply["error"])
    assert (state["stop_wanted"], state["stopped"], len(state["unsafe"])) == (True, False, 1)
    assert "board 2" in state["unsafe"][0] and "no answer" in state["unsafe"][0]


def test_a_resume_that_is_lost_in_an_outage_is_sent_again():
    async def script(radio):
        await radio.ask("stop", now=True)
        await asyncio.sleep(3)
        device = radio.run.parts.emulator.devices[0]
        device.connected = False
        await radio.ask("resume")
        await asyncio.sleep(1.5)
        device.connected = True
        await asyncio.sleep(30)

    run, _ = converse_directly(script, **SMALL)
    assert len(run.dwells) > 40 and not any(dwell.missed for dwell in run.dwells[-40:])


@pytest.mark.parametrize("at_once", [True, False])
@pytest.mark.parametrize("at_start", [True, False])
def test_a_stop_cuts_a_sounding_short_and_a_resume_repeats_it(at_start, at_once):
    async def script(radio):
        if not at_start:
            await radio.frames(1)
            await radio.ask("leave", user=2)
            await radio.ask("join", user=2)
        await asyncio.sleep(4)
        asked, plans = now(radio.run), len(radio.run.plans)
        await radio.ask("stop", now=at_once)
        await asyncio.sleep(asked + 0.5 - now(radio.run))
        assert now(radio.run) - asked < 1 and is_shut(radio.run)
        await asyncio.sleep(8)
        assert is_shut(radio.run) and len(radio.run.plans) == plans and (await radio.ask("state"))["stopped"]
        await radio.ask("resume")
        await radio.frames(2)
        assert len(radio.run.plans) == plans + 1

    run, _ = converse_directly(script, early=at_start, sounding={"at_start": at_start, "on_drop_db": 3})
    assert run.dwells[-1].delivered_rate == pytest.approx(run.dwells[-1].planned_rate, rel=0.01)


def test_a_stop_while_connecting_reaches_the_boards_that_have_answered():
    async def script(radio):
        emulator = radio.run.parts.emulator
        emulator.devices[0].shutters.command(np.full(4, 2000.0), 0)
        emulator.devices[1].connected = False
        reply = await radio.try_to("stop", now=True)
        assert is_shut(radio.run) and not reply["ok"] and "board 2" in reply["error"]
        emulator.devices[1].connected = True
        await asyncio.sleep(2)
        assert (await radio.ask("state"))["stopped"] and not radio.run.grants
        await radio.ask("resume")
        await radio.frames(1)

    converse_directly(script, early=True, **SMALL, boards=[{}, {}])


def test_a_stop_withdraws_the_standing_grants_at_once():
    async def script(radio):
        await radio.frames(1)
        standing = {grant["number"] for grant in (await radio.ask("state"))["grants"]}
        await radio.ask("stop", now=True)
        return standing

    run, standing = converse_directly(script, **SMALL)
    assert standing and standing <= {each.number for each in run.of(Withdrawal) if each.reason == "stopped"}


def test_a_resume_takes_back_a_stop_that_waits_for_the_frame_to_end():
    async def script(radio):
        await radio.frames(1)
        assert (await radio.ask("stop"))["stopped"] is False
        await radio.ask("resume")
        await radio.frames(2)

    run, _ = converse_directly(script, **SMALL)
    assert run.summary["missed_dwells"] == 0 and "stop" not in {cause for _, cause, *_ in run.moves}


@every_driver
def test_a_board_that_restarts_while_stopped_is_stopped_again(driver):
    async def script(radio):
        await while_open(radio)
        await radio.ask("stop", now=True)
        device, layout = radio.run.parts.emulator.devices[0], radio.run.parts.loaded.layout
        device.restart(now(radio.run))
        device.shutters.command(layout.open.astype(float), now(radio.run))  # Limp shutters swing open.
        await asyncio.sleep(2)
        assert is_shut(radio.run) and (await radio.ask("state"))["stopped"]

    converse_directly(script, **SMALL, boards__1__driver=driver)


@with_feedback
def test_a_jam_keeps_a_stop_in_doubt_is_not_pushed_and_is_shut_once_it_is_free(driver):
    async def script(radio):
        await while_open(radio)
        shutters = radio.run.parts.emulator.devices[0].shutters
        index = int(radio.run.parts.emulator.positions().argmax())
        shutters.jam(index, True, now(radio.run))
        reply = await radio.try_to("stop", now=True)
        assert not reply["ok"] and f"actuator {index + 1} is jammed" in reply["error"]
        pushing = []
        for _ in range(200):
            await asyncio.sleep(0.1)
            pushing.append(abs(shutters.commanded[index] - shutters.shafts(now(radio.run))[index]) > 1)
        assert 0 < np.mean(pushing) < 0.1 and not (await radio.ask("state"))["stopped"]
        shutters.jam(index, False, now(radio.run))
        await asyncio.sleep(6)
        assert is_shut(radio.run) and (await radio.ask("state"))["stopped"]

    run, _ = converse_directly(script, **SMALL, boards__1__driver=driver)
    assert [fault.kind for fault in run.faults] == ["jam"]


@pytest.mark.parametrize("driver", ["native", "maestro"])
def test_without_feedback_a_stop_is_confirmed_only_after_a_whole_stroke(driver):
    async def script(radio):
        await radio.frames(1)
        asked = now(radio.run)
        await radio.ask("stop", now=True)
        assert is_shut(radio.run) and 1 < now(radio.run) - asked < 1.5

    slow = {"actuators__stroke_ms": 1000, "schedule__dwell_ms": 2000, "emulator__feedback": False}
    converse_directly(script, **SMALL, **slow, boards__1__driver=driver)


@with_feedback
def test_a_run_that_ends_with_a_shutter_jammed_open_says_so(lcxctl, driver):
    rig = {**SMALL, "clock": "virtual", "boards__1__driver": driver, "safety__state": "open"}
    jam = [{"kind": "jam", "actuator": 3}]
    outcome = lcxctl("run", "--frames", 2, *options(**rig, emulator__faults=jam))
    assert outcome.code == 1 and "not made safe" in outcome.err and "actuator 3 is jammed" in outcome.err
    run = Recording(**rig, emulator__faults=jam).run(2)
    assert run.parts.emulator.devices[0].shutters.commanded[2] == run.parts.loaded.layout.shut[2]


@with_feedback
def test_safe_goes_by_the_shaft(lcxctl, driver):
    rig = options(**SMALL, clock="virtual", boards__1__driver=driver, safety__state="open")
    assert lcxctl("safe", *rig).out.endswith(": open.\n")
    outcome = lcxctl("safe", *rig, *options(emulator__faults=[{"kind": "jam", "actuator": 3}]))
    assert outcome.code == 1 and "NOT SAFE: actuator 3 is jammed" in outcome.out


@pytest.mark.parametrize("command", [["sound"], ["calibrate", "sweep"]])
def test_a_measurement_is_kept_but_fails_if_the_rig_is_left_unsafe(lcxctl, tmp_path, command):
    jammed = options(**SMALL, safety__state="open", emulator__faults=[{"kind": "jam", "actuator": 3}])
    outcome = lcxctl(*command, "--out", "result", *jammed)
    assert outcome.code == 1 and "not made safe" in outcome.err and (tmp_path / "result").exists()


@every_driver
def test_leaving_outlasts_a_short_outage_and_any_number_of_cancellations(driver):
    run = Recording(**SMALL, boards__1__driver=driver, safety__watchdog_ms=20_000)
    device = run.parts.emulator.devices[0]

    async def main():
        running = asyncio.create_task(run.run_forever())
        await asyncio.sleep(3)
        device.connected = False
        for _ in range(20):
            running.cancel()
            await asyncio.sleep(0.1)
        assert not is_shut(run)
        device.connected = True
        return await running

    assert run.parts.clock.run(main())["unsafe"] == [] and is_shut(run)
    assert run.of(Withdrawal)[-1].reason == "the run has ended"
    assert run.of(Withdrawal)[-1].number == run.grants[-1].number


def midway(radio):
    """Waits until some shafts are a quarter of a second into a move."""
    return asyncio.sleep(radio.run.dwells[-1].start_s + 4.25 - now(radio.run))


HOLDING = {**SMALL, "safety__state": "hold", "actuators__stroke_ms": 1000, "schedule__dwell_ms": 2000}


@every_driver
def test_holding_still_is_confirmed_only_once_the_shutters_are_still(driver):
    async def script(radio):
        await radio.frames(1)
        await midway(radio)
        shutters = radio.run.parts.emulator.devices[0].shutters
        assert shutters.moving(now(radio.run)).any()
        await radio.ask("stop", now=True)
        assert not shutters.moving(now(radio.run)).any()

    converse_directly(script, **HOLDING, boards__1__driver=driver)


@with_feedback
def test_a_servo_that_jams_as_the_rig_is_told_to_hold_stops_pushing(driver):
    async def script(radio):
        await radio.frames(1)
        await midway(radio)
        shutters = radio.run.parts.emulator.devices[0].shutters
        index = int(np.abs(shutters.commanded - shutters.shafts(now(radio.run))).argmax())
        shutters.jam(index, True, now(radio.run))
        await radio.ask("stop", now=True)
        held = radio.run.parts.emulator.positions()
        shutters.jam(index, False, now(radio.run))
        await asyncio.sleep(2)
        np.testing.assert_allclose(radio.run.parts.emulator.positions(), held, atol=0.5)

    converse_directly(script, **HOLDING, boards__1__driver=driver)


@pytest.mark.parametrize("in_an_outage", [True, False])
def test_a_stop_that_the_end_of_the_run_overtakes_is_still_latched(in_an_outage):
    async def script(radio):
        await radio.frames(1)
        device = radio.run.parts.emulator.devices[0]
        device.connected = not in_an_outage
        await radio.try_to("stop", now=in_an_outage)
        asyncio.get_running_loop().call_later(1, setattr, device, "connected", True)

    run, _ = converse_directly(script, **SMALL)
    assert [cause for _, cause, *_ in run.moves][-1] == "release" and any(
        move[1] == "stop" for move in run.moves
    )


def test_grants_resume_on_a_link_that_is_slower_than_the_lead():
    async def script(radio):
        await radio.frames(1)
        await radio.ask("leave", user=2)
        await radio.frames(2)

    slow = {
        "boards": [{"driver": "dynamixel", "baud": 57_600}],
        "schedule": {"mode": "static", "dwell_ms": 1000},
    }
    assert converse_directly(script, **slow)[0].summary["missed_dwells"] == 0
