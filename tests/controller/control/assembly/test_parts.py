"""The clock, the receivers and the emulated room that a config is given. No port is opened."""

import numpy as np
import pytest

from controller.channels import UserChannel
from controller.control.assembly import LoadedConfig, RigConfig, RigParts
from controller.errors import InputError
from controller.serving.events import UserDescribed

REAL = {"boards": [{"port": "unused"}]}
SEATS = [[1, 2], [-3, 0]]


def parts_of(prefer_virtual=True, **sections):
    config = RigConfig(cable={"slots": 2}, room={"users": SEATS}, **sections)
    return RigParts(LoadedConfig.of(config, None), prefer_virtual)


def test_the_clock_is_virtual_if_the_config_says_so_or_nothing_is_real():
    assert parts_of().clock.is_virtual and parts_of(False, clock="virtual").clock.is_virtual
    assert not parts_of(False).clock.is_virtual
    for sections in (REAL, {"clock": "wall"}, {"receivers": [{"kind": "pna", "resource": "unused"}]}):
        assert not parts_of(**sections).clock.is_virtual


def test_an_emulated_rig_has_a_receiver_at_each_user_and_scores_nobody_else():
    parts = parts_of()
    assert list(parts.receivers()) == [1, 2] and list(parts.receivers([2])) == [2]
    with pytest.raises(InputError, match="no receiver 3; pick one from 1 to 2"):
        parts.receivers([1, 3])
    with pytest.raises(InputError, match="no users 3, 9 to score"):
        parts.require_users([9, 2, 3])


def test_a_partly_emulated_rig_has_no_truth_and_no_receivers_and_takes_any_user():
    parts = parts_of(boards=[{}, {"port": "unused"}])
    assert parts.emulator and parts.truth is None and not parts.has_receivers
    parts.require_users([9])
    with pytest.raises(InputError, match="no receiver to measure with"):
        parts.receivers()


@pytest.mark.parametrize(
    ("across_band", "power_only", "cases"), [(True, False, 3), (False, False, 1), (True, True, 1)]
)
def test_only_a_receiver_with_phase_reads_across_the_band(across_band, power_only, cases):
    parts = parts_of(radio={"bandwidth_hz": 6e6}, emulator={"receiver": {"power_only": power_only}})
    receiver = parts.receivers(across_band=across_band)[1]
    assert receiver.has_phase != power_only and len(parts.clock.run(receiver.read_band())) == cases


def test_a_place_seats_a_visitor_but_does_not_move_a_resident():
    parts = parts_of()
    (follow,), channels = parts.user_listeners, parts.emulator.channels
    for user in (2, 3):
        follow(UserDescribed(user, None, np.array(SEATS[0], float), {1, 2, 3}))
    follow(UserDescribed(4, None, None, {1, 2, 3, 4}))
    assert sorted(channels) == [1, 2, 3]
    np.testing.assert_allclose([channels[3], channels[2]], parts.loaded.channels, rtol=1e-4)


def test_only_visitors_who_are_no_longer_in_use_are_forgotten():
    parts = parts_of()
    (follow,), air = parts.user_listeners, parts.emulator.air
    for user, in_use in ((3, {3}), (4, {3, 4}), (1, {1, 4})):
        follow(UserDescribed(user, UserChannel.of(np.full((user, 2), 1j), 0.5), None, in_use))
    assert sorted(air.channels) == [1, 2, 4] and list(air.seats) == [2]
    assert air.channels[1].tolist() == [1j, 1j] and air.channels[4].shape == (4, 2)
    assert air.backgrounds[1].tolist() == [0.5]


def test_tags_report_every_user_at_their_pace_and_with_their_error():
    parts = parts_of(emulator={"tags": {"every_s": 2, "error_m": 0.25}})

    async def listen():
        reports = parts.tag_reports()
        return [(*await anext(reports), parts.clock.now()) for _ in range(200)]

    users, places, errors_m, times = zip(*parts.clock.run(listen()), strict=True)
    assert users == (1, 2) * 100 and set(errors_m) == {0.25} and times[:5] == (0, 0, 2, 2, 4)
    assert np.sqrt(np.mean((np.array(places) - SEATS * 100) ** 2)) == pytest.approx(0.25, rel=0.15)
