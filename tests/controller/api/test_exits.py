"""The handlers that close rigs on the way out, set in a table of the test's own. No signal is sent."""

import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from controller.api import exits

DEFAULTS = {signal.SIGTERM: signal.SIG_DFL, signal.SIGHUP: signal.SIG_DFL}


@pytest.fixture
def handlers(monkeypatch):
    table = dict(DEFAULTS)
    stand_in = SimpleNamespace(**vars(signal) | {"getsignal": table.get, "signal": table.__setitem__})
    monkeypatch.setattr(exits, "signal", stand_in)
    monkeypatch.setattr(exits, "_closers", [])
    return table


def test_the_handlers_stay_until_the_last_rig_is_closed(handlers):
    assert exits.close_at_exit(list) and exits.close_at_exit(dict)
    exits.forget(list)
    exits.forget(list)
    assert all(map(callable, handlers.values()))
    exits.forget(dict)
    assert handlers == DEFAULTS


def test_a_programs_own_handler_is_left_alone(handlers):
    handlers[signal.SIGTERM] = print
    assert exits.close_at_exit(list) and handlers[signal.SIGTERM] is print
    exits.forget(list)
    assert handlers == DEFAULTS | {signal.SIGTERM: print}


def test_another_thread_is_told_that_it_cannot_catch_signals(handlers):
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(exits.close_at_exit, list).result() is False
    assert handlers == DEFAULTS


@pytest.mark.parametrize(("number", "code"), [(signal.SIGTERM, 143), (signal.SIGHUP, 129)])
def test_a_signal_closes_the_rigs_and_exits_with_the_shells_code(handlers, number, code):
    closed = threading.Event()
    exits.close_at_exit(closed.set)
    with pytest.raises(SystemExit) as caught:
        handlers[number](number, None)
    assert caught.value.code == code and closed.wait(30)


def test_a_rig_that_fails_to_close_keeps_no_other_open(handlers):
    closed = []
    for close in (lambda: closed.append(1), lambda: 1 / 0, lambda: closed.append(3)):
        exits.close_at_exit(close)
    with pytest.raises(ZeroDivisionError):
        exits._close_all()
    assert sorted(closed) == [1, 3]


def test_a_forked_child_closes_none_of_its_parents_rigs(handlers):
    exits.close_at_exit(pytest.fail)
    exits._disown()
    exits._close_all()
    assert handlers == DEFAULTS
