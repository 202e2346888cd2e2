"""The watch is on the second of two boards, so its shafts are actuators 3 and 4. They may miss by 20."""

import numpy as np
import pytest

from controller.supervision.shafts import ShaftWatch
from controller.supervision.shutter_state import ShutterState
from tests.controller.supervision.scripted import bench, status


class Watched:
    def __init__(self, **abilities):
        rig = bench(4, boards=2, safety={"retry_stuck_s": 50})
        self.board, self.state, self.told = rig.boards[1], ShutterState(rig.model), []
        self.board.abilities = self.board.abilities._replace(**abilities)
        self.watch = ShaftWatch(self.board, self.state, rig.config, self._hear)
        self.watch.adopt(status(1000, 1000), 0)

    def _hear(self, kind, message):
        self.told.append((kind, message.removeprefix(f"{self.board.spec}: ")))

    def move(self, goals, start=1, done=1.125):
        motion = self.state.prepare(np.array([-1, -1, *goals]))
        self.state.commit(motion)
        self.watch.expect(motion, start, done)
        return self

    def poll(self, seen, asked, answered=None):
        self.watch.note(seen, asked)
        return self.watch.check(seen, asked, answered or asked)

    def jam_at(self, position):
        seen = status(position, 1000)
        self.watch.diagnose(self.move([2000, 1000]).poll(seen, 1.125), seen, 2)
        self.watch.adopt(seen, 2)
        return self


def test_a_board_that_goes_silent_mid_move_ends_that_move_and_not_the_one_sent_ahead():
    rig = Watched(watchdog=False).move([2000, 1000]).move([1300, 1700], 2, 2.125)
    rig.poll(status(1500, 1010, moving=[0]), 1.05)
    rig.watch.give_up()
    assert rig.state.stuck == {2: 2000, 3: 1010}


def test_a_silent_board_with_a_watchdog_is_taken_as_safe_but_for_its_jams():
    rig = Watched().jam_at(1500)
    rig.poll(status(1500, 1800), 3)
    rig.watch.give_up()
    assert rig.state.stuck == {2: 1500, 3: 1000}


def test_moves_are_confirmed_one_at_a_time():
    rig = Watched().move([2000, 1000]).move([1000, 1000], 2, 2.125)
    assert (rig.watch.next_to_confirm, rig.watch.still_at) == (1.125, 2.125)
    assert rig.poll(status(1500, 1000), 1.1) is None and rig.watch.next_to_confirm == 1.125
    assert rig.poll(status(2000, 1000), 1.125) is None and rig.watch.next_to_confirm == 2.125
    assert rig.poll(status(1000, 1000), 3) is None and rig.watch.next_to_confirm == np.inf


@pytest.mark.parametrize(
    ("seen", "late"),
    [
        (status(1980, 1020), None),
        (status(1979, 1000), "actuator 3 is"),
        (status(2000, 1000, moving=[1]), "actuator 4 is"),
        (status(1979, 1000, dead={1: "hot"}), "actuators 3, 4 are"),
    ],
)
def test_a_shaft_may_miss_by_its_tolerance_and_no_more(seen, late):
    rig = Watched().move([2000, 1000])
    assert (rig.poll(seen, 1.125) is None) == (late is None)
    assert rig.told == (
        [("unconfirmed", f"{late} not where the last move should have ended")] if late else []
    )


@pytest.mark.parametrize(("answered", "is_judged"), [(1.99, True), (2, False)])
def test_a_status_that_the_next_move_overtakes_is_not_judged(answered, is_judged):
    rig = Watched().move([2000, 1000]).move([1000, 1000], 2, 2.125).move([2000, 1000], 3, 3.125)
    assert (rig.poll(status(1500, 1000), 1.9, answered) is not None) == is_judged


@pytest.mark.parametrize(
    ("position", "hint"),
    [(1920, ""), (1921, ". It is only 79 counts short; if that is usual, raise actuators.tolerance")],
)
def test_a_jam_near_the_goal_hints_at_the_tolerance(position, hint):
    rig = Watched().jam_at(position)
    assert rig.told[1:] == [("jam", f"actuator 3 is jammed at position {position}; planning around it{hint}")]
    assert rig.state.stuck == {2: position}


@pytest.mark.parametrize(
    ("reached", "stroke_ms"),
    [(1500, 275), (1250, 550), (1010, 1000), (1000, 220)],  # After 125 ms, and with a tenth to spare.
)
def test_a_slow_shaft_is_allowed_what_it_was_seen_to_need(reached, stroke_ms):
    rig = Watched().move([1000, 2000])
    rig.watch.diagnose(rig.poll(status(1000, reached, at=1.125), 1.125), status(1000, 2000), 2)
    assert rig.told[1:] == [("slow", f"actuator 4 is slow; now allowing {stroke_ms} ms for a stroke")]
    assert rig.state.model.stroke_s == pytest.approx([0.1, 0.1, 0.1, stroke_ms / 1000])


def test_a_jam_is_tried_again_only_after_its_rest():
    rig = Watched().jam_at(1500)
    assert rig.poll(status(1520, 1000), 52) is None and rig.state.stuck == {2: 1500}
    assert rig.poll(status(1500, 1000), 52.1) is None and rig.state.stuck == {}


def test_a_jammed_shaft_is_told_to_stay_where_it_is_until_it_shifts():
    watch = Watched().jam_at(1500).watch
    assert watch.goals_to_stop_pushing(status(1520, 1000)).tolist() == [1520, -1]
    assert watch.goals_to_stop_pushing(status(1521, 1000)) is None


def test_holding_commands_only_shafts_that_are_short_and_within_their_travel():
    rig = Watched().move([2000, 2000])
    rig.watch.note(status(1400, 1400), 1.05)
    assert rig.watch.goals_to_hold(status(1400, 1990)).tolist() == [1400, -1]
    assert rig.watch.goals_to_hold(status(999, 998)).tolist() == [1000, -1]
    assert rig.watch.goals_to_hold(status(2000, 2000)) is None


def test_holding_goes_by_the_move_under_way_and_not_by_one_sent_ahead():
    rig = Watched().move([2000, 2000]).move([1400, 1000], 2, 2.125)
    rig.watch.note(status(1400, 2000), 1.5)
    assert rig.watch.goals_to_hold(status(1400, 2000)).tolist() == [1400, -1]


def test_a_dead_servo_is_told_of_once_and_pinned_where_it_was_last_seen():
    rig, dead = Watched(), status(1000, np.nan, dead={1: "silent"})
    rig.watch.note(status(1000, 1600), 1)
    for time in (2, 3):
        rig.watch.note(dead, time)
        rig.watch.adopt(dead, time)
    assert rig.poll(dead, 4) is None and rig.state.stuck == {3: 1600}
    assert rig.told == [("servo", "actuator 4 is silent; planning around it")]


def test_a_bus_reads_first_the_shaft_that_will_arrive_last():
    rig, orders = Watched().move([2000, 2000]), []
    rig.board.reads_in_turn, rig.board.read_first = True, lambda order: orders.append(list(order))
    rig.poll(status(1800, 1300), 1.05)
    rig.poll(status(1500, 1600)._replace(sampled_at=np.array([1.06, 1.08])), 1.06)
    rig.poll(status(1900, 2000), 1.1)
    rig.poll(status(2000, 2000), 1.125)
    assert orders == [[1, 0], [1, 0], [0]]
