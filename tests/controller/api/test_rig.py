"""`open_rig` on the virtual clock, judged by the emulator's true shafts."""

import asyncio
import json
import threading

import numpy as np
import pytest

from controller import CallbackError, InputError, RigError, RunSummary, open_rig, solve
from controller.serving.summary import UserSummary

SMALL = {"cable.slots": 8, "room.length_m": 8, "room.width_m": 4}
IDEAL = {**SMALL, "emulator.ideal": True}


def truth(rig):
    return rig._control.parts.emulator


def openings(rig):
    return (truth(rig).positions() - rig.shut_positions) / (rig.open_positions - rig.shut_positions)


def is_shut(rig):
    return np.abs(openings(rig)).max() < 0.02


def test_a_reading_is_that_of_the_apertures_achieved():
    with open_rig(settings=IDEAL) as rig:
        for wanted in np.random.default_rng(0).random((5, 8)):
            achieved = rig.set_apertures(wanted)
            np.testing.assert_allclose([achieved, openings(rig)], [wanted, wanted], atol=6e-4)
            assert rig.read(2) == pytest.approx(truth(rig).channels[2] @ achieved, abs=3e-7)
        assert rig.set_positions([1500.2] * 8).tolist() == truth(rig).positions().tolist() == [1500] * 8
    assert is_shut(rig)
    with pytest.raises(InputError, match="closed"):
        rig.read()


def test_groups_get_their_mean_and_a_jam_shows_in_what_is_achieved(caplog):
    jam = [{"kind": "jam", "actuator": 4}]
    with open_rig(settings={**IDEAL, "actuators.groups": 2, "emulator.faults": jam}) as rig:
        assert rig.set_apertures([0, 1, 1, 1, 0, 0, 1, 1]).tolist() == [0.5, 0.5, 1, 1, 0, 0, 0, 0]
    assert "actuator 4 is jammed" in caplog.text


@pytest.mark.parametrize(
    "call",
    [
        lambda rig: rig.set_apertures([np.nan] * 8),
        lambda rig: rig.set_apertures([1.1] * 8),
        lambda rig: rig.set_apertures([0.5] * 7),
        lambda rig: rig.set_apertures([0.5j] * 8),
        lambda rig: rig.set_apertures("open"),
        lambda rig: rig.set_positions([999] * 8),
        lambda rig: rig.set_positions([np.inf] * 8),
        lambda rig: rig.read(0),
        lambda rig: rig.read(5),
        lambda rig: rig.sound([]),
        lambda rig: rig.run(0),
        lambda rig: rig.run(1, np.ones((4, 7))),
        lambda rig: rig.run(1, np.ones((5, 8))),
        lambda rig: rig.run(1, np.full((4, 8), np.nan)),
        lambda rig: rig.run(1, planner="best"),
        lambda rig: rig.calibrate("no/such/folder.json"),
    ],
)
def test_a_bad_argument_moves_nothing(call):
    with open_rig(settings=IDEAL) as rig:
        rig.set_apertures([0.25] * 8)
        with pytest.raises(InputError):
            call(rig)
        assert openings(rig).tolist() == [0.25] * 8


def test_an_exception_leaves_the_shutters_safe():
    with pytest.raises(ZeroDivisionError), open_rig(settings=SMALL) as rig:
        rig.set_apertures([1] * 8)
        raise ZeroDivisionError
    assert is_shut(rig)


def test_closing_says_so_if_a_shutter_is_jammed_open():
    with pytest.raises(RigError, match="actuator 3 is jammed"), open_rig(settings=SMALL) as rig:
        rig.set_apertures([1] * 8)
        truth(rig).devices[0].shutters.jam(2, True, rig._control.clock.now())


def test_a_reading_after_a_stall_is_not_of_shutters_that_the_watchdog_has_shut():
    with open_rig(settings=IDEAL) as rig:
        rig.set_apertures([1] * 8)
        rig._control.clock.stall(3)
        assert rig.read() == pytest.approx(truth(rig).channels[1].sum(), abs=3e-7)


def test_it_works_inside_a_running_event_loop_and_leaves_no_thread():
    async def cell():
        with open_rig(settings=SMALL, receivers={1: lambda positions: 0.5}) as rig:
            return rig.read()

    before = set(threading.enumerate())
    assert asyncio.run(cell()) == 0.5
    for thread in set(threading.enumerate()) - before:
        thread.join(5)
        assert not thread.is_alive()


@pytest.mark.parametrize("as_power", [False, True])
def test_an_own_receiver_is_calibrated_and_sounded_through(tmp_path, as_power):
    gains = 1e-3 * np.random.default_rng(0).normal(size=(8, 2)) @ [1, 1j]

    def read(positions):
        field = sum(
            gain * ((each - 1000) / 1000) ** 2
            for gain, each in zip(gains, positions, strict=True)
            if each > 1000
        )
        return abs(field) ** 2 if as_power else field

    with open_rig(settings=SMALL, receivers={3: read}) as rig:
        assert rig.calibrate(tmp_path / "c.json").statuses == ("good",) * 8
        rig.set_apertures([0.25, *[0] * 7])
        assert abs(rig.read(3)) ** (0.5 if as_power else 1) == pytest.approx(0.25 * abs(gains[0]), rel=0.02)
        channels = rig.sound()
        assert channels.users == (3,) and is_shut(rig)
    np.testing.assert_allclose(solve(channels).apertures, solve(gains).apertures, atol=0.01)


def test_a_calibration_takes_a_reversed_shutter_to_its_true_shut_end(tmp_path):
    with open_rig(settings={**SMALL, "emulator.reversed": [4]}) as rig:
        assert rig.calibrate(tmp_path / "c.json").statuses[3] == "reversed"
        assert rig.shut_positions[3] == 2000 and is_shut(rig)
        rig._control.clock.stall(3)
        assert is_shut(rig)  # The watchdog knows too.


def test_timing_from_python_makes_guards_fit(tmp_path):
    slow = {"emulator.stroke_ms": 200, "emulator.feedback": False, "schedule.mode": "dynamic"}
    with open_rig(settings={**SMALL, "cable.slots": 4, **slow}) as rig:
        assert rig.run(2)["disturbed_grants"]
        rig.calibrate(tmp_path / "c.json", timing=True)
        summary = rig.run(2)
    assert summary["disturbed_grants"] == 0 and summary["curves_source"].startswith("calibrated")


def test_a_rejected_calibration_raises_and_is_not_used(tmp_path):
    with open_rig(settings=SMALL, receivers={1: lambda positions: 0j}) as rig:
        with pytest.raises(RigError, match="rejected"):
            rig.calibrate(tmp_path / "c.json")
        assert "uncalibrated" in rig.run(1, np.ones((1, 8)))["curves_source"]


def timeout_for(words):
    return 0.2 if "has not returned" in words else 60


@pytest.mark.parametrize(
    ("read", "words"),
    [
        (lambda positions: 1 / 0, "raised ZeroDivisionError"),
        (lambda positions: threading.Event().wait(30), "has not returned after 0.2 s"),
        (lambda positions: np.nan, "returned nan"),
        (lambda positions: None, "returned None"),
        (lambda positions: "1", "returned '1'"),
        (lambda positions: -40.0, "convert it from dB"),
    ],
)
@pytest.mark.parametrize("call", [lambda rig: rig.read(), lambda rig: rig.sound()])
def test_a_receiver_that_fails_gives_a_clear_error_and_a_safe_rig(read, words, call):
    with open_rig(settings=SMALL, receivers={1: read}, timeout_s=timeout_for(words)) as rig:
        rig.set_apertures([1] * 8)
        with pytest.raises(CallbackError, match=f"receiver of user 1 .*{words}"):
            call(rig)
        assert is_shut(rig)
        assert rig.set_apertures([1] * 8).min() == 1


def test_a_receiver_that_calls_the_rig_is_told_and_does_not_deadlock():
    with (
        open_rig(settings=SMALL, receivers={1: lambda positions: rig.read()}) as rig,
        pytest.raises(CallbackError, match="busy"),
    ):
        rig.read()


@pytest.mark.parametrize(
    ("planner", "words"),
    [
        (lambda h: np.full(h.shape, np.nan), "is nan"),
        (lambda h: np.ones(8), "shape"),
        (lambda h: h, "real numbers"),
        (lambda h: np.full(h.shape, 0.1), "more feed gain"),
        (lambda h: np.eye(4, 8), "dwell_ms = 50 is too short"),
        (lambda h: h[9], "raised IndexError"),
        (lambda h: threading.Event().wait(30), "has not returned"),
    ],
)
def test_nothing_that_a_planner_gets_wrong_reaches_a_board(planner, words):
    with open_rig(settings={**SMALL, "schedule.dwell_ms": 50}, timeout_s=timeout_for(words)) as rig:
        moves = []
        truth(rig).devices[0].shutters.on_command = lambda *move: moves.append(move)
        with pytest.raises(ValueError, match=words):
            rig.run(1, planner=planner)
        assert moves == [] and rig.run(1)["frames"] == 1


def test_a_planners_apertures_are_sent_as_they_are_and_outlast_a_jam():
    wanted, events, asked = np.eye(4, 8) + 0.5 * np.eye(4, 8, 4), [], []
    jam = [{"kind": "jam", "actuator": 8, "at_s": 3}]
    with open_rig(settings={**IDEAL, "emulator.faults": jam}) as rig:
        summary = rig.run(4, planner=lambda h: asked.append(h) or wanted, on_event=events.append)
    plans = [event for event in events if event["type"] == "plan"]
    assert plans[0]["apertures"] == wanted.tolist() and plans[0]["feed_gains"] == [0.8] * 4
    assert summary["faults"]["jam"] == 1 and len(asked) == 1
    assert np.array(plans[-1]["apertures"])[:, :7].tolist() == wanted[:, :7].tolist()


def test_a_run_gives_what_the_command_does_however_often_it_is_made(lcxctl, tmp_path):
    command = lcxctl("run", "--frames", 2, "--json", "--set", "clock=virtual").json
    with open_rig(settings={"clock": "virtual"}) as rig:
        for _ in range(2):
            events = []
            summary = rig.run(2, on_event=events.append, log=tmp_path / "run.jsonl")
            assert summary["goodput"] == pytest.approx(command["goodput"], rel=2e-3) and is_shut(rig)
            assert [event["number"] for event in events if event["type"] == "dwell"] == list(range(1, 9))
        told_wrongly = rig.run(2, np.roll(truth(rig).channels[1][None].repeat(4, 0), 1, axis=1))
    assert told_wrongly["goodput"] < 0.8 * told_wrongly["planned_goodput"] or told_wrongly["outage"]
    assert json.loads(json.dumps(summary)).keys() == command.keys() == RunSummary.__annotations__.keys()
    assert summary["users"][0].keys() == UserSummary.__annotations__.keys()
    assert lcxctl("report", "run.jsonl").code == 0


@pytest.mark.parametrize("error", [KeyError, KeyboardInterrupt])
def test_on_event_runs_in_the_callers_thread_and_may_end_the_run(error):
    caller = threading.get_ident()

    def on_event(event):
        assert threading.get_ident() == caller
        if event["type"] == "dwell":
            raise error

    with open_rig(settings=SMALL) as rig:
        with pytest.raises(error):
            rig.run(10**9, on_event=on_event)
        assert is_shut(rig) and rig.run(1)["missed_dwells"] == 0


def test_users_are_sounded_in_the_order_in_which_a_planner_sees_them():
    with open_rig(settings=IDEAL) as rig:
        channels, seen = rig.sound({3: "a", 1: "b"}.keys()), []
        rig.run(1, channels, planner=lambda h: seen.append(h) or solve(h))
    assert channels.users == (1, 3) and np.array_equal(seen[0], channels)
    channels *= 2
    assert np.array_equal(channels, 2 * seen[0])


def test_a_channels_file_that_is_not_there_yet_is_never_replaced_by_the_room_model(tmp_path):
    with open_rig(settings={**IDEAL, "channels": tmp_path / "h.npy"}) as rig:
        with pytest.raises(InputError, match="cannot be read"):
            rig.run(1)
        np.save(tmp_path / "h.npy", truth(rig).channels[1])
        assert len(rig.run(1)["users"]) == 1


def test_a_run_that_cannot_end_safe_raises():
    jam = [{"kind": "jam", "actuator": 1, "at_s": 2, "for_s": 60}]
    with open_rig(settings={**IDEAL, "emulator.faults": jam}) as rig:
        with pytest.raises(RigError, match="not made safe"):
            rig.run(2, planner=lambda h: np.ones(h.shape))
        truth(rig).devices[0].shutters.jam(0, False, rig._control.clock.now())
