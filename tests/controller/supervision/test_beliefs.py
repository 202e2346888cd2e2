"""The arithmetic of supervision, against figures worked out by hand."""

import asyncio
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from controller.clock import VirtualClock
from controller.hardware.boards.board import Abilities, BoardStatus
from controller.supervision.link_timing import LinkTiming
from controller.supervision.shutter_state import ShutterState
from controller.supervision.states import TRANSITIONS, State, Trigger
from controller.supervision.stillness import wait_until_still
from tests.support.rigs import parts

ALL = slice(0, 4)


def shutters(backlash=0.0, **settings):
    """Four actuators from 1000 to 2000, with a stroke of 100 ms and 10.1 ms to settle."""
    return ShutterState(
        replace(parts(cable__slots=4, **settings).loaded.actuators, backlash=np.full(4, backlash))
    )


def test_a_shaft_that_is_unknown_or_out_of_range_is_given_a_whole_stroke():
    state = shutters()
    state.observe(ALL, np.array([999.0, 1000, 2000, 2001]))
    motion = state.prepare(np.array([1000, 1200, 2000, 2000]))
    assert motion.travel_s == pytest.approx([0.1, 0.02, 0, 0.1]) and motion.guard_s == pytest.approx(0.1101)
    state.observe(ALL, np.array([np.nan, 1500, 1500, 1500]))
    motion = state.prepare(np.array([-1, 0, 1501, -1]))
    np.testing.assert_equal(motion.shafts, [np.nan, 1000, 1501, 1500])
    assert motion.travel_s == pytest.approx([0, 0.05, 0.0001, 0])


def test_backlash_is_taken_up_from_either_side():
    state, visited = shutters(backlash=40), []
    for blade in (1500, 1500, 1600, 1590, 1589, 1995, 1000, 1100):
        state.commit(motion := state.prepare(np.full(4, blade)))
        visited.append(motion.shafts[0])
    assert visited == [1520, 1520, 1620, 1570, 1569, 2000, 1000, 1120]


def test_one_boards_pins_leave_the_others_alone():
    state = shutters()
    state.pin(slice(1, 3), {0: 1400.4, 1: np.nan})
    state.pin(slice(0, 1), {0: 2100})
    state.pin(slice(3, 4), {0: 1700})
    assert state.stuck == {0: 2000, 1: 1400, 2: 1000, 3: 1700}
    model = state.model
    state.pin(slice(3, 4), {0: 1700})
    assert state.model is model  # Or every reconnect would set off a new plan.
    state.pin(slice(1, 3), {})
    motion = state.prepare(np.full(4, 1500))
    assert (state.stuck, motion.shafts.tolist()) == ({0: 2000, 3: 1700}, [2000, 1500, 1500, 1700])
    assert motion.travel_s == pytest.approx([0, 0.01, 0.05, 0])


def test_slowness_compounds_until_it_is_forgiven():
    state = shutters()
    assert not state.degraded
    for row, factor in ((1, 1.5), (1, 3), (3, 1.25)):
        state.slow_down(row, factor)
    state.restore_speed(slice(0, 1))
    assert state.degraded and state.model.stroke_s == pytest.approx([0.1, 0.45, 0.1, 0.125])
    state.restore_speed(slice(0, 2))
    assert state.degraded and state.model.stroke_s == pytest.approx([0.1, 0.1, 0.1, 0.125])
    state.restore_speed(slice(2, 4))
    model = state.model
    state.restore_speed(ALL)
    assert not state.degraded and state.model is model and model.stroke_s == pytest.approx(0.1)


def board(link, timed, move_s, status_s, delay_s=0.0, give_up_s=0.0):
    abilities = Abilities(timed_moves=timed, feedback=False, watchdog=False)
    times = {"move_s": move_s, "status_s": status_s, "delay_s": delay_s, "give_up_s": give_up_s}
    return SimpleNamespace(spec=SimpleNamespace(link=link), abilities=abilities, **times)


def test_the_busiest_link_sets_each_time():
    rig = parts(cable__slots=4)
    boards = [
        board("a", True, 0.02, 0.01, delay_s=0.034, give_up_s=0.4),
        board("a", True, 0.03, 0.02),
        board("b", False, 0.007, 0.04, delay_s=0.03, give_up_s=0.9),
        board("b", False, 0.004, 0.03),
    ]
    timing = LinkTiming.of(boards, rig.config)
    assert timing == pytest.approx(LinkTiming(0.05, 0.081, 0.4, 0.041, 0.14, 0.081 + 1.3 * 0.14 + 0.9))
    assert LinkTiming.of(boards[:1], rig.config)[2:5] == pytest.approx((0.2, 0.034, 0.1))
    model = timing.applied_to(rig.loaded.actuators)
    assert (model.settle_s, model.stagger_s) == pytest.approx((0.0511, 0.075))


@pytest.mark.parametrize(
    ("position", "moving_until", "not_before", "ends_at"),
    [
        (lambda time: 0, 0, 0, 0.1),
        (lambda time: round(10 * time) % 2, 0, 0, 0.1),  # One count is noise.
        (lambda time: 20 * min(time, 1), 0, 0, 1.1),
        (lambda time: 0, 0.55, 0, 0.6),
        (lambda time: 0, 0, 0.75, 0.9),
        (lambda time: 100 * time, 0, 2.05, 7.1),  # It never rests.
    ],
)
def test_waiting_for_shafts_to_be_still(position, moving_until, not_before, ends_at):
    clock = VirtualClock()

    async def read():
        return BoardStatus(
            np.array([float(position(clock.now()))]), np.array([clock.now() < moving_until]), {}
        )

    clock.run(asyncio.wait_for(wait_until_still(read, clock, not_before), 60))
    assert clock.now() == pytest.approx(ends_at)


def test_every_state_gives_way_to_a_stop_and_none_is_safe_or_ready_unchecked():
    assert {TRANSITIONS[state][Trigger.SAFETY_WANTED] for state in State} == {State.STOPPING}
    ways_in = {(state, trigger, to) for state in State for trigger, to in TRANSITIONS[state].items()}
    assert {way[:2] for way in ways_in if way[2] is State.SAFE} == {(State.STOPPING, Trigger.DONE)}
    assert {way[:2] for way in ways_in if way[2] is State.READY} == {(State.SETTLING, Trigger.DONE)}
