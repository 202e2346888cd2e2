"""Each frame gives receivers 1 to 3 one reading, in the dwell of user 1."""

import numpy as np
import pytest

from controller.serving.level_steps import LevelSteps

HELD = np.array([1000, 1500])


def steps_in(*frames, steps=None):
    steps = steps or LevelSteps()
    return [steps.hear(1, HELD, {n: np.array([x]) for n, x in enumerate(each, 1) if x}) for each in frames]


@pytest.mark.parametrize(("level", "stepped"), [(1.061, [1, 3]), (0.939, [1, 3]), (1.059, [])])
def test_half_a_decibel_at_two_receivers_is_a_step_once_it_has_lasted_two_frames(level, stepped):
    assert steps_in((1, 1, 1), (level, 1, level), (level, 1, level)) == [[], [], stepped]


@pytest.mark.parametrize(
    "frames",
    [
        [(1, 1, 1), (2, 1, 1), (2, 1, 1), (2, 1, 1)],  # One user moves.
        [(1, 1, 1), (2, 1, 1), (2, 2, 1), (2, 2, 1), (2, 2, 1)],  # And then another.
        [(1, 1, 1), (1, 1, 1), (2, 2, 2), (1, 1, 1), (1, 1, 1)],  # Someone walks past.
        [(1, 1, 1), (2, 2, 1), (2, 0, 1), (2, 2, 1)],  # A receiver misses a reading.
    ],
)
def test_these_are_no_step(frames):
    assert not any(steps_in(*frames))


@pytest.mark.parametrize(("level", "stepped"), [(1.31, [1, 2]), (1.29, [])])
def test_a_step_must_be_three_times_the_scatter(level, stepped):
    spread = 0.1 / np.sqrt(2)
    levels = (1 - spread, 1 + spread, level + spread, level - spread)
    assert steps_in(*[(each, each) for each in levels])[-1] == stepped


@pytest.mark.parametrize(("loudest", "stepped"), [(199, [1, 2]), (201, [])])
def test_a_step_far_under_a_receivers_loudest_reading_may_be_noise(loudest, stepped):
    steps = LevelSteps()
    steps.hear(2, HELD, {1: np.array([loudest]), 2: np.array([loudest])})
    assert steps_in((1, 1), (2, 2), (2, 2), steps=steps)[-1] == stepped
    assert steps_in((2, 2), (2, 2), (2, 2), steps=steps)[-2:] == [stepped, [1, 2]]
    assert steps.loudest == {1: loudest, 2: loudest}


def test_other_positions_start_afresh():
    steps = LevelSteps()
    steps.hear(1, HELD + 1, {1: np.array([2.0]), 2: np.array([2.0])})
    assert not any(steps_in((1, 1), (1, 1), (1, 1), steps=steps))


def test_a_slow_drift_is_forgotten_as_it_goes():
    assert not any(steps_in(*[(1.005**frame,) * 2 for frame in range(100)]))


@pytest.mark.parametrize(
    ("leak", "own", "stepped"), [(0.21, 1.05, [2]), (0.19, 1, []), (0.3, 0.93, []), (0, 1, [])]
)
def test_one_receiver_is_enough_if_it_hears_more_in_anothers_dwell_and_the_same_in_its_own(
    leak, own, stepped
):
    steps = LevelSteps()
    for overheard, heard in ((0.1, 1), (leak, own), (leak, own)):
        steps.hear(2, HELD, {2: np.array([heard])})
        found = steps.hear(1, HELD, {2: np.array([overheard])})
    assert found == stepped


@pytest.mark.parametrize(("level", "stepped"), [(1.13, [1, 2]), (1.11, [])])
def test_caution_raises_the_least_step(level, stepped):
    assert steps_in((1, 1), (level, level), (level, level), steps=LevelSteps(2))[-1] == stepped
