import numpy as np
import pytest

from controller.faults import FaultKind
from controller.supervision.stopping.making_safe import make_safe
from controller.supervision.stopping.safety_check import SafetyCheck
from tests.controller.supervision.scripted import bench, status


def made_safe(rig, clear=False):
    for board in rig.boards:
        board.positions[:] = 2000
    return rig.clock.run(make_safe(rig.boards, rig.model, rig.config, clear))


def test_under_a_cap_on_starts_the_boards_take_turns_to_move_in_waves():
    rig = bench(6, boards=2, max_starts=2, stagger_ms=50)
    for board in rig.boards:
        board.move_s, board.delay_s = 0.01, 0.005
    assert all(each.safe for each in made_safe(rig))
    goals, times = zip(*rig.boards[0].moves, *rig.boards[1].moves, strict=True)
    assert goals == ([1000, 1000, -1], [-1, -1, 1000]) * 2
    assert times == pytest.approx([0.09, 0.185, 0.28, 0.375])


@pytest.mark.parametrize(("state", "cap", "said"), [("hold", 1, "left where it is"), ("shut", None, "shut")])
def test_there_are_no_waves_without_a_cap_or_when_holding_still(state, cap, said):
    rig = bench(safety={"state": state}, max_starts=cap)
    assert [(each.safe, each.state) for each in made_safe(rig)] == [(True, said)]
    assert not rig.boards[0].moves


def test_a_wave_that_fails_does_not_hold_up_the_release():
    rig = bench(max_starts=1)
    rig.boards[0].failures = {"move": [FaultKind.LATE] * 9}
    assert made_safe(rig)[0].safe and len(rig.boards[0].times("connect")) == 1


@pytest.mark.parametrize(("failures", "verdict"), [(2, (True, "shut")), (3, (False, "release failed"))])
def test_a_board_gets_three_tries_and_its_failure_spares_the_others(failures, verdict):
    rig = bench(boards=2)
    rig.boards[0].failures = {"release": [FaultKind.LOST] * failures}
    assert [(each.safe, each.state) for each in made_safe(rig)] == [verdict, (True, "shut")]
    assert all(board.link.is_closed for board in rig.boards)


@pytest.mark.parametrize(
    ("claimed", "stopped", "clear", "commands", "remark"),
    [
        (True, False, False, "stop", "; another controller has it, so its emergency stop is now latched"),
        (True, True, False, "stop", "; another controller has it, so its emergency stop is now latched"),
        (True, True, True, "connect resume move release", ""),
        (False, True, False, "connect release", "; its emergency stop is latched; --clear lifts that"),
        (False, False, True, "connect move release", ""),
    ],
)
def test_only_a_stop_that_stood_already_is_cleared(claimed, stopped, clear, commands, remark):
    rig = bench(max_starts=2)
    board = rig.boards[0]
    board.claimed, board.stopped = claimed, stopped
    assert made_safe(rig, clear)[0].state == f"shut{remark}"
    assert [name for name, _ in board.calls if name not in ("survey", "status")] == commands.split()


def test_a_clear_leaves_another_controllers_board_running():
    rig = bench()
    board = rig.boards[0]
    board.claimed = True
    (verdict,) = made_safe(rig, clear=True)
    assert (verdict.safe, verdict.left_running) == (False, True)
    assert [name for name, _ in board.calls] == ["survey"]


def test_an_output_that_does_not_take_the_safe_position_is_blamed_on_the_wiring():
    rig = bench()
    board = rig.boards[0]
    board.abilities, board.jammed = board.abilities._replace(feedback=False), [1]
    (verdict,) = made_safe(rig)
    assert not verdict.safe and verdict.state == "actuator 2 did not take the safe position; check the wiring"


def test_each_shutter_that_is_not_safe_is_named_with_its_reason():
    check = SafetyCheck(bench(4).boards[0], np.full(4, 20.0), read=None)
    assert check.problem(status(1020, 980, 1000, 1000)) is None
    assert check.problem(status(1020, 1021, np.nan, np.nan, dead={3: "silent"})).startswith(
        "actuator 2 is jammed at position 1021, actuator 3 is at an unknown position, actuator 4 is silent;"
    )
