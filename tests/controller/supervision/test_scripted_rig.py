"""The supervisors, on boards that fail just as they are told to."""

import asyncio

import numpy as np
import pytest

from controller.errors import InputError, RigError
from controller.faults import FaultKind
from controller.supervision.position_holder import PositionHolder
from controller.supervision.rig_supervisor import RigSupervisor
from controller.supervision.settled_readings import measure_across_band, move_only
from controller.supervision.states import State
from tests.controller.supervision.scripted import bench

OPEN = np.array([2000, 2000])


def supervise(script, rig=None):
    """Gives the kinds of fault that were reported."""
    rig, kinds = rig or bench(), []
    supervisor = RigSupervisor(rig.boards, rig.model, rig.config, rig.clock)
    supervisor.on_fault = lambda kind, message: kinds.append(kind)

    async def main():
        async with supervisor:
            await script(supervisor, rig.boards[-1])

    rig.clock.run(main())
    return kinds


@pytest.mark.parametrize("has_stopped_before", [False, True])
def test_a_latch_that_someone_else_sets_is_never_lifted(has_stopped_before):
    async def script(rig, board):
        if has_stopped_before:
            rig.stop()
            await rig.wait_for_verdict(1)
            rig.resume()
            await asyncio.sleep(0.5)
        assert rig.ready and not board.stopped
        board.stopped = True
        await asyncio.sleep(2)
        assert board.stopped and rig.latched_by_others and not rig.ready

    assert supervise(script)[0] == "stopped"


def test_attempts_to_reconnect_back_off_and_start_afresh_after_a_recovery():
    async def script(rig, board):
        for _ in range(2):
            board.calls, board.failures = (
                [],
                {"status": [FaultKind.RESTART], "connect": [FaultKind.RESTART] * 4},
            )
            await asyncio.sleep(1)
            assert np.diff(board.times("connect")) == pytest.approx([0.02, 0.04, 0.08, 0.16]) and rig.ready
        assert rig.interruptions == 2

    assert supervise(script) == ["restart", "recovered"] * 2


def test_a_silent_board_is_planned_around_only_after_its_watchdog_and_a_stroke():
    async def script(rig, board):
        board.failures = {"status": [FaultKind.LOST], "connect": [FaultKind.LOST] * 8}
        await asyncio.sleep(1.2)
        assert not rig.absent and not rig.ready
        await asyncio.sleep(0.3)
        assert rig.ready and rig.state.stuck == {1: 1000}
        with pytest.raises(RigError, match=r"board 2 .* failed"):
            await PositionHolder(rig).go(OPEN)
        await asyncio.sleep(4)
        assert rig.ready and not rig.absent and not rig.state.stuck

    assert supervise(script, bench(boards=2)) == ["lost", "absent", "recovered"]


def test_a_move_is_given_up_after_as_many_tries_as_the_error_says():
    async def script(rig, board):
        board.failures = {"move": [FaultKind.REFUSED] * 20}
        with pytest.raises(RigError) as raised:
            await rig.go(OPEN)
        assert f"in {len(board.times('move'))} tries" in str(raised.value)

    supervise(script)


@pytest.mark.parametrize(
    ("lead", "kind", "told"),
    [
        ("holding_lead", FaultKind.LATE, []),
        ("holding_lead", FaultKind.RESTART, ["restart", "recovered"]),
        ("measuring_lead", FaultKind.LATE, ["late", "recovered"]),
    ],
)
def test_a_late_move_is_no_news_only_while_a_lead_is_being_tried(lead, kind, told):
    async def script(rig, board):
        board.failures = {"move": [kind]}
        await rig.go(OPEN, getattr(rig, lead))
        assert board.positions.tolist() == [2000, 2000]
        rig.report(FaultKind.LATE, "afterwards")

    assert supervise(script) == [*told, "late"]


@pytest.mark.parametrize("has_watchdog", [True, False])
def test_a_link_too_slow_for_the_watchdog_says_how_long_it_needs(has_watchdog):
    async def script(rig, board):
        assert not has_watchdog

    rig = bench()
    board = rig.boards[0]
    board.status_s, board.abilities = 0.25, board.abilities._replace(watchdog=has_watchdog)
    if has_watchdog:
        with pytest.raises(InputError, match="watchdog_ms to 1251,"):
            supervise(script, rig)
    else:
        supervise(script, rig)


def test_a_stop_that_a_board_forgets_is_sent_again_and_otherwise_left_alone():
    async def script(rig, board):
        rig.stop()
        await asyncio.sleep(6)
        assert len(board.times("stop")) == 1 and rig.supervisors[0].state is State.SAFE
        board.stopped = False
        await asyncio.sleep(0.3)
        assert len(board.times("stop")) == 2 and not rig.unsafe

    assert supervise(script) == []


def test_a_jam_fails_only_the_moves_that_ask_for_that_actuator():
    async def script(rig, board):
        board.jammed = [1]
        with pytest.raises(RigError, match="slots 3, 4 stopped at 1000, short of 1800"):
            await move_only(rig, [np.array([1500, 1800])], 0)
        await move_only(rig, [np.array([1700, -1])], 0)
        assert board.positions.tolist() == [1700, 1000]

    supervise(script, bench(4, groups=2))


@pytest.mark.parametrize("spoilt", [3, 4])
def test_a_reading_that_a_fault_overlaps_is_taken_again_but_not_for_ever(spoilt):
    async def script(rig, board):
        class Meter:
            reads = 0

            async def read_band(self):
                self.reads += 1
                board.failures = {"status": [FaultKind.RESTART] * (self.reads <= spoilt)}
                await asyncio.sleep(0.2)
                return self.reads

        if spoilt == 3:
            assert await measure_across_band(rig, [Meter()], OPEN) == [4]
        else:
            with pytest.raises(RigError, match="the same reading 4 times"):
                await measure_across_band(rig, [Meter()], OPEN)

    supervise(script)


@pytest.mark.parametrize(("latched", "ends_at"), [(False, 2000), (True, 1000)])
def test_held_shutters_are_put_back_after_a_fault_but_not_after_a_stop(latched, ends_at):
    async def script(rig, board):
        holder = PositionHolder(rig)
        keeping = asyncio.create_task(holder.keep())
        await holder.go(OPEN)
        board.positions, board.stopped = np.full(2, 1000.0), latched
        board.failures = {"status": [FaultKind.WATCHDOG]}
        await asyncio.sleep(0.5)
        board.stopped = False
        await asyncio.sleep(1.5)
        keeping.cancel()
        assert rig.ready and board.positions.tolist() == [ends_at] * 2

    supervise(script)


@pytest.mark.parametrize(
    ("state", "jammed", "doubts"),
    [("shut", [], []), ("hold", [1], []), ("shut", [1], ["stuck short of the safe state: actuator 4"])],
)
def test_parking_names_the_actuators_that_are_stuck_short(state, jammed, doubts):
    async def script(rig, board):
        holder = PositionHolder(rig)
        await holder.go(np.full(4, 2000))
        board.jammed = jammed
        assert await holder.park() == [f"{board.spec}: {doubt}" for doubt in doubts]
        assert board.positions[0] == (2000 if state == "hold" else 1000)

    supervise(script, bench(4, boards=2, safety={"state": state}))
