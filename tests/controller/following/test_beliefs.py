"""The parts of a belief, each against the room model's own channels or against planted truth."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller import solve
from controller.channels import UserChannel
from controller.following.belief import Belief
from controller.following.pace import Pace
from controller.following.staleness import phase_errors
from controller.following.stepping import Landmark
from controller.following.surroundings import find_seat
from controller.following.track import Track
from tests.support.rigs import parts

BENCH = parts()
GEOMETRY, ROOM = BENCH.geometry, BENCH.loaded.room
SEAT = np.array([4.3, 3.0])


def channel_at(place):
    return ROOM.channels(np.append(place, 0)[None])


def capacity(channel, apertures):
    return np.log2(1 + 10**8.4 * np.abs(channel @ apertures) ** 2 / (apertures @ apertures)).mean()


def test_the_geometry_is_that_of_an_empty_room():
    empty = parts(room__scatterers=0, radio__bandwidth_hz=6e6, actuators__groups=[5] * 10)
    offsets, point = empty.config.offsets_hz, np.append(SEAT, 0)
    expected = empty.loaded.room.channels_across(offsets)(point).reshape(3, 10, 5).sum(2)
    np.testing.assert_allclose(empty.geometry.gains(SEAT), expected, rtol=1e-3)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(-20, 20), st.floats(2, 5))
def test_a_seat_is_found_from_the_strengths_alone(x, y):
    place, surroundings = find_seat(GEOMETRY, 3 * np.abs(channel_at([x, -y])[0]) ** 2)
    assert np.abs(place - [x, y]).max() < 0.7 and 2 < surroundings.scale < 4.5


def test_cases_leave_no_two_slots_correlated():
    turns = np.exp(1j * phase_errors(192, 50))
    np.testing.assert_allclose(np.abs(turns.conj().T @ turns) / 192, np.eye(50), atol=1e-9)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(0.08, 0.3), st.floats(0, 6.28))
def test_seven_readings_after_a_step_give_nearly_the_whole_gain(length_m, heading):
    landmark = Landmark(channel_at(SEAT), SEAT + np.array([0.2, -0.2]))
    now = channel_at(SEAT + length_m * np.array([np.cos(heading), np.sin(heading)]))
    guess = landmark.guess({row: now[:, row] for row in landmark.telling_rows()}, GEOMETRY)
    guessed = solve(landmark.gains * guess.turns).apertures[0]
    assert guess.chance > 0.8 and capacity(now, guessed) > solve(now).rates[0] - 0.3


def test_phases_that_no_step_explains_count_against_one():
    landmark, rng, chances = Landmark(channel_at(SEAT), SEAT), np.random.default_rng(0), []
    for _ in range(40):
        now = landmark.gains * np.exp(2j * np.pi * rng.random(50))
        chances.append(landmark.guess({row: now[:, row] for row in landmark.telling_rows()}, GEOMETRY).chance)
    assert np.median(chances) < landmark.credit / 3


def test_a_still_tag_never_seems_to_move_and_a_walker_is_led_to_where_they_will_be():
    rng, still, walker, misses = np.random.default_rng(0), Track(), Track(), []
    assert not any(still.add(n / 2, SEAT + 0.3 * rng.normal(size=2), 0.3) for n in range(5000))
    for n in range(200):
        walker.add(n / 2, np.array([n / 2, 0]) + 0.3 * rng.normal(size=2), 0.3)
        misses.append(walker.estimate.place + 0.5 * walker.estimate.velocity - [n / 2 + 0.5, 0])
    assert still.is_at_rest and not walker.is_at_rest and np.sqrt(np.mean(np.square(misses[10:]))) < 0.4


def test_two_readings_tell_rest_from_a_stroll():
    resting, strolling = Pace(0), Pace(0)
    resting.note_change(0.002, 30, 1)
    strolling.note_change(0.8, 30, 1)
    assert resting.is_at_rest and resting.time_to_go_s(0.03) > 40
    assert not strolling.is_at_rest and strolling.time_to_go_s(0.03) < 2


def test_the_plan_passes_smoothly_from_every_slot_in_phase_to_the_nearest_few():
    slots, rates = [], []
    for error_m in (0.001, 0.01, 0.02, 0.3):
        belief = Belief(0, None, GEOMETRY, np.random.default_rng(0))
        belief.note_position(0, SEAT, error_m)
        solution = solve(belief.channel(0, 1024).gains[None])
        slots.append(np.sum(solution.apertures[0] ** 2))
        rates.append(solution.rates[0])
        assert abs(GEOMETRY.slots_x_m[solution.apertures[0].argmax()] - SEAT[0]) < 3
    assert (np.diff(rates) < 0).all() and slots[0] > 2 > 1.3 > slots[-1]
    assert rates[0] == pytest.approx(solve(channel_at(SEAT)).rates[0], abs=0.3)


def test_a_first_position_far_from_the_sounding_voids_it():
    for place, is_kept in ((SEAT + 0.4, True), (SEAT + np.array([12, 0]), False)):
        sounded = UserChannel.of(channel_at(SEAT))
        belief = Belief(0, sounded, GEOMETRY, np.random.default_rng(0))
        belief.note_position(1, place, 0.3)
        assert (belief.channel(1, 1024) is sounded) == is_kept


def test_a_slot_that_lights_up_a_reflector_stays_strong_wherever_the_user_goes():
    strengths, far = np.abs(channel_at(SEAT)[0]) ** 2, np.array([[-8.0, 1.0]])
    strengths[0] = 5 * strengths.max()
    place, surroundings = find_seat(GEOMETRY, strengths)
    assert np.abs(place - SEAT).max() < 0.7 and surroundings.strengths(GEOMETRY, far)[0, 0] > strengths[0]
