"""What is granted follows what the boards confirm."""

import asyncio

import numpy as np
import pytest

from controller.serving.events import Withdrawal
from firmware_protocol.framing import Decoder, Packet
from firmware_protocol.messages import Kind
from tests.support.rigs import SMALL, Recording, now

with_feedback = pytest.mark.parametrize("driver", ["native", "dynamixel", "feetech"])
JAM = {"kind": "jam", "actuator": 7, "at_s": 3}


def rig(*faults, **settings):
    run = Recording(**SMALL | {"emulator__ideal": True, "emulator__faults": list(faults)} | settings)
    run.device, run.at = run.parts.emulator.devices[0], run.parts.clock.loop.call_at
    return run


def kinds(run):
    return [fault.kind for fault in run.faults]


@with_feedback
@pytest.mark.parametrize("then", [[], [{"kind": "stall", "at_s": 7, "for_s": 2}]])
def test_a_jammed_servo_is_told_to_stop_pushing_and_stays_put_when_it_frees(driver, then):
    run, strain = rig(JAM | {"for_s": 12}, *then, boards__1__driver=driver), []

    def look():
        strain.append(abs(run.device.shutters.commanded[6] - run.parts.emulator.positions()[6]))

    for time_s in (6.9, 12):
        run.at(time_s, look)
    run.run(10)
    assert kinds(run)[:2] == ["unconfirmed", "jam"] and max(strain) <= 0.5
    assert not any(dwell.disturbed_ms or dwell.missed for dwell in run.dwells if dwell.start_s > 12)


@with_feedback
def test_a_jammed_shutter_is_still_watched(driver):
    run = rig(JAM | {"for_s": 5}, boards__1__driver=driver)

    def knock():
        layout = run.parts.loaded.layout
        middle = (layout.shut[6] + layout.open[6]) / 2
        far_end = layout.shut[6] if run.parts.emulator.positions()[6] > middle else layout.open[6]
        run.device.shutters.command(np.where(np.arange(8) == 6, far_end, np.nan), now(run), "fault")

    run.at(10.2, knock)
    run.run(10)
    assert kinds(run) == ["unconfirmed", "jam", "unconfirmed"] and run.faults[2].time_s < 10.5
    assert run.plans[-1].positions == run.plans[0].positions  # It moves, so it is trusted again.


def test_an_absent_board_that_returns_with_its_stop_latched_pauses_the_run():
    run = rig({"kind": "vanish", "at_s": 3, "for_s": 7}, boards=[{}, {}])
    run.at(9, lambda: run.device.receive(Packet(1, Kind.STOP, 1, 0).encode(), now(run)))
    run.at(25, lambda: run.device.restart(now(run)))
    run.run(16)
    assert kinds(run)[-3:] == ["absent", "stopped", "recovered"]
    starts = np.array([grant.start_s for grant in run.grants])
    assert ((starts > 6) & (starts < 10)).any() and (starts > 28).any()
    assert not ((starts > 12.5) & (starts < 25)).any()


@pytest.mark.parametrize("driver", ["maestro", "dynamixel"])
@pytest.mark.parametrize("cut_s", [3.0, 3.5, 4.0, 4.5])
def test_an_absent_board_is_taken_to_be_where_it_was_last_heard(driver, cut_s):
    run = rig(boards=[{"driver": driver}] * 2)

    def cut_between_moves(event):
        if event.type == "grant" and event.start_s > cut_s:  # Its move is held, and is never written.
            run.device.connected = False

    run.listen(cut_between_moves)
    run.run(8)
    assert "absent" in kinds(run)
    assert run.plans[-1].positions[0][:4] == run.parts.emulator.positions()[:4].tolist()


@pytest.mark.parametrize("driver", ["dynamixel", "feetech"])
def test_a_dead_bus_of_fifty_is_noticed_in_the_stated_time(driver):
    vanish = {"kind": "vanish", "at_s": 5, "for_s": 30}
    run = Recording(boards__1__driver=driver, emulator__faults=[vanish]).run(5)
    assert run.faults[0].kind == "lost" and run.faults[0].time_s - 5 < run.summary["detection_ms"] / 1e3


def test_a_move_that_is_not_acknowledged_is_not_granted():
    run = rig()
    receive = run.device.receive

    def deaf_to_moves(data, time):
        is_move = any(packet.kind == Kind.MOVE for packet in Decoder().feed(data))
        return b"" if is_move and 3 < time < 6 else receive(data, time)

    run.device.receive = deaf_to_moves
    run.run(5)
    assert "late" in kinds(run) and not any(3.3 < grant.start_s < 6 for grant in run.grants)


@with_feedback
def test_a_shaft_that_is_in_place_but_still_moving_is_not_confirmed(driver):
    run = rig(boards__1__driver=driver, emulator__settle_ms=60).run(3)
    assert kinds(run)[:2] == ["unconfirmed", "slow"] and not run.dwells[-1].disturbed_ms


@pytest.mark.parametrize(("stall_s", "withdrawn"), [(0.4, False), (0.8, True)])
def test_only_a_long_stall_withdraws_the_grants(stall_s, withdrawn):
    stall = {"kind": "stall", "at_s": 3, "for_s": stall_s}
    run = rig(stall, schedule={"mode": "static", "dwell_ms": 5000}).run(1)
    assert kinds(run) == ["stall"] and [each.reason for each in run.of(Withdrawal)] == ["stall"] * withdrawn


def test_a_bug_in_a_driver_ends_the_run_with_the_shutters_safe():
    run = rig()
    board = run.parts.boards[0]
    status = board.status

    async def broken_once():
        board.status = status
        raise ZeroDivisionError

    run.at(3, setattr, board, "status", broken_once)
    with pytest.raises(ZeroDivisionError):
        run.run(10)
    assert now(run) < 5 and (run.parts.emulator.positions() == 1000).all()


def test_a_rig_whose_boards_are_all_gone_grants_nothing():
    run = rig({"kind": "vanish", "at_s": 3, "for_s": 10}).run(10)
    assert "absent" in kinds(run) and not any(4 < grant.start_s < 13 for grant in run.grants)
    assert not run.dwells[-1].missed


def test_a_silent_board_is_asked_less_and_less_often():
    run = rig({"kind": "vanish", "at_s": 1}, schedule__mode="static")
    health, counts = run.parts.boards[0].health, []
    for time_s in (20, 60):
        run.at(time_s, lambda: counts.append(health.requests))
    run.parts.clock.run(asyncio.wait_for(run.run_forever(), 61))
    assert 15 <= counts[1] - counts[0] <= 20
