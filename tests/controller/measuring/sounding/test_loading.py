"""A sounding learns how open slots load the cable."""

import numpy as np
import pytest

from controller import open_rig
from tests.support.paths import BENCH

LOADED = {
    "radio.feed": "fixed",
    "emulator.slot": "two_blades",
    "room.users": 2,
    "cable.slots": 20,
    "room.length_m": 20,
}
TRUE_PASSED = 0.9809587 - 0.076047j


def worst_error(rig, channels):
    """Over fresh patterns with half of the actuators open, as a share of the rms field."""
    emulator, rng, misses, fields = rig._control.parts.emulator, np.random.default_rng(0), [], []
    for _ in range(10):
        pattern = (rng.random(len(rig.open_positions)) < 0.5)[rig._loaded.layout.actuator_of]
        achieved = rig.set_apertures(pattern.astype(float))
        true = emulator.fields(1, emulator.loop.time())[0]
        true = true[1::3] if len(true) > 1 else true
        misses.append(np.abs(channels.by_user()[1].fields(achieved + 0j)) - np.abs(true))
        fields.append(true)
    return np.abs(misses).max() / np.sqrt(np.mean(np.abs(fields) ** 2))


@pytest.mark.parametrize(
    "more",
    [{}, {"emulator.receiver.power_only": True}, {"radio.bandwidth_hz": 20e6}, {"cable.spacing_m": 1.0297}],
)
def test_it_finds_what_a_slot_passes_and_predicts_patterns_with_many_open(more):
    with open_rig(settings=LOADED | more) as rig:
        channels = rig.sound()
        assert abs(channels.loading.passed[0] - TRUE_PASSED) < 0.012 and not channels.notes
        assert worst_error(rig, channels) < 0.1


def test_with_no_loading_the_same_patterns_are_far_out():
    with open_rig(settings=LOADED | {"radio.feed": "tracking"}) as rig:
        channels = rig.sound()
        assert channels.loading is None and worst_error(rig, channels) > 0.15


def test_a_linear_cable_is_found_to_have_none():
    with open_rig(BENCH, {"emulator": {"receiver": {"repeatability_db": -40}}}) as rig:
        assert np.abs(rig.sound().loading.passed - 1).max() < 0.003


@pytest.mark.parametrize("feed", ["tracking", "fixed"])
def test_large_groups_are_only_opened_or_shut_and_deliver_their_plan(feed, tmp_path):
    with open_rig(
        settings=LOADED | {"radio.feed": feed, "actuators.groups": 5, "schedule.mode": "dynamic"}
    ) as rig:
        rig.calibrate(tmp_path / "c.json")
        assert not rig.sound().notes
        users = rig.run(1)["users"]
        assert set(np.round(rig._control.tally.plan.apertures, 1).ravel()) == {0, 1}
    assert all(abs(user["planned_snr_db"] - user["delivered_snr_db"]) < 0.7 for user in users)


def test_too_few_readings_for_it_are_noted():
    with open_rig(BENCH, {"sounding.readings": 15}) as rig:
        assert "no reading was left for the cable's loading" in rig.sound([1]).notes[0]


def test_readings_that_no_loading_explains_are_noted():
    gains = np.exp(1j * np.arange(8) ** 2)

    def read(positions):
        is_open = positions > 1500
        return complex(gains @ is_open * (1 if is_open.sum() < 3 else -1))

    with open_rig(settings={"cable.slots": 8, "radio.feed": "fixed"}, receivers={1: read}) as rig:
        assert "fit poorly" in rig.sound().notes[0]


def test_a_file_with_no_loading_is_warned_of_under_a_fixed_feed(lcxctl):
    assert lcxctl("sound", BENCH, "--set", "radio.feed=tracking", "--out", "h.csv").code == 0
    outcome = lcxctl("run", BENCH, "--channels", "h.csv", "--frames", 1, "--set", "clock=virtual")
    assert "do not say how open slots load the cable" in outcome.err
