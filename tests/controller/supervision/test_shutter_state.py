from dataclasses import replace

import numpy as np
import pytest

from controller.supervision.shutter_state import ShutterState
from tests.controller.supervision.scripted import bench


def shutters(*positions, backlash=0.0):
    state = ShutterState(replace(bench(len(positions)).model, backlash=np.full(len(positions), backlash)))
    state.observe(slice(0, len(positions)), np.array(positions, float))
    return state


def go(state, *positions):
    motion = state.prepare(np.array(positions))
    state.commit(motion)
    return motion


def test_a_shaft_goes_half_the_backlash_further_within_its_travel():
    state = shutters(1500, 1500, 1500, 1500, backlash=20)
    motion = go(state, 1700, 1499, 2000, -1)
    assert motion.shafts.tolist() == [1710, 1489, 2000, 1500]
    assert motion.travel_s == pytest.approx([0.021, 0.0011, 0.05, 0])
    assert motion.guard_s == pytest.approx(0.06)
    assert state.positions.tolist() == [1700, 1499, 2000, 1500]
    assert go(state, 1700, 1499, 2000, 1500).guard_s == 0


def test_a_shaft_outside_its_travel_is_allowed_a_whole_stroke():
    state = shutters(999, 1000, 2000, 2001)
    assert state.positions.tolist() == [1000, 1000, 2000, 1000] and not state.is_at(state.positions)
    assert go(state, 1000, 1000, 2000, 2000).travel_s == pytest.approx([0.1, 0, 0, 0.1])
    assert state.is_at(np.array([1000, 1000, 2000, 2000])) and not state.is_at(np.full(4, 1000))


def test_pinning_one_board_leaves_its_neighbours_as_they_were():
    state = shutters(1500, 1500, 1500, 1500)
    state.pin(slice(0, 4), {0: np.nan, 1: 1200, 2: 1300, 3: 2500})
    state.pin(slice(1, 3), {1: 1400.6})
    assert state.stuck == {0: 1000, 2: 1401, 3: 2000} and state.degraded
    assert go(state, 1700, 1700, 1700, 1700).travel_s == pytest.approx([0, 0.05, 0, 0])
    assert state.positions.tolist() == [1000, 1700, 1401, 2000]


def test_slowdowns_compound_and_are_lifted_board_by_board():
    state = shutters(1000, 1000)
    assert not state.degraded
    for row, factor in [(0, 2), (0, 3), (1, 1.5)]:
        state.slow_down(row, factor)
    assert state.model.stroke_s == pytest.approx([0.6, 0.15])
    state.restore_speed(slice(0, 1))
    assert state.model.stroke_s == pytest.approx([0.1, 0.15]) and state.degraded
    state.restore_speed(slice(1, 2))
    assert state.model.stroke_s == pytest.approx([0.1, 0.1]) and not state.degraded
