"""The radio's requests and their replies, with no socket and no rig."""

import asyncio
import json
from types import SimpleNamespace
from unittest.mock import create_autospec

import pytest

from controller.clock import VirtualClock
from controller.control.control import Control
from controller.control.radio.request_handler import RequestHandler
from controller.control.radio.requests import label_of, parse_request
from controller.errors import InputError

PLACE = {"x_m": 1, "y_m": 2, "error_m": 3}
ONE = [[1, 0]]


def request(op, **fields):
    return json.dumps({"op": op, **fields}).encode()


@pytest.mark.parametrize(
    ("op", "key", "allowed", "refused"),
    [
        ("leave", "user", [1, 2**31 - 1], [0, 2**31, 1.5, True]),
        ("leave", "id", ["x" * 200, -7, 0.5, None], ["x" * 201, [1]]),
        ("leave", "version", [1], [0, 2]),
        ("leave", "colour", [], [1]),
        ("share", "share", [0.01, 100], [0.0099, 100.01, "1"]),
        ("share", "min_rate", [0, 1000], [-0.01, 1000.01]),
        ("power", "power_dbm", [-300, 300], [-300.1, 300.1]),
        ("position", "x_m", [-1e5, 1e5], [-100_001, 100_001]),
        ("position", "y_m", [-1e5, 1e5], [-100_001, 100_001]),
        ("position", "error_m", [0, 1e5], [-0.01, 100_001]),
        ("join", "position", [PLACE], [PLACE | {"z_m": 0}, PLACE | {"x_m": "1"}]),
        ("join", "channel", [[[-1e6, 1e6]], ONE * 4096], [[[-1e6 - 1, 0]], [[0, 1e6 + 1]], ONE * 4097]),
        ("join", "cases", [[ONE], [ONE] * 1024], [[], [ONE] * 1025]),
        ("join", "background", [ONE * 1024], [ONE * 1025]),
    ],
)
def test_each_field_has_its_limits(op, key, allowed, refused):
    others = {"user": 1} | (PLACE if op == "position" else {})
    for value in allowed:
        assert parse_request(request(op, **others | {key: value})).op == op
    for value in refused:
        with pytest.raises(InputError, match=f"^{key}[.:]"):
            parse_request(request(op, **others | {key: value}))


def test_a_request_may_have_512_kib():
    assert parse_request(request("state").ljust(512 * 1024)).op == "state"
    with pytest.raises(InputError, match="524289 bytes; the limit is 524288"):
        parse_request(request("state").ljust(512 * 1024 + 1))


def test_a_complaint_quotes_only_the_start_of_a_long_request():
    with pytest.raises(InputError, match=r"^Input tag 'x{100,1000}; see docs/radio.md$"):
        parse_request(request("x" * 5000))


def test_a_long_whole_number_comes_back_exactly_as_the_id():
    for label in (2**63 - 1, 1 - 2**63):
        assert label_of(request("dance", id=label)) == label
    for label in (2**63, -(2**63)):  # Any longer one comes back as a float.
        assert isinstance(label_of(request("dance", id=label)), float)
    assert label_of(request("state", id=[1])) is None and label_of(b"{") is None


@pytest.fixture(scope="module")
def _control():
    return create_autospec(Control, instance=True)


@pytest.fixture
def control(_control):
    _control.reset_mock(side_effect=True)
    _control.state.return_value = SimpleNamespace(frame=7)
    return _control


def answer(control, op, **fields):
    return VirtualClock().run(RequestHandler(control).answer(request(op, **fields)))


def test_cases_backgrounds_and_needs_reach_the_controller(control):
    cases, background = [[[1, 2]], [[3, 4]]], [[5, 6], [7, 8]]
    reply = answer(control, "join", user=5, cases=cases, background=background, min_rate=0, id="a")
    user, channel, needs = control.join.call_args.args
    assert reply == {"ok": True, "after_frame": 7, "id": "a"} and (user, needs) == (5, {"min_rate": 0})
    assert channel.gains.tolist() == [[1 + 2j], [3 + 4j]] and channel.background.tolist() == [5 + 6j, 7 + 8j]
    answer(control, "channel", user=5, channel=ONE)
    assert control.update.call_args.args[1].background.tolist() == [0]


def test_positions_and_shares_reach_the_controller(control):
    answer(control, "position", user=5, **PLACE)
    answer(control, "join", user=5, position=PLACE)
    for call in (control.locate, control.join_at):
        user, (place, error_m), *_ = call.call_args.args
        assert (user, *place, error_m) == (5, 1, 2, 3)
    answer(control, "share", user=5, share=2)
    control.set_needs.assert_awaited_once_with(5, {"share": 2})


@pytest.mark.parametrize(
    ("op", "fields", "words"),
    [
        ("channel", {}, "channel: Field required"),
        ("join", {"channel": ONE, "position": PLACE}, "either a channel or a position"),
        ("join", {"channel": ONE, "cases": [ONE]}, "either channel or cases"),
        ("join", {"cases": [ONE, ONE * 2]}, "differ in length"),
        ("join", {"channel": ONE, "background": ONE * 2}, "has 2 entries; give one for each of 1 cases"),
        ("join", {"channel": ONE, "background": []}, "has 0 entries"),
    ],
)
def test_a_request_that_contradicts_itself_changes_nothing(control, op, fields, words):
    reply = answer(control, op, user=1, **fields)
    assert reply["ok"] is False and words in reply["error"] and not control.method_calls


@pytest.mark.parametrize(
    ("fields", "stopped", "unsafe", "why"),
    [
        ({}, False, ["a"], None),
        ({"now": True}, True, [], None),
        ({"now": True}, False, ["a", "b"], "a; b"),
        ({"now": True}, False, [], "a resume has overtaken it"),
    ],
)
def test_only_an_immediate_stop_has_to_be_confirmed(control, fields, stopped, unsafe, why):
    control.stop.return_value = SimpleNamespace(frame=3, stopped=stopped, unsafe=unsafe)
    expected = {"ok": not why, "after_frame": 3, "stopped": stopped, "unsafe": unsafe, "id": None}
    if why:
        expected["error"] = f"the stop is not confirmed: {why}"
    assert answer(control, "stop", **fields) == expected
    control.stop.assert_awaited_once_with(bool(fields))


@pytest.mark.parametrize("has_begun", [False, True])
def test_a_full_queue_refuses_changes_but_nothing_that_needs_no_wait(control, monkeypatch, has_begun):
    monkeypatch.setattr("controller.control.radio.request_handler._MOST_WAITING", 2)
    control.has_begun, handler = has_begun, RequestHandler(control)

    async def slowly(user):
        await asyncio.sleep(1)

    async def main():
        control.leave.side_effect = slowly
        flood = [request("leave", user=1)] * 3 + [request("power", user=1, power_dbm=0), request("resume")]
        rounds = [await asyncio.gather(*map(handler.answer, flood)) for _ in range(2)]
        return [[reply["ok"] for reply in replies] for replies in rounds]

    assert VirtualClock().run(main()) == [[True, True, False, has_begun, True]] * 2
