"""Single moves, and how long the rig waits for what."""

import asyncio

import numpy as np
import pytest

from controller.errors import BoardError, InputError, RigError
from controller.faults import FaultKind
from tests.support.rigs import DRIVERS, SMALL, Recording, is_shut, now

OPEN, SHUT = np.full(8, 2000), np.full(8, 1000)


def connected(work, *faults, **settings):
    run = Recording(**SMALL | {"emulator": {"ideal": True, "faults": list(faults)}} | settings)
    run.rig, run.device = run.control.rig, run.parts.emulator.devices[0]

    async def main():
        async with run.control.connected():
            await asyncio.wait_for(work(run), 1000)
            run.left_at = now(run)

    run.parts.clock.run(main())
    return run


async def seconds(run, work):
    began = now(run)
    await work
    return now(run) - began


def test_a_move_returns_as_soon_as_it_is_confirmed():
    async def work(run):
        lead_s, guard_s = 0.2, 0.1101
        assert 0 < await seconds(run, run.rig.go(OPEN)) - lead_s - guard_s < 0.006
        hurried_s = 0.025 + 2 * run.rig.timing.move_s
        assert 0 < await seconds(run, run.rig.go(SHUT, run.rig.measuring_lead)) - hurried_s - guard_s < 0.006
        assert is_shut(run) and await seconds(run, run.rig.go(SHUT)) == 0

    connected(work)


def test_a_hurried_move_that_is_late_gets_a_longer_lead():
    async def work(run):
        run.parts.clock.loop.call_later(0.001, run.parts.clock.stall, 0.08)
        await run.rig.go(run.parts.loaded.layout.open, run.rig.measuring_lead)
        assert [fault.kind for fault in run.faults] == ["late", "recovered"]
        asked = now(run)
        await run.rig.go(run.parts.loaded.layout.shut, run.rig.measuring_lead)
        assert 0.05 < run.moves[-1][0] - asked < 0.06

    connected(work, boards__1__driver="feetech")


def test_a_move_gives_up_on_a_silent_board_and_says_why():
    async def work(run):
        run.device.connected = False
        asked = now(run)
        with pytest.raises(RigError, match="no answer"):
            await run.rig.go(OPEN)
        assert 15 < now(run) - asked < 15.5

    run = connected(work)
    assert now(run) - run.left_at == pytest.approx(4.11, abs=0.01) and len(run.control.unsafe) == 1


def test_a_move_that_is_always_refused_is_tried_eight_times():
    async def work(run):
        async def refuse(*_):
            raise BoardError(FaultKind.REFUSED, "no")

        run.rig.boards[0].move = refuse
        with pytest.raises(RigError, match="in 8 tries"):
            await run.rig.go(OPEN)

    assert [fault.kind for fault in connected(work).faults].count("refused") == 8


@pytest.mark.parametrize("watchdog_ms", [1000, 3000])
def test_a_board_is_absent_only_once_its_watchdog_has_shut_it(watchdog_ms):
    async def work(run):
        await run.rig.go(OPEN)
        run.device.connected, run.cut_at = False, now(run)
        while not run.rig.absent:
            await asyncio.sleep(0.01)
        assert (run.parts.emulator.positions()[:4] == 1000).all() and run.rig.ready
        assert 0.5 < now(run) - run.cut_at - watchdog_ms / 1e3 < 2
        await run.rig.go(SHUT)
        assert run.control.state().stuck == [1, 2, 3, 4] and run.control.boards_ready == 1

    connected(work, boards=[{}, {}], safety__watchdog_ms=watchdog_ms)


def test_a_short_outage_costs_little_more_than_itself():
    async def work(run):
        for _ in range(3):
            run.device.connected = False
            await asyncio.sleep(0.95)
            run.device.connected, back_at = True, now(run)
            while not run.rig.ready:
                await asyncio.sleep(0.01)
            assert now(run) - back_at < 0.4

    assert [fault.kind for fault in connected(work).faults] == ["lost", "recovered"] * 3


@pytest.mark.parametrize("driver", DRIVERS)
def test_a_stop_follows_a_returning_board_within_a_second(driver):
    async def work(run):
        await run.rig.go(run.parts.loaded.layout.open)
        for outage_s in (9.0, 9.7, 10.4):
            run.device.connected = False
            await run.control.stop(now=True)
            await asyncio.sleep(outage_s)
            run.device.connected = True
            await asyncio.sleep(1)
            assert run.control.state().stopped and is_shut(run)
            run.control.resume()
            await run.rig.go(run.parts.loaded.layout.open)

    connected(work, boards__1__driver=driver)


def test_an_idle_board_is_polled_ten_times_a_second_stopped_or_not():
    async def work(run):
        for _ in range(2):
            before = run.control.links()[0]["requests"]
            await asyncio.sleep(10)
            assert 90 <= run.control.links()[0]["requests"] - before <= 100
            await run.control.stop(now=True)

    assert [move[1] for move in connected(work).moves] == ["stop", "release"]


@pytest.mark.parametrize(("factor", "allowed_ms"), [(1.1, (125, 125)), (2, (215, 221)), (40, (1000, 1000))])
def test_a_slow_servo_is_allowed_a_little_more_than_it_took(factor, allowed_ms):
    async def work(run):
        await run.rig.go(OPEN)
        assert allowed_ms[0] <= round(run.rig.state.model.stroke_s[5] * 1e3) <= allowed_ms[1]
        assert run.faults[1].message.endswith(
            f"actuator 6 is slow; now allowing {run.rig.state.model.stroke_s[5] * 1e3:.0f} ms for a stroke"
        )

    connected(work, {"kind": "slow", "actuator": 6, "factor": factor}, boards=[{}, {}])


@pytest.mark.parametrize(("miss", "jammed"), [(20, []), (21, [2, 3])])
def test_the_tolerance_decides_both_a_jam_and_safety(miss, jammed):
    async def work(run):
        await run.rig.go(SHUT + miss)
        for index in (1, 2):
            run.device.shutters.jam(index, True, now(run))
        await run.rig.go(SHUT)
        assert run.control.state().stuck == jammed
        assert not jammed or "actuators 2, 3 are not where" in run.faults[0].message

    assert bool(connected(work).control.unsafe) == bool(jammed)


def test_a_link_too_slow_for_the_watchdog_is_refused_with_the_time_that_it_needs():
    slow = {"emulator__link__latency_ms": 100}
    with pytest.raises(InputError, match=r"raise safety.watchdog_ms to 10[23]\d"):
        connected(lambda run: asyncio.sleep(0), **slow)
    connected(lambda run: asyncio.sleep(0), **slow, safety__watchdog_ms=1040)
    connected(
        lambda run: asyncio.sleep(0),
        emulator__link__latency_ms=40,
        safety__watchdog_ms=300,
        boards__1__driver="maestro",
    )


def test_a_board_that_never_answered_is_named_and_the_others_are_released():
    run = Recording(**SMALL, boards=[{}, {}], emulator__faults=[{"kind": "vanish", "board": 2}])
    with pytest.raises(RigError, match="board 2"):
        run.run(1)
    assert now(run) < 4.5 and run.control.unsafe == [] and [move[1] for move in run.moves] == ["release"]


def test_a_port_that_will_not_open_again_counts_as_silent():
    async def work(run):
        link = run.rig.boards[0].link
        for failure in (lambda: asyncio.sleep(5), refuse):
            link._open, opens = failure, link._open
            await link.close()
            await asyncio.sleep(2.5)
            assert run.rig.absent and run.rig.ready
            link._open = opens
            await asyncio.sleep(3)

    async def refuse():
        raise InputError("no such port")

    assert [fault.kind for fault in connected(work, boards=[{}, {}]).faults].count("link") == 2


def test_holding_still_is_safe_wherever_the_shutters_are():
    async def work(run):
        await run.rig.go(OPEN)
        assert (await run.control.stop(now=True)).stopped

    run = connected(work, safety__state="hold", actuators__max_starts=2)
    assert (run.parts.emulator.positions() == 2000).all() and run.control.unsafe == []


def test_a_fault_while_leaving_in_waves_delays_safety_only_briefly():
    async def work(run):
        await run.rig.go(OPEN)
        run.parts.emulator.devices[1].connected = False

    run = connected(work, boards=[{}, {}], actuators__max_starts=2, safety__watchdog_ms=60_000)
    released_at = next(time for time, cause, *_ in run.moves if cause == "release")
    assert released_at - run.left_at == pytest.approx(0.2 + 0.17 + 1, abs=0.02)


def test_a_cancellation_while_leaving_is_passed_on_once_the_shutters_are_safe():
    run = Recording(**SMALL)

    async def visit():
        async with run.control.connected():
            await run.control.rig.go(OPEN)
            run.parts.clock.loop.call_later(0.01, asyncio.current_task().cancel)

    with pytest.raises(asyncio.CancelledError):
        run.parts.clock.run(visit())
    assert is_shut(run)


@pytest.mark.parametrize("leaving", [False, True])
def test_a_silent_board_is_tried_every_tenth_of_a_second_on_the_way_to_safety(leaving):
    async def work(run):
        async def refuse(*_, **__):
            tried_at.append(now(run))
            raise BoardError(FaultKind.LOST, "no answer")

        board = run.rig.boards[0]
        board.connect = board.stop = board.release = refuse
        if not leaving:
            await run.control.stop(now=True)
            await asyncio.sleep(5)

    tried_at = []
    connected(work)
    assert np.diff(tried_at[:20]) == pytest.approx([0, 0.02, 0.04, 0.08, *[0.1] * 15], abs=1e-6)
