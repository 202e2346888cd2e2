import json
import os

import numpy as np
import pytest

from controller.files.channels import read_channels
from tests.support import processes
from tests.support.paths import DATA
from tests.support.rigs import options

TINY = {"cable__slots": 6, "room__length_m": 6, "room__width_m": 4}
RIG = options(**TINY, calibration__steps=6)
NO_SIGNAL = options(radio__noise_dbm=60)
CONFIG = "\n[cable]\nslots = 6\n"
WRITERS = {
    "sound": ["sound", "--out"],
    "readings": ["sound", "--out", "h.csv", "--save-readings"],
    "sweep": ["calibrate", "sweep", "--out"],
    "log": ["run", "--frames", 1, "--set", "clock=virtual", "--log"],
    "truth": ["emulate", "--truth"],
}


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def finished(*arguments):
    """In another process, since a command that fails to refuse may never end."""
    process = processes.start(*arguments)
    try:
        return process.wait(20), process.stderr.read()
    finally:
        process.kill()
        process.communicate()


@pytest.mark.parametrize("writer", WRITERS)
def test_the_config_is_never_written_over(lcxctl, tmp_path, writer):
    (tmp_path / "rig.conf").write_text(CONFIG)
    (tmp_path / "other.toml").write_text(CONFIG)
    (tmp_path / "soft").symlink_to("rig.conf")
    os.link(tmp_path / "rig.conf", tmp_path / "hard")
    before = contents(tmp_path)
    for name in ["rig.conf"] if writer == "truth" else before:
        command = [*WRITERS[writer], name, "rig.conf"]
        code, err = finished(*command) if writer == "truth" else lcxctl(*command)[::2]
        assert code == 2 and "is a config" in err and contents(tmp_path) == before


@pytest.mark.parametrize(
    ("command", "replaced"),
    [
        (["sound", *RIG, "--out", "h.csv", "--save-readings", "r.csv"], ["h.csv", "r.csv"]),
        (["calibrate", "sweep", *RIG, "--out", "c.json"], ["c.json", "c.png"]),
        (["calibrate", "fit", "t.csv", "--out", "c.json"], ["c.json", "c.png"]),
        (["report", DATA / "log-v1.jsonl", "--out", "page.html"], ["page.html"]),
        (["study", "groups", "--trials", 1, "--jobs", 1, "--out", ".", *RIG], ["groups.csv", "groups.png"]),
    ],
    ids=["sound", "sweep", "fit", "report", "study"],
)
def test_whatever_is_replaced_is_kept_and_the_message_says_where(lcxctl, tmp_path, command, replaced):
    rows = "".join(f"1,{1000 + 100 * n},{n / 10},0\n" for n in range(11))
    (tmp_path / "t.csv").write_text("slot,position,re,im\n" + rows)
    for number in (1, 2):
        for name in replaced:
            (tmp_path / name).write_text(f"precious {name} {number}")
        outcome = lcxctl(*command)
        assert outcome.code == 0 and all(f"{name}.{number}.bak" in outcome.out for name in replaced)
    for name in replaced:
        assert [(tmp_path / f"{name}.{n}.bak").read_text()[9:] for n in (1, 2)] == [f"{name} 1", f"{name} 2"]


def test_equal_backups_are_kept_once_and_need_no_hard_links(lcxctl, tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "link", refuse)
    backups = [lcxctl("sound", "--out", "h.csv", "--json", *RIG).json["backups"] for _ in range(3)]
    assert backups == [{}, {"h.csv": "h.csv.1.bak"}, {"h.csv": "h.csv.1.bak"}]
    assert (tmp_path / "h.csv.1.bak").read_text() == (tmp_path / "h.csv").read_text()


@pytest.mark.parametrize("more", [[], ["--slots", "2"], options(seed=2)], ids=["all", "one", "another rig"])
def test_a_sweep_with_no_signal_does_not_replace_good_curves(lcxctl, tmp_path, more):
    assert lcxctl("calibrate", "sweep", "--out", "c.json", *RIG).code == 0
    good = contents(tmp_path)
    outcome = lcxctl("calibrate", "sweep", "--out", "c.json", *RIG, *NO_SIGNAL, *more)
    assert outcome.code == 1 and "To use it" not in outcome.out and "c.rejected.json" in outcome.out
    after = contents(tmp_path)
    assert good.items() <= after.items() and after.keys() - good == {"c.rejected.json", "c.rejected.png"}


def test_a_sweep_that_loses_one_good_curve_is_set_aside_but_a_jam_is_news(lcxctl, tmp_path):
    (tmp_path / "far.csv").write_text(
        "user,slot,re,im\n" + "".join(f"1,{n},{1e-3 * (n != 3)},0\n" for n in range(1, 7))
    )
    sweep = ["calibrate", "sweep", "--out", "c.json", "--json", *RIG]
    assert lcxctl(*sweep).code == 0
    worse = lcxctl(*sweep, "--channels", "far.csv")
    assert worse.code == 1 and "actuator 3" in json.loads(worse.out)["rejected"]
    jammed = lcxctl(*sweep, *options(emulator__faults=[{"kind": "jam", "actuator": 3}])).json
    assert (jammed["files"][0], jammed["slots"][2]["status"]) == ("c.json", "stuck")


@pytest.mark.parametrize("command", [["calibrate", "sweep"], ["sound"]])
def test_a_first_measurement_that_finds_nothing_fails_too(lcxctl, tmp_path, command):
    outcome = lcxctl(*command, "--out", "result", *RIG, *NO_SIGNAL)
    assert outcome.code == 1 and "To use it" not in outcome.out and (tmp_path / "result").exists()


def test_a_sounding_that_fails_its_check_does_not_replace_good_channels(lcxctl, tmp_path):
    sound = ["sound", "--out", "h.csv", "--save-readings", "r.csv", *RIG]
    assert lcxctl(*sound).code == 0
    good = contents(tmp_path)
    outcome = lcxctl(*sound, *NO_SIGNAL)
    assert outcome.code == 1 and "h.csv is unchanged" in outcome.out and "To use it" not in outcome.out
    assert good.items() <= contents(tmp_path).items()
    assert read_channels(tmp_path / "h.rejected.csv").shape == (4, 6)


def test_readings_too_few_to_settle_a_channel_do_not_replace_it(lcxctl, tmp_path):
    by_power = options(emulator__receiver__power_only=True)
    assert lcxctl("sound", "--out", "h.csv", *RIG).code == 0
    assert lcxctl("sound", "--out", "h.csv", *RIG, *by_power, *options(sounding__readings=8)).code == 1


def test_sounding_some_users_keeps_the_others(lcxctl, tmp_path):
    assert lcxctl("sound", "--out", "h.csv", *RIG).code == 0
    four = read_channels(tmp_path / "h.csv")
    one_user = options(room__users=1, seed=2)
    assert lcxctl("sound", "--out", "one.csv", "--save-readings", "r.csv", *RIG, *one_user).code == 0
    for source in ([*RIG, *one_user], ["--readings", "r.csv"]):
        outcome = lcxctl("sound", "--out", "h.csv", *source)
        now = read_channels(tmp_path / "h.csv")
        assert now.shape == (4, 6) and (now[1:] == four[1:]).all() and "users 2, 3, 4" in outcome.out
        np.testing.assert_allclose(now[0], read_channels(tmp_path / "one.csv")[0], atol=1e-9)


def test_a_log_has_one_writer_at_a_time(lcxctl, tmp_path):
    rig = options(**TINY, schedule__dwell_ms=50)
    first = processes.start("run", "--log", "run.jsonl", *rig)
    try:
        processes.wait_for(lambda: '"dwell"' in processes.read(tmp_path / "run.jsonl"))
        second = lcxctl("run", "--frames", 1, "--log", "run.jsonl", *rig)
    finally:
        first.kill()
        first.communicate()
    assert second.code == 2 and "another lcxctl is writing" in second.err
    assert lcxctl("run", "--frames", 1, "--log", "run.jsonl", *rig).code == 0  # A kill leaves no lock.
    assert lcxctl("report", "run.jsonl", "--json").json["runs"] == 2


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("c.json.partial", ["calibrate", "sweep", "--out", "c.json"]),
        ("groups.trials.jsonl", ["study", "groups", "--trials", 1, "--jobs", 1, "--out", "."]),
        ("notes", [*WRITERS["log"], "notes"]),
    ],
)
def test_nothing_is_appended_to_a_file_of_another_kind(lcxctl, tmp_path, name, command):
    (tmp_path / name).write_text("\nprecious")
    assert lcxctl(*command, *RIG).code == 2 and (tmp_path / name).read_text() == "\nprecious"


def test_a_rejected_sweep_leaves_a_picture_of_its_name_alone(lcxctl, tmp_path):
    (tmp_path / "c.png").write_text("precious")
    assert lcxctl("calibrate", "sweep", "--out", "c.json", *RIG, *NO_SIGNAL).code == 1
    assert (tmp_path / "c.png").read_text() == "precious"


def test_a_backup_stands_alone_and_the_new_file_keeps_the_old_ones_mode(lcxctl, tmp_path):
    (tmp_path / "h.csv").write_text("precious")
    (tmp_path / "h.csv").chmod(0o600)
    os.link(tmp_path / "h.csv", tmp_path / "twin")
    assert lcxctl("sound", "--out", "h.csv", *RIG).code == 0
    (tmp_path / "twin").write_text("edited")
    assert (tmp_path / "h.csv.1.bak").read_text() == "precious"
    assert {(tmp_path / name).stat().st_mode & 0o777 for name in ("h.csv", "h.csv.1.bak")} == {0o600}


@pytest.mark.parametrize("length", [252, 300])
def test_a_name_with_no_room_for_its_backup_is_refused_before_measuring(lcxctl, length):
    outcome = lcxctl("sound", "--out", "h" * length, *RIG)
    assert outcome.code == 2 and "too long" in outcome.err and "readings" not in outcome.err


@pytest.mark.parametrize(
    ("command", "trouble"),
    [
        (["sound"], {"sounding__readings": 7, "radio__noise_dbm": 30}),
        (["sound"], {"emulator__faults": [{"kind": "jam", "actuator": n} for n in (1, 2, 3, 4)]}),
        (
            ["calibrate", "sweep"],
            {"emulator__faults": [{"kind": "jam", "actuator": n} for n in (1, 2, 3, 4)]},
        ),
    ],
)
def test_what_could_not_be_checked_or_mostly_did_not_move_replaces_nothing(
    lcxctl, tmp_path, command, trouble
):
    assert lcxctl(*command, "--out", "result", *RIG).code == 0
    good = (tmp_path / "result").read_text()
    assert lcxctl(*command, "--out", "result", *RIG, *options(**trouble)).code == 1
    assert (tmp_path / "result").read_text() == good
