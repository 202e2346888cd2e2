from pathlib import Path

import pytest

from controller.config.loading import load
from controller.control.assembly import LoadedConfig, RigConfig
from controller.errors import InputError
from tests.support.paths import ROOT


@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*.toml")), ids=lambda path: path.name)
def test_every_example_loads(path):
    loaded = LoadedConfig.load(path)
    assert loaded.layout.sizes.sum() == loaded.channels.shape[-1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "[schedule]\n\ndwel_ms = 5",
            "line 3: unknown key schedule.dwel_ms; did you mean schedule.dwell_ms?",
        ),
        ("dwell_ms = 5", "did you mean schedule.dwell_ms?"),
        ("[shedule]\nmode = 'static'", "line 1: unknown key shedule; did you mean schedule?"),
        (
            "[[boards]]\n[[boards]]\nbaude = 1",
            "line 3: unknown key boards.2.baude; did you mean boards.2.baud?",
        ),
        ("[actuator.3]\nrevesed = true", "did you mean actuator.3.reversed?"),
        ("[boards]\nport = 'x'", "double brackets"),
        ("[schedule]\ndwell_ms = nan", "line 2: schedule.dwell_ms is nan"),
        ("[schedule]\ndwell_ms = 0,5", "not valid TOML"),
        ("version = 2", "version is 2"),
        ("[cable]\nslots = 1000000", "the limit is 4096"),
        ("[actuators]\ngroups = [3, 4]", "adds up to 7"),
        ("[actuators]\nmin_position = 2000\nmax_position = 1000", "reversed = true"),
        ("[actuator.51]\nlevels = 2", "50 actuators"),
        ("[[boards]]\nactuators = 7", "the cable has 50"),
        ("[[boards]]\nport = 'x'\n[[boards]]\nport = 'x'", "both have address 1"),
        ("clock = 'virtual'\n[[boards]]\nport = 'x'", "cannot follow the virtual clock"),
    ],
)
def test_a_mistake_is_named_with_its_place_and_cure(tmp_path, text, message):
    (tmp_path / "rig.toml").write_text(text)
    with pytest.raises(InputError) as error:
        LoadedConfig.load(tmp_path / "rig.toml")
    assert "rig.toml" in str(error.value) and message in str(error.value)


def test_overrides_reach_into_lists_and_numbered_tables():
    config = load(RigConfig, None, ["boards.1.baud=9600", "boards.2.port=COM3", "actuator.7.reversed=true"])
    assert (config.boards[0].baud, config.boards[1].port, config.actuator[7].reversed) == (9600, "COM3", True)


@pytest.mark.parametrize(
    "override", ["seed", "=1", "seed.x=1", "boards.0.port=x", "boards.3.port=x", "sed=1"]
)
def test_a_bad_override_is_named(override):
    with pytest.raises(InputError, match="--set"):
        load(RigConfig, None, ["seed=1", override])


def test_paths_are_relative_to_where_they_were_written(tmp_path):
    (tmp_path / "rig.toml").write_text('channels = "a.csv"', encoding="utf-16")
    assert load(RigConfig, tmp_path / "rig.toml").channels == tmp_path / "a.csv"
    assert load(RigConfig, tmp_path / "rig.toml", ["channels=b.csv"]).channels == Path("b.csv")
