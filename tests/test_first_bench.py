"""What went wrong on a lab's first bench with release 4517861."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

from controller import open_rig
from controller.config.starters import starter
from controller.control.assembly import LoadedConfig
from controller.control.warnings import config_warnings
from tests.support.paths import BENCH, ROOT
from tests.support.rigs import options

REALISTIC = ROOT / "configs" / "realistic.toml"
VIRTUAL = options(clock="virtual")
SHORT = options(cable__slots=8, cable__spacing_m=0.25, cable__frequency_hz=5.8e9, clock="virtual")


def test_fifty_loaded_slots_gain_about_11_db_at_the_same_feed():
    with open_rig(
        settings={"emulator.slot": "two_blades", "radio.feed": "fixed", "schedule.mode": "dynamic"}
    ) as rig:
        rig.sound()
        gains_db = [each["gain_db"] for each in rig.run(1)["over_all_open"]]
    assert np.mean(gains_db) > 9 and min(gains_db) > 3


@pytest.mark.parametrize("device", ["serial", "maestro", "dynamixel", "feetech"])
def test_the_starters_for_hardware_have_a_fixed_feed_and_name_its_power(device):
    assert tomllib.loads(starter(device))["radio"] == {"feed": "fixed", "power_dbm": 20, "noise_dbm": -64}


def test_a_summary_and_its_report_name_the_feed_of_all_open_and_give_decibels(lcxctl):
    settings = options(emulator__ideal=True, schedule__mode="dynamic", clock="virtual")
    summary = lcxctl("run", "--frames", 1, "--log", "r.jsonl", "--json", *settings).json
    assert summary["all_open_feed_dbm"] == pytest.approx(20 - 10 * np.log10(50))
    known = LoadedConfig.load(None).known
    for user, gain, channel in zip(summary["users"], summary["over_all_open"], known, strict=True):
        assert user["delivered_snr_db"] == pytest.approx(10 * np.log10(2 ** (4 * user["delivered_rate"]) - 1))
        assert gain["all_open_snr_db"] == pytest.approx(
            gain["feed_dbm"] + 64 + 20 * np.log10(abs(channel.sum()))
        )
        assert gain["gain_db"] == pytest.approx(user["delivered_snr_db"] - gain["all_open_snr_db"])
    printed = lcxctl("run", "--frames", 1, *settings).out
    assert lcxctl("report", "r.jsonl").code == 0
    page = Path("r.html").read_text()
    assert f"<b>{summary['all_open_sum_rate']:.2f}</b>bit/s/Hz with every slot open, fed 3.0 dBm" in page
    for text in (printed, page):
        assert (
            "when fed 3.0 dBm" in text and "at the same feed as the plan" in text and "delivered SNR" in text
        )


@pytest.mark.parametrize("slots", [2, 5, 10])
def test_groups_sound_on_a_loaded_cable_without_a_warning(lcxctl, slots):
    outcome = lcxctl(
        "sound", REALISTIC, "--out", "h.csv", "--json", *options(actuators__groups=slots, room__users=2)
    )
    assert [user["notes"] for user in outcome.json["users"]] == [[]] * 2


def test_users_who_are_sounded_apart_get_every_slot_and_their_file_can_be_run(lcxctl):
    for user in (1, 2):
        assert lcxctl("sound", "--user", user, "--out", "h.csv").code == 0
    assert ",0.0,0.0," not in Path("h.csv").read_text()
    with open_rig() as rig:
        assert rig.run(1, channels="h.csv")["channels_source"] == "h.csv"


@pytest.mark.parametrize(
    ("feed", "words", "most_db"), [("tracking", "as if open slots", 9), ("fixed", "measured", 0.5)]
)
def test_without_an_emulators_truth_all_open_says_how_it_was_calculated(monkeypatch, feed, words, most_db):
    with open_rig(BENCH, {"radio.feed": feed}) as rig:
        rig.sound()
        true = rig.run(1)
        monkeypatch.setattr(type(rig._control.parts), "truth", None)
        summary = rig.run(1)
    assert words in summary["all_open_source"]
    for calculated, real in zip(summary["over_all_open"], true["over_all_open"], strict=True):
        assert abs(calculated["all_open_snr_db"] - real["all_open_snr_db"]) < most_db


def test_a_short_cable_in_the_default_room_is_told_so_and_can_have_its_own(lcxctl):
    lost = lcxctl("run", "--frames", 1, *SHORT)
    assert "set room.fit_to_cable = true" in lost.err and "within the cable's reach" in lost.out
    assert "would serve every user" not in lost.out
    assert (
        lcxctl("run", "--frames", 1, "--json", *SHORT, *options(room__fit_to_cable=True)).json["outage"] == []
    )


@pytest.mark.parametrize("device", [[], ["--device", "feetech"]])
@pytest.mark.parametrize(("slots", "hertz"), [(8, 5.8e9), (16, 915e6), (17, 2.4e9)])
def test_init_gives_a_room_that_fits_and_a_spacing_that_does_not_reflect(
    lcxctl, lcx_rig, device, slots, hertz
):
    assert lcxctl("init", *device, "--slots", slots, "--frequency-hz", hertz).code == 0
    config = LoadedConfig.load(Path("rig.toml")).config
    assert (config.cable.slots, config.cable.frequency_hz, config.sounding.carried) == (
        slots,
        hertz,
        slots <= 16,
    )
    assert config.room.length_m == max(config.cable.spacing_m * (slots - 1), 3) and not config_warnings(
        config
    )
    assert lcx_rig.run(1, "rig.toml", {"schedule.mode": "static"}).summary["goodput"] > 3


def test_init_refuses_a_frequency_in_gigahertz(lcxctl):
    assert "give it in hertz" in lcxctl("init", "--frequency-hz", 2.4).err and not Path("rig.toml").exists()


def test_a_noise_seed_changes_the_readings_and_not_the_room():
    def reading(settings):
        with open_rig(BENCH, settings) as rig:
            rig.set_apertures(np.ones(8))
            return rig.read()

    assert (
        reading({})
        == reading({})
        != reading({"emulator.noise_seed": 1})
        == pytest.approx(reading({}), rel=0.15)
    )


def test_the_fixture_takes_a_planner(lcx_rig):
    outcome = lcx_rig.run(1, BENCH, planner=lambda channels: np.ones(channels.shape))
    assert outcome.summary["goodput"] == pytest.approx(outcome.summary["all_open_goodput"], abs=0.01)


def test_a_report_of_still_users_begins_with_the_apertures_and_shows_no_movement(lcxctl):
    assert (
        lcxctl("run", "--frames", 3, "--log", "r.jsonl", *VIRTUAL, *options(sounding__at_start=True)).code
        == 0
    )
    assert lcxctl("report", "r.jsonl").code == 0
    headings = re.findall("<h2>(.*?)</h2>", Path("r.html").read_text())
    assert headings[:3] == ["SNR and gain", "Goodput", "Apertures"] and "Movement" not in headings


@pytest.mark.parametrize(("seed", "by_power"), [(1, False), (9, True), (15, True)])
def test_a_direct_path_does_not_spoil_the_benchs_calibration(tmp_path, seed, by_power):
    with open_rig(BENCH, {"seed": seed, "emulator.receiver.power_only": by_power}) as rig:
        statuses = rig.calibrate(tmp_path / "c.json").statuses
        assert (rig.shut_positions == 1000).all()
    assert "stuck" not in statuses and (by_power or set(statuses) == {"good"})
