"""A session around a stand-in for Control, whose safety the test decides."""

import asyncio
import sys
from contextlib import nullcontext
from types import SimpleNamespace

import pytest

from controller.api import exits
from controller.api.session import Session
from controller.clock import SWITCH_INTERVAL_S, Clock, VirtualClock
from controller.control.assembly.placement import ReceiverPlacement
from controller.errors import InputError, RigError

NOT_SAFE = "some shutters were not made safe:\nboard 1\nboard 2"


def session_with(doubts=(), clock=VirtualClock, emulated=True):
    async def park():
        return list(doubts)

    control = SimpleNamespace(
        clock=clock(),
        config=SimpleNamespace(emulated=emulated, actuators=SimpleNamespace(life_cycles=1)),
        holder=SimpleNamespace(park=park, keep=lambda: asyncio.sleep(0)),
        unsafe=list(doubts),
        listening=lambda *_: nullcontext(),
        serving_stops=nullcontext,
        connected=nullcontext,
    )
    return Session(control, ReceiverPlacement({}, is_movable=False))


async def fail():
    raise KeyError


def test_doubts_about_safety_are_told_on_opening_on_failing_and_once_on_closing(caplog):
    session = session_with(["board 1", "board 2"])
    session.open()
    with pytest.raises(KeyError) as failed:
        session.call(fail)
    with pytest.raises(RigError) as closed:
        session.close()
    session.close()
    assert caplog.messages == ["board 1", "board 2"]
    assert failed.value.__notes__ == [str(closed.value)] == [NOT_SAFE]


def test_a_failure_to_connect_closes_the_session_and_is_not_hidden_by_trouble_in_that():
    session = session_with(["board 1", "board 2"])
    session.control.connected = lambda receivers: 1 / 0
    with pytest.raises(ZeroDivisionError) as caught:
        session.open()
    assert caught.value.__notes__ == [NOT_SAFE]
    with pytest.raises(InputError, match="has been closed"), session.in_use():
        pass


def test_work_that_comes_after_closing_is_refused():
    session = session_with()
    session.open()
    session.close()
    with pytest.raises(RigError, match="closed during this call"):
        session.call(fail)
    assert session.park() == []


@pytest.mark.parametrize(
    ("catches", "emulated", "warns"), [(False, False, True), (False, True, False), (True, False, False)]
)
def test_only_real_shutters_that_sigterm_would_leave_are_warned_of(
    monkeypatch, caplog, catches, emulated, warns
):
    monkeypatch.setattr(exits, "close_at_exit", lambda close: catches)
    session = session_with(emulated=emulated)
    session.open()
    session.close()
    assert ("SIGTERM" in caplog.text) == warns


@pytest.mark.parametrize(
    ("clock", "before", "during"),
    [(Clock, 0.01, SWITCH_INTERVAL_S), (Clock, 1e-4, 1e-4), (VirtualClock, 0.01, 0.01)],
)
def test_threads_switch_sooner_only_while_a_rig_on_the_wall_clock_is_open(clock, before, during):
    usual, session = sys.getswitchinterval(), session_with(clock=clock)
    try:
        sys.setswitchinterval(before)
        session.open()
        seen = [sys.getswitchinterval()]
        session.close()
        assert [*seen, sys.getswitchinterval()] == pytest.approx([during, before], abs=3e-6)
    finally:
        sys.setswitchinterval(usual)
