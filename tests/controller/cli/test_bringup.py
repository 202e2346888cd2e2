import json

import pytest

from controller.control.assembly import LoadedConfig
from tests.support import processes
from tests.support.rigs import DRIVERS, Recording, options


def board_of(outcome):
    return json.loads(outcome.out)["boards"][0]


@pytest.mark.parametrize("driver", DRIVERS)
def test_the_shortest_dwell_that_scan_gives_holds(lcxctl, driver):
    rig = {"boards__1__driver": driver, "schedule__mode": "dynamic", "clock": "virtual"}
    shortest = lcxctl("scan", "--json", *options(**rig)).json["shortest_dwell_ms"]
    assert Recording(**rig, schedule__dwell_ms=shortest).run(5).summary["missed_dwells"] == 0
    assert lcxctl("run", "--frames", 1, *options(**rig, schedule__dwell_ms=shortest - 2)).code == 2


def test_scan_names_a_missing_servo_and_a_wrong_baud_rate(lcxctl):
    servos = options(boards__1__driver="dynamixel")
    missing = lcxctl(
        "scan",
        "--json",
        *servos,
        *options(emulator__faults=[{"kind": "unplug", "actuator": n} for n in (1, 30)]),
    )
    assert (missing.code, board_of(missing)["missing"]) == (1, [1, 30])
    assert (
        "a wrong baud rate; something answers with baud = 57600"
        in lcxctl("scan", *servos, *options(emulator__link__baud=57_600)).out
    )


@pytest.mark.parametrize(("real", "configured"), [("feetech", "dynamixel"), ("maestro", "native")])
def test_scan_names_a_protocol_mismatch_and_moves_nothing(lcxctl, lcx_rig, monkeypatch, real, configured):
    monkeypatch.setattr("controller.supervision.scanning.CONNECT_PATIENCE_S", 0)
    monkeypatch.setattr("controller.hardware.boards.untimed.TRIES", 2)
    emulator = lcx_rig.serve("--device", real, *options(cable__slots=1))
    outcome = lcxctl(
        "scan", "--json", *options(cable__slots=1, boards=[{"driver": configured, "port": emulator.endpoint}])
    )
    assert (
        f'a protocol mismatch; something answers with driver = "{real}"' in board_of(outcome)["problems"][0]
    )
    assert emulator.moves() == []


@pytest.mark.parametrize("driver", DRIVERS)
def test_move_moves_one_shutter_and_safe_shuts_it(lcxctl, lcx_rig, driver):
    emulator = lcx_rig.serve("--device", driver, *options(cable__slots=8, emulator__ideal=True))
    rig = options(cable__slots=8, boards=[{"driver": driver, "port": emulator.endpoint}])
    shut = LoadedConfig.load(None, rig[1::2]).layout.shut.tolist()
    assert lcxctl("scan", *rig).code == 0 and emulator.moves() == []
    assert "actuator.3.max_position=" in lcxctl("move", "--slot", 3, "--position", 9000, *rig).err
    position = lcxctl("move", "--slot", 3, "--aperture", 0.5, "--json", *rig).json["position"]
    assert emulator.moves()[-1]["positions"] == [*shut[:2], position, *shut[3:]] != shut
    assert lcxctl("safe", *rig, *options(actuators__max_starts=4)).code == 0
    processes.wait_for(lambda: emulator.moves()[-1]["positions"] == shut)


def test_move_reports_an_end_stop(lcxctl):
    outcome = lcxctl("move", "--slot", 2, *options(emulator__faults=[{"kind": "jam", "actuator": 2}]))
    assert outcome.code == 1 and "stopped at 1000" in outcome.err
    assert lcxctl("move", "--slot", 2).code == 0


def test_safe_latches_the_stop_of_a_board_that_is_being_driven(lcxctl, lcx_rig):
    emulator = lcx_rig.serve("--listen", "tcp://127.0.0.1:0")
    rig = options(boards__1__port=emulator.endpoint, schedule__dwell_ms=20)
    run = processes.start("run", *rig)
    processes.wait_for(emulator.moves)
    assert "now latched" in lcxctl("safe", *rig).out and emulator.moves("stop")
    run.terminate()
    run.communicate(timeout=20)
    assert "safe --clear" in lcxctl("run", "--frames", 1, *rig).err
    assert lcxctl("safe", "--clear", *rig).code == lcxctl("run", "--frames", 1, *rig).code == 0


def test_init_never_overwrites_and_keeps_a_port_as_text(lcxctl, tmp_path):
    port = '\\\\.\\COM"10'
    assert (lcxctl("init", "--port", port).code, lcxctl("init").code) == (0, 2)
    assert LoadedConfig.load(tmp_path / "rig.toml").config.boards[0].port == port
