"""The frozen samples of the formats that have no other test. None of these files may ever change."""

import json
import shutil
import tomllib

import pytest

from controller.cli.reports.history import read_history
from controller.control.assembly import LoadedConfig
from controller.files.channels import channels_as_csv, read_channels
from controller.measuring.calibration.stored import Calibration
from controller.measuring.comparing import table
from tests.support.paths import DATA
from tests.support.rigs import options


def test_a_version_1_config_opens_whole():
    config = LoadedConfig.load(DATA / "config-v1.toml", calibration=False).config
    read = config.model_dump_json(exclude_unset=True).replace(f"{DATA}/", "")
    assert type(config).model_validate_json(read).model_dump(
        mode="json", exclude_unset=True
    ) == tomllib.loads((DATA / "config-v1.toml").read_text())


def test_a_version_4_calibration_opens_whole():
    path = DATA / "calibration-v4.json"
    calibration = Calibration.read(path)
    assert calibration.as_json() == path.read_text() and calibration.version == 4
    assert [curve.findings for curve in calibration.actuators] == [set(), {"unverified", "reversed"}]


def test_a_version_1_sweep_journal_is_resumed(lcxctl, tmp_path):
    shutil.copy(DATA / "sweep-v1.partial", tmp_path / "c.json.partial")
    outcome = lcxctl(
        "calibrate", "sweep", "--out", "c.json", "--json", *options(cable__slots=2, room__length_m=2)
    )
    assert "resuming from 40 readings" in outcome.err
    assert [slot["status"] for slot in outcome.json["slots"]] == ["good"] * 2


def test_a_version_1_study_journal_is_resumed(lcxctl, tmp_path):
    shutil.copy(DATA / "groups-v1.trials.jsonl", tmp_path / "groups.trials.jsonl")
    assert lcxctl("study", "groups", "--trials", 2, "--out", ".").code == 0
    assert (tmp_path / "groups.trials.jsonl").read_bytes() == (DATA / "groups-v1.trials.jsonl").read_bytes()


def test_a_version_1_log_with_positions_opens_whole():
    history = read_history(DATA / "log-v1-following.jsonl", None)
    assert history.ended and not history.damaged_lines and history.movements.has_news


def test_a_version_2_log_opens_whole():
    history = read_history(DATA / "log-v2.jsonl", None)
    records = [json.loads(line) for line in (DATA / "log-v2.jsonl").read_text().splitlines()]
    last = {each["user"]: each["apertures"] for each in records if "user" in each and "apertures" in each}
    assert history.ended and not history.damaged_lines and history.header.version == 2
    assert history.plan.apertures == [last[user] for user in history.plan.users]


@pytest.mark.parametrize("name", ["channels-v3.csv", "channels-v3.npz"])
def test_version_3_channels_open_whole(name):
    channels = read_channels(DATA / name)
    assert channels.loading.round_trips.shape == (2, 3)
    assert channels_as_csv(channels) == (DATA / "channels-v3.csv").read_text()


def test_a_version_1_comparison_opens_whole():
    readings, conditions = table.read_comparison(DATA / "comparison-v1.csv")
    lines = table.as_csv(table.as_rows(readings, conditions)).splitlines()
    for written, stored in zip(lines, (DATA / "comparison-v1.csv").read_text().splitlines(), strict=True):
        for new, old in zip(written.split(","), stored.split(","), strict=True):
            assert new == old or float(new) == pytest.approx(float(old), abs=2e-3)
