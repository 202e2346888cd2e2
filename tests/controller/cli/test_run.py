import json
import os
import signal

import pytest

from controller.planning.planner import make_plan
from tests.support import processes
from tests.support.paths import DATA, ROOT, reference
from tests.support.real_time import check_moves
from tests.support.rigs import SMALL, options, problem

QUICK = {"schedule__mode": "dynamic", "schedule__dwell_ms": 150, "schedule__lead_ms": 300, "room__users": 3}


@pytest.mark.parametrize("mode", ["static", "dynamic"])
def test_measured_channels_run_in_both_modes(lcxctl, mode):
    settings = options(clock="virtual", emulator__ideal=True, schedule__mode=mode)
    result = lcxctl(
        "run", "--channels", reference("measured-array.csv"), "--frames", 20, "--json", *settings
    ).json
    expected = json.loads((DATA / "expected.json").read_text())["measured-array.csv"]
    assert (result["frames"], result["missed_dwells"], result["outage"]) == (20, 0, [])
    assert result["all_open_sum_rate"] == pytest.approx(expected["all_open_sum_rate"])
    if mode == "static":
        assert result["goodput"] >= 0.97 * expected["static_best_known_sum_rate"]
    else:
        assert result["planned_sum_rate"] == pytest.approx(sum(expected["dynamic_optimal_rates"]), rel=1e-3)


@pytest.mark.parametrize("listen", ["pty", "tcp://127.0.0.1:0"])
def test_frames_reach_the_true_shutters_of_another_process(lcxctl, lcx_rig, tmp_path, listen):
    emulator = lcx_rig.serve("--listen", listen, *options(emulator__ideal=True))
    rig = options(boards__1__port=emulator.endpoint, **QUICK)
    assert lcxctl("run", "--frames", 3, "--log", "log", "--json", *rig).json["goodput_source"] == "estimate"
    logged = check_moves([move["positions"] for move in emulator.moves("move")], tmp_path / "log")
    plan = make_plan(problem(emulator__ideal=False, **QUICK))
    assert logged["positions"] == [dwell.positions.tolist() for dwell in plan.dwells]
    assert emulator.moves()[-1]["positions"] == [1000] * 50


def test_several_boards_on_mixed_links(lcxctl, lcx_rig, tmp_path):
    config = ROOT / "configs" / "several-boards.toml"
    # Without feedback, the firmware's stand-in has a record for each chip.
    one_record_a_move = options(emulator={"ideal": True, "feedback": True})
    emulator = lcx_rig.serve(config, "--listen", "pty", "--listen", "tcp://127.0.0.1:0", *one_record_a_move)
    serial, zeromq = emulator.endpoints
    ports = options(boards__1__port=serial, boards__2__port=serial, boards__3__port=zeromq, **QUICK)
    assert lcxctl("run", config, "--frames", 3, "--log", "log", *ports).code == 0
    for board in range(3):
        moves = [move["positions"] for move in emulator.moves("move") if move["board"] == board + 1]
        check_moves(moves, tmp_path / "log", slice(32 * board, 32 * (board + 1)))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_makes_the_shutters_safe_and_gives_the_summary(lcx_rig, number):
    emulator = lcx_rig.serve()
    run = processes.start("run", "--json", *options(boards__1__port=emulator.endpoint, **QUICK))
    processes.wait_for(lambda: len(emulator.moves()) > 2)
    run.send_signal(number)
    out, err = run.communicate(timeout=20)
    assert (run.returncode, "Traceback" in err) == (0, False)
    assert json.loads(out)["dwells"] >= 1
    assert emulator.moves()[-1]["cause"] == "release"


def test_a_terminal_gets_the_live_view():
    ours, theirs = os.openpty()
    command = [*processes.LCXCTL, "run", "--frames", "60", *options(**QUICK)]
    environment = os.environ | {"TERM": "xterm", "PYTHONIOENCODING": "utf-8"}
    run = processes.subprocess.Popen(command, stdout=theirs, env=environment)
    screen = b""
    while b"serving user" not in screen and b"All open" not in screen:
        screen += os.read(ours, 4096)
    run.terminate()
    while b"All open" not in screen:
        screen += os.read(ours, 4096)
    assert run.wait(20) == 0
    os.close(ours)
    os.close(theirs)
    shown = screen.decode(errors="replace")
    assert all(part in shown for part in ("serving user", "█", "round trip", "ended"))


def test_a_pipe_gets_plain_lines_that_name_the_users_in_outage(lcxctl):
    out = lcxctl("run", "--frames", 2, *options(clock="virtual", schedule__min_rate=50)).out
    assert "frame 2: goodput" in out and "users 1, 2, 3, 4." in out and "\x1b" not in out


def test_exit_codes(lcxctl, tmp_path):
    missing = lcxctl("run", "--json", *options(boards__1__port=tmp_path / "no-such-port"))
    assert missing.code == 1 and "lcxctl scan" in json.loads(missing.out)["error"]
    assert lcxctl("run", *options(clock="virtual", emulator__link__drop=1)).code == 1
    assert lcxctl("run", *options(clock="virtual", schedule__mode="dynamic", schedule__dwell_ms=20)).code == 2
    assert lcxctl("run", "--frames", 0).code == lcxctl("run", "absent.toml").code == 2


def test_a_reader_that_goes_away_is_no_failure():
    still = options(**SMALL | {"schedule__mode": "static"}, clock="virtual", emulator__ideal=True)
    run = processes.start("run", "--frames", 40, *still)
    run.stdout.readline()
    run.stdout.close()
    assert (run.stderr.read(), run.wait(30)) == ("", 0)
