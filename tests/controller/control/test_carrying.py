"""One antenna that is carried about. No reading may be credited to a user whom it is not at."""

import os
import re
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest

from controller import InputError, open_rig
from tests.support import processes
from tests.support.paths import BENCH
from tests.support.rigs import options

ROOM = 0.01 * np.exp(1j * np.arange(1, 19).reshape(3, 6) ** 2)
SIX = {"cable.slots": 6, "room.users": 3, "radio.feed": "fixed", "sounding.carried": True}


class Carried:
    def __init__(self, place=1):
        self.place, self.visited = place, []

    def read(self, positions):
        return complex(ROOM[self.place - 1] @ (positions - 1000) / 1000)

    def carry(self, user):
        self.place = user
        self.visited.append(user)

    def rig(self, settings=None, carries=True):
        return open_rig(None, SIX | (settings or {}), {1: self.read}, carry=self.carry if carries else None)


def measured(summary):
    return [user["user"] for user in summary["users"] if user["measured_rate"] is not None]


def test_a_comparison_goes_round_twice_and_turns_at_the_last_place():
    antenna = Carried()
    with antenna.rig() as rig:
        rows = rig.compare(1)
    assert antenna.visited == [1, 2, 3, 1, 2] and rig.users == (1, 2, 3)
    assert all(row["gain_db"] == pytest.approx(row["predicted_gain_db"], abs=0.05) for row in rows)


def test_a_plain_reading_says_nothing_of_where_the_antenna_is():
    antenna = Carried(place=3)
    with antenna.rig() as rig:
        rig.read()
        assert not antenna.visited
        np.testing.assert_allclose(rig.sound().gains, ROOM, atol=1e-4)
        antenna.place = 1
        rig.read(3)
    assert antenna.place == 3


def test_users_are_sounded_one_at_a_time_and_then_nobody_is_measured(caplog):
    antenna = Carried()
    with antenna.rig({"sounding.carried": False}, carries=False) as rig:
        for antenna.place in (1, 2, 3):
            rig.sound(users=[antenna.place])
        summary = rig.run(2)
        with pytest.raises(InputError, match="give open_rig a function as `carry`"):
            rig.compare()
    assert len(summary["users"]) == 3 and not measured(summary) and not summary["faults"]
    assert "set sounding.antenna_at" in caplog.text


@pytest.mark.parametrize(("settings", "users"), [({}, []), ({"sounding.antenna_at": 2}, [2])])
def test_a_run_measures_only_the_user_at_whom_the_antenna_is_said_to_stand(settings, users):
    antenna = Carried(place=3)
    with antenna.rig(settings) as rig:
        summary = rig.run(2, ROOM)
    assert measured(summary) == users == antenna.visited and not summary["faults"]


def test_a_lone_receiver_that_has_never_moved_is_still_user_1s():
    with Carried().rig({"sounding.carried": False}, carries=False) as rig:
        assert measured(rig.run(1, ROOM)) == [1]


def test_an_antenna_that_was_not_moved_is_noticed():
    with Carried().rig(carries=False) as rig:
        assert not rig.sound([1]).notes
        assert "users 1 and 2 have the same channel" in rig.sound([2]).notes[0]


def test_the_emulator_carries_its_own_antenna(lcxctl, lcx_rig):
    summary = lcx_rig.run(1, BENCH, {"sounding.at_start": True, "sounding.antenna_at": 2}).summary
    assert measured(summary) == [2] and not summary["faults"]
    assert all(abs(user["planned_snr_db"] - user["delivered_snr_db"]) < 1 for user in summary["users"])
    assert lcxctl("read", BENCH, "--json").json["readings"][0]["user"] is None
    assert "a receiver only at users 1, 2, 3" in lcxctl("read", BENCH, "--user", 4).err


def test_a_sounding_that_could_not_be_stored_is_refused_at_once(lcxctl):
    receiver = options(receivers=[{"kind": "pna", "resource": "TCPIP0::127.0.0.1::1::SOCKET"}])
    outcome = lcxctl("sound", "--out", "h.csv", *receiver, *options(sounding__antenna_at=3))
    assert outcome.code == 2 and "sound user 1 next" in outcome.err


@pytest.fixture
def bench(lcxctl):
    """Serves a config from `init` in another process. Yields a function that carries the antenna."""
    assert lcxctl("init", "rig.toml", "--device", "native", "--slots", 4, "--frequency-hz", 2.4e9).code == 0
    text = (
        Path("rig.toml")
        .read_text()
        .replace("stroke_ms = 250", "stroke_ms = 5")
        .replace("users = 3", "users = 2")
    )
    Path("rig.toml").write_text(text.replace("[emulator]\n", "[emulator]\nlink.bootloader = false\n"))
    with processes.start("emulate", "rig.toml", "--scpi", "pna", stdin=subprocess.PIPE) as emulator:
        port, resource = (emulator.stdout.readline().split()[-1] for _ in range(2))
        text = re.sub(r'"/dev/serial\S*"', f'"{port}"', Path("rig.toml").read_text())
        Path("rig.toml").write_text(f'{text}\n[[receivers]]\nkind = "pna"\nresource = "{resource}"\n')

        def carry(user):
            print(user, file=emulator.stdin, flush=True)
            assert f"is at user {user}" in emulator.stderr.readline()

        try:
            yield carry
        finally:
            emulator.terminate()


def obeying(carry, *arguments, stop_at=None):
    """Runs a command as it asks. Gives its exit code, the places asked for, and the rest it said."""
    asked, said = [], ""
    with processes.start(*arguments, stdin=subprocess.PIPE) as command:
        for line in command.stderr:
            if place := re.match(r"Put the antenna at user (\d)", line):
                asked.append(int(place[1]))
                if asked[-1] == stop_at:
                    os.kill(command.pid, signal.SIGINT)
                    continue
                carry(asked[-1])
                print(file=command.stdin, flush=True)
            else:
                said += line
        return command.wait(), asked, said


@pytest.mark.soak
def test_a_first_day_against_the_emulator_from_init_to_the_figure(bench, lcxctl):
    code, asked, said = obeying(bench, "sound", "rig.toml", "--out", "h.csv", stop_at=2)
    assert (code, asked) == (130, [1, 2]) and "user 1 had been sounded, into h.csv" in said
    compare = ["compare", "rig.toml", "--channels", "h.csv", "--out", "g.csv", "--repeats", 2]
    code, asked, said = obeying(bench, *compare[:-1], 1)
    assert (code, asked) == (0, [1]) and "no channel for user 2" in said

    bench(2)
    assert "same channel" not in lcxctl("sound", "rig.toml", "--out", "h.csv", "--user", 2).err
    code, asked, said = obeying(bench, *compare)
    assert (code, asked) == (0, [1, 2]) and "from its prediction" not in said and Path("g.pdf").exists()
    assert lcxctl("read", "rig.toml", "--user", 2, "--json").json["readings"][0]["user"] == 2

    run = [
        "run",
        "rig.toml",
        "--channels",
        "h.csv",
        "--frames",
        1,
        "--json",
        *options(sounding__carried=False),
    ]
    assert measured(lcxctl(*run).json) == []
    with processes.start("sound", "rig.toml", "--out", "h.csv", stdin=subprocess.DEVNULL) as command:
        assert "nobody can be asked" in command.stderr.read() and command.wait() == 2
