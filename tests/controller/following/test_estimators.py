"""The small estimators, each against planted truth or another way to the same answer."""

from dataclasses import replace
from types import SimpleNamespace as Fake

import numpy as np
import pytest
from pytest import approx

from controller.following.geometry import Geometry, apart_m
from controller.following.pace import SPEEDS_M_PER_S, Pace
from controller.following.staleness import SPREADS, Staleness
from controller.following.stepping import Landmark
from controller.following.surroundings import Surroundings, best_of, find_seat, rules_out
from controller.following.track import Track, TrackEstimate
from controller.following.whereabouts import Whereabouts

FLOOR_M, SEAT = np.array([24.0, 10]), np.array([1.2, 2.0])
GEOMETRY = Geometry(np.arange(24) - 11.5, 3.0, 0.1, 1.26, np.array([3.5e9]), FLOOR_M, np.ones(24, int))
GROUPED = replace(GEOMETRY, sizes=np.array([1, 3] * 6))
STRENGTHS = GEOMETRY.strengths(SEAT[None])[0]


def test_strengths_turns_and_directions_agree_with_the_gains():
    step = np.array([2e-4, -1e-4])
    before, after = GEOMETRY.gains(SEAT)[0], GEOMETRY.gains(SEAT + step)[0]
    assert np.abs(before) ** 2 / STRENGTHS == approx(1)
    assert GEOMETRY.turns(SEAT, (SEAT + step)[None])[0] == approx(np.angle(after / before))
    assert GEOMETRY.wavenumber * GEOMETRY.directions(SEAT) @ step == approx(
        np.angle(after / before), abs=1e-5
    )
    assert 10 * np.log10(GEOMETRY.guided_powers[[0, 20]]) == approx([0, -2])


def test_a_group_lies_at_the_middle_of_its_slots_which_share_its_gain():
    assert GROUPED.actuators_x_m[:3] == approx([-11.5, -9.5, -7.5])
    assert GROUPED.by_slot(np.arange(3.0, 15))[:5] == approx([3, 4 / 3, 4 / 3, 4 / 3, 5])


def test_the_two_sides_of_the_cable_are_one_place():
    assert apart_m(np.array([[1, 2], [4, -6], [-2, 6]]), np.array([1, -2])) == approx([0, 5, 5])


def test_planted_scale_and_echoes_are_recovered():
    floor = 0.1 * (STRENGTHS / GEOMETRY.guided_powers).max()
    measured = 3 * (STRENGTHS + floor * GEOMETRY.guided_powers)
    places = SEAT + np.array([[2, 0], [0, 0], [0, 1]])
    place, found = best_of(GEOMETRY, measured * (np.arange(24) != 5), places)
    assert place == approx(SEAT) and found.hot_spots is None and found.misfit == approx(0, abs=1e-9)
    assert found.scale == approx(3) and found.strengths(GEOMETRY, SEAT[None])[0] / measured == approx(1)


def test_a_hot_spot_is_as_strong_as_measured_and_is_not_looked_for_in_groups():
    measured = STRENGTHS * np.where(np.arange(24) == 4, 100, 1)
    _, found = best_of(GEOMETRY, measured, SEAT[None])
    assert np.flatnonzero(found.hot_spots).tolist() == [4]
    assert found.strengths(GEOMETRY, SEAT[None])[0] / measured == approx(1, rel=0.02)
    grouped = GROUPED.strengths(SEAT[None])[0] * np.where(np.arange(12) == 3, 1000, 1)
    assert best_of(GROUPED, grouped, SEAT[None])[1].hot_spots is None


def test_fading_grows_with_the_misfit_and_is_never_nothing_or_everything():
    none, some, more, most = (Surroundings(misfit=each).fading for each in (0, 0.05, 0.1, 1))
    assert 0 < none < some < more < most < 1 and more == approx(2 * some) and some > 0.05


@pytest.mark.parametrize("seat", [(1.2, 2.0), (-9.0, 0.9), (10.0, 4.4)])
def test_a_seat_in_an_empty_room_is_found_closely(seat):
    assert find_seat(GEOMETRY, GEOMETRY.strengths(np.array([seat]))[0])[0] == approx(seat, abs=0.2)


def test_a_position_is_ruled_out_only_by_many_single_slots_and_beyond_its_error():
    far = SEAT + np.array([6, 0])
    assert rules_out(GEOMETRY, STRENGTHS, far, 0.3) and not rules_out(GEOMETRY, STRENGTHS, far, 2.5)
    assert not rules_out(GEOMETRY, STRENGTHS, SEAT + 0.3, 0.01)
    assert not rules_out(GEOMETRY, STRENGTHS * (np.arange(24) % 6 == 0), far, 0.3)
    assert not rules_out(GROUPED, GROUPED.strengths(SEAT[None])[0], far, 0.3)


def test_a_seat_is_the_mean_of_the_reports_weighted_by_their_precision():
    track, places, errors_m = Track(), np.array([[1, 2], [1.2, 2.1], [0.9, 1.7]]), np.array([0.1, 0.2, 0.4])
    assert not any(track.add(time, places[time], errors_m[time]) for time in range(3))
    assert track.estimate.place == approx(np.average(places, axis=0, weights=errors_m**-2))
    assert not track.estimate.velocity.any() and track.estimate.covariance == approx(np.diag([0.16, 0]))


def test_a_jump_shows_at_once_a_creep_in_time_and_an_exact_tag_is_allowed():
    jumper, creeper, exact = Track(), Track(), Track()
    assert [jumper.add(n, SEAT + (n > 1), 0.1) for n in range(6)] == [False, False, True, False, False, False]
    assert jumper.is_at_rest and jumper.estimate.place == approx(SEAT + 1)
    moves = [creeper.add(n, SEAT + np.array([0.2 * (n >= 200), 0]), 0.1) for n in range(240)]
    assert sum(moves) == 1 and moves.index(True) > 205
    assert not exact.add(0, SEAT, 0) and not exact.add(1, SEAT, 0) and exact.add(2, SEAT + 0.01, 0)


@pytest.mark.parametrize(("deviations", "reports"), [(5.6, 1), (5.4, 2), (3, 5), (2, 12)])
def test_the_smaller_a_move_the_more_reports_it_takes_to_show(deviations, reports):
    """After n reports, a mean with memory m has 1 - mⁿ of the move, against noise of √((1 - m) / (1 + m))."""
    track = Track()
    track.add(0, SEAT, 1e-4)
    moves = [track.add(n, SEAT + np.array([deviations, 0]), 1) for n in range(1, 30)]
    assert moves.index(True) + 1 == reports


@pytest.mark.parametrize(("gap_s", "is_walking"), [(3, True), (3.1, False)])
def test_a_move_after_a_long_silence_is_a_change_of_seat(gap_s, is_walking):
    track = Track()
    track.add(10, SEAT, 0.1)
    assert track.add(10 + gap_s, SEAT + 2, 0.1) and track.is_at_rest != is_walking
    assert track.estimate.place == approx(SEAT + 2, abs=0.01) and track.estimate.velocity.any() == is_walking


def test_a_walkers_track_does_not_depend_on_worthless_reports_in_between():
    sparse, dense = Track(), Track()
    for time in range(0, 8, 2):
        if time:
            dense.add(time - 0.7, np.zeros(2), 1e6)
        for track in (sparse, dense):
            track.add(time, time * np.array([1, -0.5]), 0.1)
    assert sparse.estimate.velocity == approx([1, -0.5], abs=0.03) and not dense.is_at_rest
    for ours, theirs in zip(sparse.estimate, dense.estimate, strict=True):
        assert ours == approx(theirs, rel=1e-6)
    variance = sparse.estimate.covariance[0, 0]
    sparse.stop()
    assert sparse.is_at_rest and variance < 0.01 < sparse.estimate.covariance[0, 0] < 1


@pytest.mark.parametrize(("speed", "taken_for"), [(0, 0.1), (0.35, 0.3), (0.8, 0.7), (5, 1.4)])
def test_a_tags_speed_is_believed_but_is_never_rest(speed, taken_for):
    pace = Pace(0)
    pace.note_speed(speed)
    assert SPEEDS_M_PER_S[pace.chances.argmax()] == taken_for and not pace.is_at_rest
    assert pace.chances.sum() == approx(1) and pace.chances.min() > 0 and pace.chances.max() > 0.9


def test_a_pace_is_forgotten_with_time_which_never_runs_backwards():
    pace = Pace(10)
    pace.note_change(0, 30, 1)
    before = pace.chances.copy()
    pace.advance(5)
    pace.advance(10)
    assert pace.chances == approx(before)
    pace.advance(1e4)
    assert pace.chances == approx(Pace(0).chances)


@pytest.mark.parametrize("speed", [0.03, 0.1])
def test_a_speed_is_recovered_from_changes_that_it_would_cause(speed):
    pace, rng = Pace(0), np.random.default_rng(0)
    for heading in rng.uniform(0, 2 * np.pi, 30):
        pace.note_change(abs(np.exp(7j * speed * np.cos(heading)) - 1) ** 2, 7, 1)
    assert SPEEDS_M_PER_S[pace.chances.argmax()] == speed


@pytest.mark.parametrize(("readings", "is_at_rest"), [(2, False), (50, True)])
def test_a_noisy_receiver_is_not_taken_for_a_walk_once_its_noise_is_known(readings, is_at_rest):
    pace = Pace(0)
    for _ in range(readings):
        pace.note_noise(0.2)
    pace.note_change(0.2, 30, 1)
    assert pace.is_at_rest == is_at_rest


def test_a_receivers_noise_is_the_mean_of_its_changes_and_in_the_end_of_its_latest():
    pace = Pace(0)
    for change in (0.1, 0.5, 0.3):
        pace.note_noise(change)
    assert pace._noise == approx(0.3)
    for change in [0.3] * 99 + [0.62]:
        pace.note_noise(change)
    assert pace._noise == approx(0.31)


def test_a_still_user_is_expected_to_stay_as_long_as_they_usually_have():
    pace = Pace(0)
    pace.chances = np.eye(len(SPEEDS_M_PER_S))[0]
    for start in range(0, 400, 10):
        pace.note_found(start + 3)
        pace.note_lost(start + 10)
    assert pace.time_to_go_s(0.03) == approx(7, rel=1e-3)
    pace.note_lost(402, was_gradual=True)
    assert pace.time_to_go_s(0.03) == approx(2) and pace.time_to_walk_s(4) > 20
    pace.chances = 1.0 * (SPEEDS_M_PER_S == 0.1)
    assert (pace.time_to_go_s(0.03), pace.time_to_walk_s(2)) == approx((0.3, 20))


def test_cases_get_each_spread_in_proportion_to_its_chance():
    staleness = Staleness(0)
    staleness.chances = np.array([0.22, 0, 0.36, 0, 0, 0.42])
    assert staleness.spreads(10).tolist() == [0] * 2 + [SPREADS[2]] * 4 + [1] * 4
    assert Staleness(0, 0.01).is_fresh and Staleness(0, 9).is_lost
    assert not Staleness(0, 0.5).is_fresh and not Staleness(0, 0.5).is_lost


@pytest.mark.parametrize(
    ("power", "is_fresh", "is_lost"), [(256, True, False), (120, False, False), (8, False, True)]
)
def test_readings_of_sixteen_equal_slots_show_how_far_their_phases_have_strayed(power, is_fresh, is_lost):
    staleness = Staleness(0)
    staleness.note_fall(1)
    for _ in range(4):
        staleness.weigh(1, np.ones((1, 16)), power, 0.5)
    assert (staleness.is_fresh, staleness.is_lost) == (is_fresh, is_lost)


def test_lost_phases_are_tried_again_in_the_end():
    for time, is_lost in ((50, True), (100, True), (1000, False)):
        staleness = Staleness(100, spread=1)
        staleness.weigh(time, np.ones((1, 16)), 256, 0.5)
        assert staleness.is_lost == is_lost and staleness.chances.sum() == approx(1)


def test_a_planted_step_is_recovered_whatever_phase_is_common_to_all():
    landmark, step = Landmark(GEOMETRY.gains(SEAT), SEAT), np.array([-0.06, 0.03])
    now = 1j * GEOMETRY.gains(SEAT + step)
    guess = landmark.guess({row: now[:, row] for row in range(4, 22)}, GEOMETRY)
    assert guess.step_m[0] == approx(step[0], abs=0.007) and guess.chance > 0.99
    assert np.abs(np.angle(landmark.gains * guess.turns / now)).max() < 0.3
    assert 0.85 < np.abs(guess.turns[8:18]).min() <= np.abs(guess.turns).max() <= 1


def test_a_guess_needs_four_slots_known_over_the_same_band_and_its_odds_go_with_the_credit():
    gains = GEOMETRY.gains(SEAT) * (np.arange(24) != 0)
    three, even = {row: gains[:, row] for row in (10, 12, 15)}, Landmark(gains, SEAT, 0.5)
    assert even.guess(three | {0: np.ones(1), 9: np.ones(3)}, GEOMETRY) is None
    four = three | {9: gains[:, 9]}
    sure, wary = (each.guess(four, GEOMETRY).chance for each in (even, replace(even, credit=0.2)))
    assert sure / (1 - sure) == approx(4 * wary / (1 - wary))
    assert Landmark(np.eye(24)[[7]], SEAT).telling_rows() == [7]


def cloud():
    return Whereabouts(10, SEAT, FLOOR_M, np.random.default_rng(0))


def test_guesses_have_the_tracks_mean_and_spread_and_stop_at_the_walls():
    guesses = cloud()
    guesses.start_from(20, TrackEstimate(SEAT, np.array([1, -0.5]), np.diag([0.04, 0.01])))
    assert guesses.is_moving and guesses.middle(22) == approx([3.2, 1])
    assert guesses.at(20).std(0) == approx(0.2, rel=0.2) and guesses.at(999, 5).tolist() == [[12, -5]] * 5
    guesses.start_from(30, TrackEstimate(np.array([-20, 1]), np.zeros(2), np.zeros((2, 2))))
    assert not guesses.is_moving and guesses.middle(40) == approx([-20, 1])


def test_guesses_are_drawn_again_in_proportion_to_their_weights():
    guesses = cloud()
    guesses.places[:2] = [[-8, 0], [8, 0]]
    guesses.thin(np.concatenate([np.log([3, 1]) + 900, np.zeros(len(guesses.places) - 2)]))
    assert np.mean(guesses.places[:, 0] < 0) == approx(0.75, abs=0.005)
    assert np.abs(guesses.places[:, 0]) == approx(8, abs=0.6) and guesses.places[:, 1].std() > 0


def test_a_few_guesses_are_strewn_over_the_floor_and_count_for_less():
    guesses = cloud()
    log_weights = guesses.widen()
    are_strewn = (guesses.places != SEAT).any(1)
    assert 0 < are_strewn.mean() < 0.1 and ((log_weights < 0) == are_strewn).all() and log_weights.max() == 0
    assert (np.abs(guesses.places) <= FLOOR_M / 2).all() and np.ptp(guesses.places[:, 0]) > 12


def test_some_guesses_walk_at_the_users_pace_and_all_stop_when_the_user_does():
    guesses, pace = cloud(), Fake(is_at_rest=False, chances=1.0 * (SPEEDS_M_PER_S == 0.7))
    guesses.advance(10, pace)
    velocities = (guesses.at(12) - SEAT) / 2
    assert set(np.linalg.norm(velocities, axis=1).round(6)) == {0, 0.7}
    assert np.abs(velocities.mean(0)).max() < 0.1
    pace.is_at_rest = True
    guesses.advance(11, pace)
    assert not guesses.is_moving and guesses.at(99) == approx(SEAT + velocities)
