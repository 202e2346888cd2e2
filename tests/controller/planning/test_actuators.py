"""The model of the actuators, against figures worked out by hand."""

from types import SimpleNamespace

import numpy as np
import pytest

from controller.config.schema import ActuatorSettings, Schedule
from controller.planning.actuators import Actuators, ramped_progress, ramped_s
from tests.controller.planning.toys import close, shutters


def test_levels_run_from_shut_to_open_and_a_short_row_repeats_its_last():
    rig = shutters(levels=[5, 3], backwards=[1])
    assert rig.positions.tolist() == [[0, 25, 50, 75, 100], [100, 50, 0, 0, 0]]
    close(rig.amplitudes, [[0, 0.25, 0.5, 0.75, 1], [0, 0.5, 1, 1, 1]])


def test_an_amplitude_is_that_of_the_whole_count_nearest_to_its_level():
    close(shutters(1, levels=4).amplitudes, [[0, 0.33, 0.67, 1]])


def test_the_settings_become_seconds_and_skew_counts_both_ways():
    settings = ActuatorSettings(settle_ms=7, max_starts=3, stagger_ms=40)
    config = SimpleNamespace(schedule=Schedule(binary=True), actuators=settings, skew_s=0.003)
    rig = Actuators.build(shutters().layout, config)
    close([rig.settle_s, rig.start_delay_s, rig.stagger_s, rig.caps.rig.starts], [0.013, 0.006, 0.04, 3])
    assert rig.positions.tolist() == [[0, 100], [0, 100]]


def test_a_large_rig_has_fewer_levels_and_still_its_whole_travel():
    small, large = (shutters(count, levels=4001, travel=4000).positions for count in (1, 300))
    assert large.shape[1] < small.shape[1] < 4001
    assert small[0, -1] == large[0, -1] == 4000


def test_travel_that_changes_nothing_is_cut_from_both_ends_of_a_curve():
    rig = shutters(levels=6, curves={1: lambda at: np.interp(at, [20, 40, 60, 100], [0, 0.3, 1, 0.8]) + 0j})
    assert rig.positions.tolist() == [[0, 20, 40, 60, 80, 100], [20, 40, 60, 60, 60, 60]]
    close(rig.amplitudes[1], [0, 0.3, 1, 1, 1, 1])


def test_a_curve_that_shuts_again_beyond_its_peak_keeps_its_rising_side():
    rig = shutters(1, levels=5, curves={0: lambda at: np.interp(at, [0, 50, 100], [0.2, 1, 0]) + 0j})
    assert rig.positions.tolist() == [[0, 25, 50, 50, 50]]


def test_amplitudes_between_levels_follow_the_curve_and_stop_at_its_ends():
    rig = shutters(3, levels=2, backwards=[1, 2], curves={2: lambda at: 1j * (1 - at / 100) ** 2})
    at = np.array([[30.3, 30.3, 30], [-5, -5, -5], [120, 120, 120]])
    close(rig.amplitudes_at(at), [[0.303, 0.697, 0.49j], [0, 1, 1j], [1, 0, 0]], 1e-4)


def test_the_nearest_level_is_found_in_each_row_even_for_apertures_out_of_range():
    wanted = np.array([[0.12, 0.13, 0.62], [9, -9, 0.88], [-9, 9, 0.63]])
    assert shutters(3, levels=5).nearest_levels(wanted).tolist() == [[0, 1, 2], [4, 0, 4], [0, 4, 3]]


def test_a_group_takes_the_mean_of_its_slots_and_gives_it_back_to_each():
    rig = shutters(sizes=[3, 1, 2], backwards=[2])
    assert rig.positions_for(np.array([0.1, 0.2, 0.6, 0.5, 1, 0.6])).tolist() == [30, 50, 20]
    close(rig.apertures_at(np.array([30, 50, 20])), [0.3, 0.3, 0.3, 0.5, 0.8, 0.8])


def test_a_stuck_actuator_has_one_level_and_the_original_is_untouched():
    rig = shutters(levels=3)
    stuck = rig.pinned({1: 60})
    assert stuck.positions.tolist() == [[0, 50, 100], [60, 60, 60]]
    close(stuck.amplitudes, [[0, 0.5, 1], [0.5, 0.5, 0.5]])
    close([rig.positions[1], rig.amplitudes[1]], [[0, 50, 100], [0, 0.5, 1]])
    assert rig.pinned({}) is rig


def test_one_coarse_actuator_makes_the_rig_coarse():
    assert not shutters().coarse
    assert shutters(levels=[101, 4]).coarse


def test_slowing_stretches_every_time_and_compounds():
    rig = shutters(ramp_s=0.02, lag_s=0.005).slowed(np.array([1.0, 2])).slowed(np.array([1.0, 1.5]))
    close([rig.slowness, rig.cruise_s, rig.ramp_s], [[1, 3], [0.1, 0.3], [0.02, 0.06]])
    close(rig.stroke_s, [0.125, 0.375])
    close([rig.longest_move_s(), rig.longest_move_s(slice(1))], [0.385, 0.135])


@pytest.mark.parametrize(
    ("timing", "expected_ms"),
    [
        ({}, [0, 10, 90]),
        ({"lag_s": 0.003}, [0, 13, 93]),
        ({"ramp_s": 0.04}, [0, 40, 130]),
        ({"ramp_s": 0.04, "lag_s": 0.003}, [0, 43, 133]),
    ],
)
def test_a_move_takes_its_lag_and_its_ramps_and_standing_still_takes_nothing(timing, expected_ms):
    close(shutters(3, **timing).travel_s(np.array([0, -10, 90])) * 1e3, expected_ms)


def test_progress_is_the_area_under_a_trapezium_of_speed():
    close(ramped_s(np.array(5.0), 2.0), 7)
    elapsed = np.array([-1, 0, 1, 2, 4, 5, 6, 7, 20.0])
    close(ramped_progress(elapsed, np.array(5.0), 2.0), [0, 0, 0.25, 1, 3, 4, 4.75, 5, 5])


def test_a_short_move_brakes_from_halfway():
    elapsed = np.array([1, 2, 3, 4, 9.0])
    close(ramped_progress(elapsed, np.array(1.0), 4.0), [0.125, 0.5, 0.875, 1, 1])


def test_without_a_ramp_progress_is_steady():
    close(ramped_progress(np.array([0.03, 0.2]), np.array(0.1), 0.0), [0.03, 0.1], 1e-5)


def test_under_a_cap_the_longest_moves_start_first_and_idlers_do_not_wait():
    rig, travel_s = (
        shutters(6, caps={"max_starts": 2}, stagger_s=0.03),
        np.array([10, 50, 0, 40, 45, 20]) / 1e3,
    )
    close(rig.start_delays_s(travel_s), [0.06, 0, 0, 0.03, 0, 0.03])
    close(rig.guard_s(travel_s), 0.08)


def test_backlash_lengthens_only_the_moves_that_are_made():
    targets = np.array([[50, 50], [30, 50], [50, 51]])
    close(shutters(backlash=[4, 60]).guard_between_s(np.array([50, 50]), targets), [0, 0.034, 0.071])
