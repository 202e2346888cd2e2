"""The channels, replay and calibration files that a config names."""

import numpy as np
import pytest

from controller.control.assembly import LoadedConfig, RigConfig, RigParts
from controller.errors import InputError

SMALL = {"cable": {"slots": 3}, "room": {"users": 1}}


@pytest.fixture
def file(tmp_path):
    np.save(tmp_path / "h.npy", np.array([[1j, 2, 3]]))
    return tmp_path / "h.npy"


def test_a_file_gives_the_slots_unless_the_config_says_otherwise(file):
    assert LoadedConfig.of(RigConfig(channels=file), None).config.cable.slots == 3
    with pytest.raises(InputError, match="slots"):
        LoadedConfig.of(RigConfig(channels=file, cable={"slots": 4}), None)


def test_measuring_reads_the_channels_file_only_if_it_is_there_to_be_the_emulated_room(file):
    def is_read(measuring, **sections):
        return LoadedConfig.of(RigConfig(**SMALL, **sections), None, measuring=measuring).room is None

    real = {"boards": [{"port": "unused"}], "channels": file}
    assert is_read(True, channels=file) and is_read(False, **real)
    assert not is_read(True, **real) and not is_read(True, channels=file.with_name("later.npy"))


def test_a_replay_is_known_by_its_first_step_and_played_for_each_user(tmp_path):
    gains, places = 1j * np.arange(1, 13).reshape(2, 2, 3), np.arange(8.0).reshape(2, 2, 2)
    np.savez(tmp_path / "replay.npz", channels=gains, positions=places)
    replay = {"file": tmp_path / "replay.npz", "step_s": 2, "at_s": 5}
    loaded = LoadedConfig.of(RigConfig(emulator={"replay": replay}), None)
    assert loaded.channels.tolist() == [[1j, 2j, 3j], [4j, 5j, 6j]] and loaded.room is None
    air = RigParts(loaded).emulator.air
    assert air.channels[2].tolist() == [[4j, 5j, 6j]]
    assert [air.place(2, time).tolist() for time in (5, 6, 7)] == [[2, 3], [4, 5], [6, 7]]


def test_a_missing_calibration_can_be_passed_over_but_a_bad_config_cannot(tmp_path):
    overrides = [("cable.slots", 2), ("calibration.file", tmp_path / "gone.json")]
    assert "gone.json" in LoadedConfig.load_as_calibrated_as_can_be(None, overrides).calibration_error
    with pytest.raises(InputError, match=r"^\[emulator\] names actuator 3"):
        LoadedConfig.load_as_calibrated_as_can_be(None, [*overrides, ("emulator.reversed", [3])])


def test_a_mistake_is_put_down_to_its_config_file(tmp_path):
    with pytest.raises(InputError, match=r"rig\.toml: \[emulator\] names actuator 4"):
        LoadedConfig.of(RigConfig(**SMALL, emulator={"reversed": [4]}), tmp_path / "rig.toml")
