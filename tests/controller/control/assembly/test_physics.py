"""The room and the cable that a config describes, against figures worked out by hand."""

import re

import numpy as np
import pytest

from controller.control.assembly import LoadedConfig, RigConfig
from controller.control.assembly.physics import channel_at, geometry_of, room_channels, spacing_warning
from controller.errors import InputError

SMALL = {"cable": {"slots": 3}, "room": {"length_m": 8, "width_m": 4, "users": [[1, 2]]}}
CABLE = {"frequency_hz": 3.5e9, "permittivity": 1.26}
HALF_WAVE_M = 0.038154  # 85.655 mm in air, over twice the root of 1.26.


def test_slots_span_the_room_about_its_centre_and_cases_lie_about_the_carrier():
    loaded = LoadedConfig.of(RigConfig(**SMALL, radio={"bandwidth_hz": 6e6}), None)
    geometry = geometry_of(loaded.config, loaded.layout)
    assert geometry.slots_x_m.tolist() == [-4, 0, 4] and geometry.floor_m.tolist() == [8, 4]
    for frequencies_hz in (geometry.frequencies_hz, loaded.known.frequencies_hz):
        assert frequencies_hz == pytest.approx([3.498e9, 3.5e9, 3.502e9])
    assert room_channels(loaded.room, loaded.config, finer=2).shape == (1, 6, 3)


def test_a_visitor_in_a_residents_seat_has_their_channel_and_with_no_room_has_no_echoes():
    furnished = LoadedConfig.of(RigConfig(**SMALL), None)
    empty = LoadedConfig.of(RigConfig(**SMALL | {"room": SMALL["room"] | {"scatterers": 0}}), None)
    for room, expected in ((furnished.room, furnished), (None, empty)):
        visitor = channel_at(np.array([1.0, 2.0]), room, furnished.config)
        np.testing.assert_allclose(visitor.gains, expected.channels, rtol=1e-4)


def test_a_band_with_too_many_gains_is_refused():
    config = RigConfig(cable={"slots": 200}, room={"users": 64}, radio={"bandwidth_hz": 2.02e8})
    with pytest.raises(InputError, match=r"2\.02e\+08: 64 users × 101 cases × 200 slots"):
        LoadedConfig.of(config, None)


def test_slots_that_reflect_in_step_are_told_a_spacing_that_does_not():
    warning = spacing_warning(RigConfig(cable=CABLE | {"spacing_m": 10 * HALF_WAVE_M}))
    assert warning.startswith("slots 0.3815 m apart are nearly 10 half wavelengths apart")
    assert warning.endswith("A spacing of 0.4006 m avoids that")
    assert 0 <= int(re.search(r"return loss of (\S+) dB", warning)[1]) <= 10


@pytest.mark.parametrize(("half_waves", "slots"), [(10.5, 50), (0.05, 50), (10, 1)])
def test_slots_out_of_step_or_too_few_to_matter_get_no_warning(half_waves, slots):
    cable = CABLE | {"spacing_m": half_waves * HALF_WAVE_M, "slots": slots}
    assert spacing_warning(RigConfig(cable=cable)) is None


@pytest.mark.parametrize(("s11", "warns"), [(0.31, False), (0.32, True)])
def test_the_warning_begins_at_a_return_loss_of_10_db(monkeypatch, s11, warns):
    class Reflecting:
        def waves(self, openings, offsets_hz):
            self.s11 = [s11]
            return self

    monkeypatch.setattr("controller.control.assembly.physics.loaded_cable", lambda config: Reflecting())
    assert bool(spacing_warning(RigConfig(cable=CABLE | {"spacing_m": HALF_WAVE_M}))) == warns


def test_a_default_spacing_is_warned_of_only_on_a_loaded_cable():
    rig = {"cable": CABLE | {"slots": 50}, "room": {"length_m": 490 * HALF_WAVE_M}}
    assert spacing_warning(RigConfig(**rig)) is None
    assert "nearly 10 half" in spacing_warning(RigConfig(**rig, emulator={"slot": "two_blades"}))
