"""Searches, falls and positions, for a user in an empty room whose true gains are planted."""

from dataclasses import replace
from types import SimpleNamespace as Fake
from unittest.mock import Mock

import numpy as np
import pytest
from pytest import approx

from controller.channels import UserChannel
from controller.following import user as user_module
from controller.following.belief import Belief, Reading
from controller.following.geometry import Geometry
from controller.following.refinding import Refinding, SearchCosts, SearchReading
from controller.following.user import Change, FollowedUser

SLOTS = 24
GEOMETRY = Geometry(
    np.arange(SLOTS) - 11.5, 3.0, 0.1, 1.26, np.array([3.5e9]), np.array([24.0, 10]), np.ones(SLOTS, int)
)
SEAT = np.array([1.2, 2.0])
SOUNDED, STEPPED = GEOMETRY.gains(SEAT), GEOMETRY.gains(SEAT + np.array([0.1, 0.05]))
COSTS = SearchCosts(dwell_s=1, frame_s=2, reading_s=0.1, overhead_s=0.05, snr=1000, capacity_now=0)
FREE = np.ones(4, bool)


def sounded(gains=SOUNDED, background=0j):
    return Belief(0, UserChannel.of(gains, background), GEOMETRY, np.random.default_rng(0))


def fallen():
    belief = sounded()
    belief.note_fall(1, was_gradual=False)
    belief.pace.note_change(0, 30, 1)
    return belief


def read(gains, row, base_row=None, background=0j, aperture=0.5):
    amplitudes = aperture * np.isin(np.arange(gains.shape[1]), [r for r in (row, base_row) if r is not None])
    values = gains @ amplitudes + background
    return SearchReading(row, Reading(2, amplitudes, float(np.mean(np.abs(values) ** 2)), True), values)


def believed(strengths=(1, 4, 2, 3), is_at_rest=True, phases_last_s=100, place_lasts_s=100):
    """`strengths` are by actuator, or by guess at the place and by actuator."""
    return Mock(
        knowledge=0,
        landmark=None,
        geometry=GEOMETRY,
        surroundings=Fake(fading=0.05),
        strengths=lambda time, count: np.atleast_2d(strengths).astype(float),
        pace=Fake(
            is_at_rest=is_at_rest,
            time_to_go_s=lambda _: phases_last_s,
            time_to_walk_s=lambda _: place_lasts_s,
        ),
    )


@pytest.mark.parametrize(("dwell_s", "count"), [(1, 9), (0.16, 1), (0.14, 0), (-1, 0)])
def test_a_dwell_holds_the_whole_readings_that_fit_beside_the_overhead(dwell_s, count):
    assert COSTS._replace(dwell_s=dwell_s).readings_per_dwell == count


def test_the_base_is_read_first_and_then_free_slots_by_strength():
    by_phase, by_power = Refinding(believed(), True), Refinding(believed(), False)
    assert by_phase.worth_reading(0, FREE, COSTS) == [None, 1, 3, 2, 0] and by_phase.base_row is None
    assert by_power.worth_reading(0, FREE, COSTS) == [None, 3, 2, 0] and by_power.base_row == 1
    assert by_phase.worth_reading(0, np.arange(4) != 3, COSTS) == [None, 1, 2, 0]


def test_nothing_is_read_with_no_room_no_free_slot_or_nothing_to_gain():
    search = Refinding(believed(), True)
    assert search.worth_reading(0, FREE, COSTS._replace(dwell_s=0.1)) == []
    assert search.worth_reading(0, ~FREE, COSTS) == []
    assert search.worth_reading(0, FREE, COSTS._replace(capacity_now=np.log(10_001))) == []
    assert Refinding(believed(phases_last_s=1), True).worth_reading(0, FREE, COSTS) == []


def test_a_slot_too_faint_to_repay_its_reading_is_left_out():
    assert Refinding(believed([1e-4, 4, 2, 3]), True).worth_reading(0, FREE, COSTS) == [None, 1, 3, 2]


def test_a_search_goes_on_where_the_last_dwell_left_it():
    search = Refinding(believed(), True)
    search.take([read(np.ones((1, 4)), row) for row in (None, 1, 3)])
    assert search.worth_reading(0, FREE, COSTS._replace(capacity_now=50)) == [2, 0]


def test_a_walker_is_searched_for_only_if_quite_lost_and_then_with_a_wide_net():
    assert Refinding(believed(is_at_rest=False), True).worth_reading(0, FREE, COSTS) == []
    either_end = [[4, 3.9, 0, 0], [0, 0, 2, 1.9]]
    assert Refinding(believed(either_end, False), True).worth_reading(0, FREE, COSTS) == [None, 0, 2]
    assert Refinding(believed(either_end, False, place_lasts_s=0.1), True).worth_reading(0, FREE, COSTS) == []


@pytest.mark.parametrize(
    ("has_phase", "overhead_s", "airtime_s"), [(True, 0.05, 0.35), (False, 0.05, 0.25), (True, 0.75, 1.8)]
)
@pytest.mark.parametrize("margin", [0.97, 1.03])
def test_a_search_is_made_just_when_it_repays_its_airtime(has_phase, overhead_s, airtime_s, margin):
    """The user is at one of two slots. Knowing which doubles the capacity, for a third of each frame."""
    costs = COSTS._replace(overhead_s=2 * overhead_s, dwell_s=2, reading_s=0.2, frame_s=6)
    lasts_s = margin * 3 * 2 * airtime_s
    search = Refinding(believed([[1, 0, 0, 0], [0, 1, 0, 0]], place_lasts_s=lasts_s), has_phase)
    assert bool(search.worth_reading(0, FREE, costs)) == (margin > 1)


def test_waiting_ends_each_time_that_a_still_user_has_lost_the_cost():
    belief = believed([0, 1, 0, 0])
    search, costs = Refinding(belief, True), COSTS._replace(dwell_s=0.5, capacity_now=np.log(1001) - 2)

    def waits(count, costs=costs):
        return [search.has_waited_out(0, costs, 2.5) for _ in range(count)]

    assert waits(2, costs._replace(capacity_now=50)) == [False] * 2
    assert waits(6) == [False, False, True] * 2
    belief.pace.is_at_rest = False
    assert waits(4) == [False] * 4


def test_readings_with_phase_give_the_gains_without_the_background():
    belief, truth = believed(), np.array([[1j, 2, -1, 1 + 1j], [1, 2j, 1, 1 - 1j]])
    search = Refinding(belief, True)
    search.take([read(truth, row, background=0.3j) for row in (None, 1)])
    assert not belief.adopt.called and belief.locate_by.call_args.args[0][0].power == approx(1)
    search.take([read(truth, 3, background=0.3j)])
    time, gains, background = belief.adopt.call_args.args
    assert time == 2 and gains == approx(truth * [0, 1, 0, 1]) and background == approx([0.3j] * 2)
    assert not belief.make_landmark.called


def test_readings_by_power_give_the_part_in_phase_with_the_strongest_slot():
    belief, relative = believed(), np.sqrt([[1, 4, 2, 3]]) * np.exp(1j * np.array([2.5, 0, 1, -0.4]))
    search = Refinding(belief, False)
    search.take([read(1j * relative, row, 1) for row in search.worth_reading(0, FREE, COSTS)])
    _, gains, background = belief.adopt.call_args.args
    assert gains == approx(relative.real) and not background.any()
    assert len(belief.locate_by.call_args.args[0]) == 4


def test_a_freak_reading_by_power_gives_a_gain_of_a_believable_size():
    belief = believed([1, 400, 1, 1])
    search = Refinding(belief, False)
    search.base_row = 1
    search.take([read(np.array([[50, 20, -20, 0]]), row, 1) for row in (None, 0, 2)])
    high, _, low, _ = belief.adopt.call_args.args[1][0].real
    assert 1 < high < 4 and low == -high


def test_a_base_in_a_fade_is_not_built_on():
    belief = believed()
    search = Refinding(belief, False)
    search.take([read(np.array([[1, 0.3, 1, 1]]), row, 1) for row in search.worth_reading(0, FREE, COSTS)])
    assert not belief.adopt.called and search.worth_reading(0, FREE, COSTS)[0] is None


def test_a_walkers_readings_place_them_and_are_then_thrown_away():
    belief = believed(is_at_rest=False)
    search = Refinding(belief, True)
    search.take([read(np.ones((1, 4)), row) for row in (None, 1, 3)])
    belief.pace.is_at_rest = True
    assert belief.locate_by.called and not belief.adopt.called
    assert search.worth_reading(0, FREE, COSTS) == [None, 1, 3, 2, 0]


def guessed_after_a_step():
    belief = fallen()
    search, landmark = Refinding(belief, True), belief.landmark
    rows = [None, *landmark.telling_rows()]
    assert search.worth_reading(2, np.ones(SLOTS, bool), COSTS._replace(snr=1e8))[: len(rows)] == rows
    search.take([read(STEPPED, row) for row in rows])
    return belief, search, landmark


def test_a_step_gives_the_unread_phases_and_moves_the_landmark():
    belief, search, before = guessed_after_a_step()
    for gains in (belief.channel(2, 64).gains, belief.landmark.gains):
        assert np.vdot(gains, STEPPED).real > 0.95 * np.linalg.norm(gains) * np.linalg.norm(STEPPED)
    assert np.count_nonzero(belief.measured_strengths) > 14 and search.is_current
    assert before.credit < belief.landmark.credit < 1
    assert belief.landmark.place[0] - before.place[0] == approx(0.1, abs=0.03)


@pytest.mark.parametrize(("before", "chance", "after"), [(0.5, 0.1, 0.3), (0.06, 0, 0.05), (0.94, 1, 0.95)])
def test_a_landmarks_credit_goes_halfway_to_each_verdict_and_is_never_certain(
    monkeypatch, before, chance, after
):
    belief = fallen()
    belief.landmark = replace(belief.landmark, credit=before)
    guess = Fake(chance=chance, turns=np.ones(SLOTS, complex), step_m=np.zeros(2))
    monkeypatch.setattr(type(belief.landmark), "guess", lambda *_: guess)
    Refinding(belief, True).take([read(STEPPED, row) for row in (None, 3, 4)])
    assert belief.landmark.credit == approx(after)
    assert np.count_nonzero(belief.measured_strengths) == (SLOTS if chance > 0.5 else 2)


def test_a_retracted_guess_leaves_what_was_read_and_a_less_trusted_old_landmark():
    belief, search, before = guessed_after_a_step()
    assert search.retract_guess(3) and search.is_current
    assert set(np.flatnonzero(belief.measured_strengths)) == set(before.telling_rows())
    assert belief.landmark.gains is before.gains and 0.1 < belief.landmark.credit < before.credit
    assert not search.retract_guess(4)


def test_a_guess_that_a_reading_bore_out_is_not_blamed_for_a_later_fall():
    _, search, _ = guessed_after_a_step()
    search.note_agreement()
    assert not search.retract_guess(3)


@pytest.mark.parametrize(("count", "is_landmark"), [(3, False), (SLOTS, True)])
def test_only_many_readings_make_a_new_landmark(count, is_landmark):
    belief = fallen()
    belief.landmark = None
    search = Refinding(belief, True)
    search.take([read(STEPPED, row) for row in (None, *range(count))])
    assert (belief.landmark is not None) == is_landmark and not search.retract_guess(3)
    belief.note_fall(3, was_gradual=False)
    assert not search.is_current


def test_a_shortfall_is_against_the_carrier_or_the_band_as_the_reading_was():
    belief, one = sounded(np.sqrt([[1], [4], [7 * 7]]) * np.ones(SLOTS)), np.eye(SLOTS)[3]
    assert belief.shortfall_db(Reading(1, one, 0.4, True)) == approx(10)
    assert belief.shortfall_db(Reading(1, one, 180, False)) == approx(-10)
    assert sounded(np.ones(SLOTS), 1.5).shortfall_db(Reading(1, one / 2, 0.04, True)) == approx(20)


def test_open_slots_of_unknown_phase_excuse_a_low_reading():
    belief, slots = sounded(SOUNDED * (np.arange(SLOTS) != 13)), np.eye(SLOTS)
    low = abs(SOUNDED[0, 12]) ** 2 / 10
    alone, ajar, wide = (
        belief.shortfall_db(Reading(1, slots[12] + a * slots[13], low, True)) for a in (0, 0.1, 1)
    )
    assert alone == approx(10) and 5 < ajar < 9.2 and wide < 0


def test_evenness_is_the_chance_that_two_shares_of_the_power_are_from_different_slots():
    belief = sounded(np.ones(SLOTS))
    for amplitudes, expected in (([1], 0), ([1] * 4, 3 / 4), ([1, 0.5], 2 * 0.8 * 0.2)):
        reading = Reading(0, np.pad(amplitudes, (0, SLOTS - len(amplitudes))), 1, True)
        assert belief.evenness(reading) == approx(expected, abs=1e-9)


def test_a_lost_user_gets_no_more_cases_than_allowed_and_enough_for_their_slots():
    belief = fallen()
    assert belief.channel(2, 10).gains.shape == (10, SLOTS)
    assert 4 * SLOTS < len(belief.channel(2, 1024).gains) < 1024


@pytest.mark.parametrize(("unread", "is_sure"), [(0, True), (13, False)])
def test_an_unread_slot_is_planned_with_only_if_it_may_be_strong(unread, is_sure):
    belief = sounded()
    belief.adopt(1, SOUNDED * (np.arange(SLOTS) != unread), np.zeros(1, complex))
    gains = belief.channel(1, 64).gains
    assert (len(gains) == 1) == is_sure != gains[:, unread].any()
    assert gains[:, 12] == approx(SOUNDED[0, 12])


def test_a_walker_whose_tag_is_silent_for_three_seconds_stops_once():
    belief = sounded()
    assert belief.reported_place(0) is None and not belief.note_any_silence(9)
    for time in range(10, 16):
        belief.note_position(time, SEAT + np.array([time - 10, 0]), 0.1)
    assert belief.is_moving and belief.reported_place(16) == approx([7.2, 2], abs=0.15)
    assert [belief.note_any_silence(time) for time in (17.9, 18, 19)] == [False, True, False]
    assert not belief.is_moving and belief.reported_place(30) == approx([6.2, 2], abs=0.15)


def test_phases_are_worked_out_again_only_from_a_much_finer_position_and_not_after_a_fall():
    belief, are_new = Belief(0, None, GEOMETRY, np.random.default_rng(0)), []
    for time, error_m in enumerate((0.3, 0.01, 0.008, 0.002)):
        before = belief.knowledge
        belief.note_position(time, SEAT, error_m)
        are_new.append(belief.knowledge != before)
    assert are_new == [False, True, False, True] and belief.channel(4, 64).gains == approx(SOUNDED)
    belief.note_fall(5, was_gradual=False)
    belief.note_position(6, SEAT, 0.0005)
    assert belief.staleness.is_lost and belief.reported_place(6) == approx(SEAT, abs=0.01)


@pytest.mark.parametrize("has_tag", [False, True])
def test_readings_of_single_slots_place_a_user_who_went_far_unless_a_tag_knows_better(has_tag):
    belief, far = sounded(), GEOMETRY.gains(np.array([-8.0, 2.0]))
    if has_tag:
        belief.note_position(0.5, SEAT, 0.1)
    belief.note_fall(1, was_gradual=False)
    for _ in range(3):
        belief.locate_by([read(far, row).reading for row in range(0, SLOTS, 3)])
    belief.note_reading(read(far, 13).reading, 0.5)
    strongest_x_m = GEOMETRY.slots_x_m[belief.strengths(2, 32).mean(0).argmax()]
    assert strongest_x_m == approx(SEAT[0] if has_tag else -8, abs=2)
    assert belief.measured_strengths.any() == has_tag


def test_a_tag_that_jumps_voids_the_sounding_and_a_coarse_one_brings_no_new_phases():
    belief = sounded()
    belief.note_position(1, SEAT, 0.1)
    assert belief.staleness.is_fresh and belief.strengths(1, 2) / np.abs(SOUNDED) ** 2 == approx(1)
    belief.note_position(10, SEAT - np.array([9, 0]), 0.1)
    assert belief.staleness.is_lost and not belief.measured_strengths.any()
    powers = np.mean(np.abs(belief.channel(10, 1024).gains) ** 2, axis=0)
    truth = np.abs(GEOMETRY.gains(SEAT - np.array([9, 0]))[0]) ** 2
    assert powers[:8] / truth[:8] == approx(1, rel=0.25)


class Followed:
    def __init__(self, monkeypatch, on_drop_db=1.5):
        self.search = Mock(is_current=True, **{"retract_guess.return_value": False})
        monkeypatch.setattr(user_module, "Refinding", Mock(return_value=self.search))
        self.belief = Mock(knowledge=0, staleness=Fake(is_fresh=True), geometry=Fake(wavenumber=70))
        self.belief.shortfall_db = lambda reading: -10 * np.log10(reading.power)
        self.user = FollowedUser(self.belief, None, on_drop_db)

    def falls(self, *shortfalls_db, is_calibrated=True, change=None):
        readings = [Reading(1, np.ones(1), 10 ** (-each / 10), True) for each in shortfalls_db]
        return [self.user.note_reading(each, np.e**2 - 1, change, is_calibrated) for each in readings]


@pytest.fixture
def followed(monkeypatch):
    return Followed(monkeypatch)


def test_one_reading_past_the_threshold_is_a_fall_unless_following_is_off(followed, monkeypatch):
    assert followed.falls(1.4, 1.6) == [None, approx(1.6)] and followed.user.capacity == approx(2)
    assert Followed(monkeypatch, None).falls(60) == [None]


@pytest.mark.parametrize(("first_db", "limit_db"), [(3, 4.5), (-2, 1.5)])
def test_uncalibrated_shutters_are_allowed_their_first_shortfall(followed, first_db, limit_db):
    falls = followed.falls(first_db, limit_db - 0.1, limit_db + 0.1, is_calibrated=False)
    assert falls == [None, None, approx(limit_db + 0.1)]
    followed.belief.knowledge += 1
    assert followed.falls(0, 2, is_calibrated=False) == [None, approx(2)]


def test_a_lost_users_readings_are_weighed_with_the_usual_shortfall_made_good(followed):
    followed.falls(3, is_calibrated=False)
    assert not followed.belief.note_reading.called and not followed.user.has_news
    followed.belief.staleness.is_fresh = False
    assert followed.falls(13, is_calibrated=False) + followed.falls(13) == [None, None]
    (reading, coarse_db), (_, fine_db) = (call.args for call in followed.belief.note_reading.call_args_list)
    assert reading.power == approx(0.1) and coarse_db > fine_db and followed.user.has_news


@pytest.mark.parametrize(
    ("shortfalls_db", "was_gradual"),
    [((0, 1.2, 2), True), ((-3, -1, 2), True), ((1, 1.05, 2), False), ((0, 1, 20), False), ((9,), False)],
)
def test_a_fall_was_gradual_if_much_of_it_had_shown_before(followed, shortfalls_db, was_gradual):
    followed.falls(*shortfalls_db)
    followed.belief.note_fall.assert_called_once_with(1, was_gradual=was_gradual)


@pytest.mark.parametrize("is_at_rest", [True, False])
def test_a_fall_is_blamed_on_a_guess_only_if_the_user_is_still(followed, is_at_rest):
    assert followed.user.search(True) is None
    followed.belief.staleness.is_fresh = False
    assert followed.user.search(True) is followed.user.search(True) and user_module.Refinding.call_count == 1
    followed.belief.staleness.is_fresh, followed.belief.pace.is_at_rest = True, is_at_rest
    followed.search.retract_guess.return_value = True
    assert followed.falls(0, 9) == [None, None if is_at_rest else approx(9)]
    assert followed.search.note_agreement.call_count == 1 and followed.user.has_news == is_at_rest


def test_the_change_within_a_grant_is_noise_only_while_the_plan_holds(followed):
    quarter_turn = Change(np.array([3 + 0j]), np.array([3j]), 0.5, True)
    followed.falls(0, 9, change=quarter_turn)
    assert followed.belief.pace.note_change.call_args.args == approx((2, 35, 1))
    followed.belief.pace.note_noise.assert_called_once_with(approx(2))
    followed.belief.evenness.return_value = 0.0
    followed.falls(0, change=Change(np.array([1.0]), np.array([3.0]), 0.5, False))
    assert followed.belief.pace.note_change.call_args.args == approx((0.8, 35, 0))


def test_a_fall_in_the_radios_reports_is_taken_as_sudden(followed):
    for has_fallen in (False, True):
        followed.user.note_report(Reading(4, np.ones(1), 1, False), 1, has_fallen)
    followed.belief.note_fall.assert_called_once_with(4, was_gradual=False)
