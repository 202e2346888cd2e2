"""`close` from wherever a script may call it, and a rig beside forked workers."""

import asyncio
import multiprocessing
import os
import signal
import threading
from contextlib import contextmanager

import numpy as np
import pytest
import serial

from controller import InputError, RigError, open_rig
from controller.files.jsonl import Appender

QUICK = {"cable.slots": 4, "emulator.ideal": True, "schedule.dwell_ms": 150}
HUNG_AFTER_S = 60
FORKS = multiprocessing.get_context("fork")


@contextmanager
def handling(number, handler):
    earlier = signal.signal(number, lambda *_: handler())
    try:
        yield
    finally:
        signal.signal(number, earlier)


@pytest.fixture(autouse=True)
def _no_hang():
    with handling(signal.SIGALRM, lambda: pytest.fail("it hangs")):
        signal.alarm(HUNG_AFTER_S)
        yield
        signal.alarm(0)


@pytest.mark.parametrize("clock", ["wall", "virtual"])
@pytest.mark.parametrize("closer", ["on_event", "a signal handler", "another thread"])
def test_closing_in_the_middle_of_a_run_ends_it(clock, closer):
    rig = open_rig(settings=QUICK | {"clock": clock})
    other = threading.Thread(target=rig.close)
    signaller = threading.Timer(0.02, os.kill, (os.getpid(), signal.SIGUSR1))
    to_do = [
        {"on_event": rig.close, "a signal handler": signaller.start, "another thread": other.start}[closer]
    ]

    def on_event(event):
        if event["type"] == "dwell" and to_do:
            to_do.pop()()

    with handling(signal.SIGUSR1, rig.close):
        summary = rig.run(10**6, np.ones((1, 4)), on_event=on_event)
    rig.close()
    assert summary["dwells"] and (rig._control.parts.emulator.positions() == rig.shut_positions).all()
    with pytest.raises(InputError, match="closed"):
        rig.read()


def test_a_signal_handler_may_close_a_rig_that_is_being_closed():
    rig = open_rig(settings=QUICK)
    rig.set_apertures([1] * 4)
    rig._session._cleanup.callback(signal.raise_signal, signal.SIGUSR1)
    with handling(signal.SIGUSR1, rig.close):
        rig.close()
    assert (rig._control.parts.emulator.positions() == rig.shut_positions).all()


@contextmanager
def worker(work):
    """Gives what `work` returned or raised in a fork, which lives on until the block ends."""
    ours, theirs = FORKS.Pipe()

    def serve():
        try:
            theirs.send(work())
        except InputError as error:
            theirs.send(str(error))
        theirs.recv()

    process = FORKS.Process(target=serve)
    process.start()
    try:
        yield ours.recv()
    finally:
        process.kill()
        process.join()


def open_files():
    return {os.path.realpath(f"/dev/fd/{name}") for name in os.listdir("/dev/fd")}


def test_a_forked_worker_neither_holds_the_port_nor_drives_the_rig(lcx_rig):
    served = lcx_rig.serve("--device", "maestro", "--set", "cable.slots=4")
    settings = {"cable.slots": 4, "boards": [{"driver": "maestro", "port": served.endpoint}]}
    with open_rig(settings=settings, receivers={1: lambda positions: 1j}) as rig:
        with worker(rig.read) as refusal, worker(rig.close):
            assert "belongs to the process that opened it" in refusal
            with pytest.raises(serial.SerialException, match="lock"):
                serial.Serial(served.endpoint, exclusive=True)
            assert rig.set_apertures([1] * 4).min() == 1
        with worker(open_files) as theirs:
            assert served.endpoint in open_files() - theirs
            rig.close()
            serial.Serial(served.endpoint, exclusive=True).close()


def test_a_forked_worker_does_not_keep_a_log_locked(tmp_path):
    log = Appender(tmp_path / "log", "run log", b"{")
    with worker(lambda: None):
        log.append({"first": 1})
        log.close()
        again = Appender(tmp_path / "log", "run log", b"{")
        again.append({"second": 2})
        again.close()
    assert (tmp_path / "log").read_text() == '{"first":1}\n{"second":2}\n'


def test_a_run_that_is_cut_short_between_the_waves_of_a_move_leaves_no_false_jam(caplog):
    def give_up(event):
        if event["type"] == "plan":
            raise KeyError

    settings = {"emulator.ideal": True, "actuators.max_starts": 2, "schedule.dwell_ms": 2000}
    with open_rig(settings=settings | {"schedule.mode": "dynamic"}) as rig:
        with pytest.raises(KeyError):
            rig.run(1, on_event=give_up)
        assert rig.run(1)["faults"] == {}
    assert not caplog.messages


def test_a_run_leaves_no_task_behind_on_a_rig_that_stays_open():
    tags = {"emulator.tags.every_s": 0.5, "emulator.people": [{"user": 1, "kind": "walk"}]}
    with open_rig(settings=QUICK | tags) as rig:
        counts = []
        for _ in range(3):
            rig.run(1)
            counts.append(len(asyncio.all_tasks(rig._session.control.clock.loop)))
    assert len(set(counts)) == 1


def test_a_calibration_whose_probe_fails_says_where_its_readings_are(tmp_path, caplog):
    def probe(positions):
        if np.count_nonzero(positions == 1500):  # Only the sweep itself stops half way.
            raise OSError("unplugged")
        return 1e-6j * float(np.sum(positions - 1000))

    with open_rig(settings=QUICK, receivers={1: probe}) as rig, pytest.raises(RigError, match="unplugged"):
        rig.calibrate(tmp_path / "c.json")
    assert f"the readings so far are in {tmp_path}/c.json.partial" in caplog.text
