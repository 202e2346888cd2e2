"""What the API refuses, warns of, and sees through to the end."""

import queue
import threading
from types import SimpleNamespace

import numpy as np
import pytest

from controller import InputError, open_rig
from tests.support.paths import DATA


def test_run_refuses_shutters_that_do_not_shut():
    events = []
    with open_rig(settings={"cable.slots": 2, "calibration.file": DATA / "calibration-v3.json"}) as rig:
        for channels in (None, np.full((1, 2), 1e-3)):
            with pytest.raises(InputError, match="do not shut"):
                rig.run(1, channels, on_event=events.append)
    assert events == []


def test_two_receivers_at_one_address_are_warned_of(caplog, monkeypatch):
    monkeypatch.setattr("controller.api.session.Session.open", lambda session: None)  # Nothing is connected.
    receiver = {"kind": "pna", "resource": "TCPIP0::127.0.0.1::5025::SOCKET"}
    open_rig(settings={"cable.slots": 2, "receivers": [receiver, receiver]}).close()
    assert "receivers 1, 2 have the same resource" in caplog.text


def test_a_second_ctrl_c_does_not_cut_parking_short(monkeypatch):
    parking, interrupted, may_park = threading.Event(), threading.Event(), threading.Event()
    caller = threading.current_thread()

    class InterruptedQueue(queue.SimpleQueue):
        """Ctrl-C comes while the caller waits for parking, which is held up until the caller waits again."""

        def get(self, timeout=None):
            if threading.current_thread() is caller and parking.is_set():
                if not interrupted.is_set():
                    interrupted.set()
                    raise KeyboardInterrupt
                may_park.set()
            return super().get(timeout=timeout)

    def first_ctrl_c(event):
        if event["type"] == "dwell":
            raise KeyboardInterrupt

    async def held_up_park():
        parking.set()
        may_park.wait()
        return await park()

    monkeypatch.setattr(
        "controller.api.engine.queue", SimpleNamespace(SimpleQueue=InterruptedQueue, Empty=queue.Empty)
    )
    with open_rig(settings={"cable.slots": 2, "room.users": 1, "emulator.ideal": True}) as rig:
        park = rig._control.holder.park
        monkeypatch.setattr(rig._control.holder, "park", held_up_park)
        try:
            with pytest.raises(KeyboardInterrupt):
                rig.run(5, planner=lambda h: np.ones(h.shape), on_event=first_ctrl_c)
            assert interrupted.is_set()
            assert rig._control.parts.emulator.positions().tolist() == rig.shut_positions.tolist()
        finally:
            may_park.set()
