"""A port, a log, a terminal or a listener that hangs holds up neither the frames nor the way to safety."""

import asyncio
import json
import os
import signal
import threading
from contextlib import suppress

import pytest
import serial

from tests.support import processes
from tests.support.rigs import SMALL, Recording, is_shut, options

QUICK = {**SMALL, "schedule__dwell_ms": 250}


def fill(descriptor):
    os.set_blocking(descriptor, False)
    with suppress(BlockingIOError):
        while True:
            os.write(descriptor, b"\n" * 4096)
    os.set_blocking(descriptor, True)


@pytest.fixture
def servos(lcx_rig):
    """They have no watchdog, so only the controller can shut them."""
    emulator = lcx_rig.serve("--device", "feetech", *options(**SMALL, emulator__ideal=True))
    return emulator, options(**QUICK, boards=[{"driver": "feetech", "port": emulator.endpoint}])


def ends_shut(run, emulator, number):
    try:
        processes.wait_for(lambda: len({tuple(move["positions"]) for move in emulator.moves()}) > 3)
        run.send_signal(number)
        code = run.wait(20)
    finally:
        run.kill()
    return code == 0 and emulator.moves()[-1]["positions"] == [1707] * 8


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_log_that_hangs(servos, tmp_path, number):
    emulator, rig = servos
    os.mkfifo(tmp_path / "log")
    pipe = os.open(tmp_path / "log", os.O_RDWR)
    fill(pipe)
    run = processes.start("run", "--json", "--log", tmp_path / "log", *rig)
    assert ends_shut(run, emulator, number)
    out, err = run.communicate()
    assert json.loads(out)["faults"]["log"] == 1 and "stalled" in err
    os.close(pipe)


def test_a_terminal_that_hangs(servos):
    emulator, rig = servos
    ours, theirs = os.pipe()
    fill(theirs)
    run = processes.forked([*processes.LCXCTL, "run", *rig], stdout=theirs)
    assert ends_shut(run, emulator, signal.SIGTERM)
    os.close(ours)
    os.close(theirs)


def test_a_hang_up_makes_the_shutters_safe(servos):
    emulator, rig = servos
    run = processes.start("run", *rig, preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL))
    assert ends_shut(run, emulator, signal.SIGHUP)
    run.communicate()


def test_a_port_that_hangs_on_opening(lcx_rig, monkeypatch):
    emulator = lcx_rig.serve(*options(cable__slots=4))
    run = Recording(**QUICK, clock="wall", boards=[{}, {"port": emulator.endpoint}])
    hung, served_meanwhile, waits = threading.Event(), threading.Event(), []

    def hang(*_, **__):
        hung.set()
        waits.append(served_meanwhile.wait(10))
        raise serial.SerialException("timed out")

    def note(event):
        if event.type == "grant" and hung.is_set() and any(each.kind == "absent" for each in run.faults):
            served_meanwhile.set()

    async def main():
        running = asyncio.create_task(run.run_forever())
        while not run.grants:
            await asyncio.sleep(0.02)
        monkeypatch.setattr(serial, "serial_for_url", hang)
        lcx_rig._processes[0].kill()
        while not waits:
            await asyncio.sleep(0.02)
        running.cancel()
        return await running

    run.listen(note)
    unsafe = run.parts.clock.run(main())["unsafe"]
    assert waits[0] and len(unsafe) == 1 and emulator.endpoint in unsafe[0]


def test_a_listener_that_hangs():
    run, go_on, heard = Recording(**SMALL), threading.Event(), []
    with run.control.listening(lambda event: go_on.wait(30) and heard.append(event)):
        run.run(3)
        assert is_shut(run) and not heard
        go_on.set()
    assert heard == run.events
