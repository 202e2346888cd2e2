"""The patterns, costs and windows of a search, on fake shutters whose times can be added up by eye."""

import asyncio
from types import SimpleNamespace as Fake
from unittest.mock import AsyncMock, Mock

import numpy as np
import pytest
from pytest import approx

from controller.following.search_planner import SearchPlanner
from controller.following.search_runner import Search, SearchRunner
from controller.serving.dispatched_dwell import DispatchedDwell

OWN, NEXT = 0, 4


class Runner:
    """One shutter that takes 0.1 s a step. The dwell opens at 10 s. Moves are sent first, and then read."""

    def __init__(self, closes=12.0, now=9.0, link_s=0.01, reading_s=0.05, withdrawn_from=np.inf):
        self.now, self.held, self.withdrawn_from = now, OWN, withdrawn_from
        self.sent, self.read_at, self.taken, self.readers = [], [], [], []
        self.rig = Fake(
            interruptions=3,
            timing=Fake(link_s=link_s, lead_s=0.5),
            clock=Fake(now=lambda: self.now, sleep_until=self.sleep_until),
            state=Fake(
                model=Fake(guard_between_s=lambda a, b: abs(a - b) / 10),
                prepare=lambda to: Fake(to=to, guard_s=abs(to - self.held) / 10),
            ),
            send=self.send,
        )
        self.task = Mock(**{"done.return_value": False})
        pool = Fake(reading_s=lambda user: reading_s, start=self.start, read=self.read)
        self.runner = SearchRunner(self.rig, Fake(sleep_until=self.sleep_until), pool)
        dwell = Fake(user=1, positions=OWN, length_s=closes - 10)
        self.dispatched = DispatchedDwell(1, 1, 1, 2, dwell, 10, 10, closes, closes)

    async def sleep_until(self, time):
        self.now = max(self.now, time)
        if self.now >= self.withdrawn_from:
            self.dispatched.withdrawn_at = self.now

    async def send(self, motion, at):
        self.held = motion.to
        self.sent.append((motion.to, round(at, 6), round(at - self.now, 6)))

    def start(self, reader):
        self.readers.append(reader)
        return self.task

    async def read(self, user):
        self.read_at.append(self.now)
        takes_s, value = next(self.answers)
        self.now += takes_s
        return value

    def run(self, patterns, answers=((0.04, "a"), (0.04, "b"), (0.04, "c")), faults=0):
        async def both():
            search = Search(patterns, lambda *arguments: self.taken.append(arguments))
            has_read = await self.runner.run(search, self.dispatched, 10.0, NEXT)
            self.now, self.answers = 0.0, iter(answers)
            self.rig.interruptions += faults
            for reader in self.readers:
                await reader
            return has_read

        return asyncio.run(both())


def test_each_move_is_sent_one_lead_ahead_and_read_once_it_has_settled():
    runner = Runner()
    assert runner.run([0, 1, 3]) and runner.dispatched.readings == 3
    assert runner.sent == [(1, 10.05, 0.5), (3, 10.2, 0.5), (OWN, 10.45, 0.5)]
    assert runner.read_at == approx([10, 10.15, 10.4]) and runner.taken == [(approx(10.44), ["a", "b", "c"])]
    assert runner.dispatched.opens == approx(10.75) and not runner.dispatched.is_spent


def test_a_runner_is_busy_with_a_user_until_their_readings_are_in():
    runner = Runner()
    runner.run([OWN])
    assert runner.runner.is_busy_with(1) and not runner.runner.is_busy_with(2) and not runner.sent
    runner.task.done.return_value = True
    assert not runner.runner.is_busy_with(1)


def test_a_host_that_is_behind_puts_the_moves_off():
    runner = Runner(now=10.3)
    runner.run([1])
    assert runner.sent[0] == (1, 10.31, 0.01) and runner.read_at == approx([10.41])


def test_moves_are_never_closer_together_than_the_link_allows():
    runner = Runner(reading_s=0.001)
    runner.run([0, 0, 0], [(0.001, "a")] * 3)
    assert runner.read_at == approx([10, 10.01, 10.02])


@pytest.mark.parametrize(
    ("pattern", "closes", "fits"),
    [(2, 10.44, False), (2, 10.46, True), (NEXT, 10.455, False), (NEXT, 10.465, True)],
)
def test_a_reading_must_leave_time_to_reach_the_next_users_positions(pattern, closes, fits):
    runner = Runner(closes)
    assert runner.run([pattern]) == fits == bool(runner.taken) == runner.dispatched.is_spent
    assert runner.held == (NEXT if fits else OWN)


@pytest.mark.parametrize(("still_until", "is_spent"), [(10.45, True), (11.1, False)])
def test_a_sliver_of_a_dwell_goes_to_the_next_users_move(still_until, is_spent):
    runner = Runner()
    runner.dispatched.still_until = still_until
    runner.run([1])
    assert runner.dispatched.is_spent == is_spent and runner.sent[-1][:2] == (
        NEXT if is_spent else OWN,
        10.15,
    )
    assert runner.dispatched.opens == approx(12 if is_spent else 10.25)


@pytest.mark.parametrize(("withdrawn_from", "moves"), [(9.4, []), (9.6, [1]), (9.7, [1, 2])])
def test_nothing_more_is_sent_once_the_dwell_is_withdrawn(withdrawn_from, moves):
    runner = Runner(withdrawn_from=withdrawn_from)
    assert runner.run([1, 2]) == bool(moves)
    assert [each[0] for each in runner.sent] == moves and runner.dispatched.opens == 10


@pytest.mark.parametrize("bad", [(0.06, "late"), (0.01, None)])
def test_a_late_or_missing_reading_ends_the_search_and_keeps_the_earlier_ones(bad):
    second, first = Runner(), Runner()
    second.run([1, 2, 3], [(0.04, "a"), bad, (0.04, "c")])
    first.run([1, 2], [bad, (0.04, "b")])
    assert [found for _, found in second.taken] == [["a"]] and not first.taken


def test_a_fault_voids_every_reading():
    runner = Runner()
    assert runner.run([1, 2], faults=1) and not runner.taken


class Planner:
    """Three shutters of 100 steps at 1 ms each, of which the last is stuck."""

    def __init__(self, has_phase=True, length_s=1.0, link_s=0.01, is_fed=False, **traits):
        model = Fake(
            positions=np.array([np.arange(10, 111), np.arange(10, 111), np.full(101, 10)]),
            rows=np.arange(3),
            nearest_levels=lambda apertures: np.rint(100 * apertures).astype(int),
            travel_s=lambda steps: steps / 1000,
            backlash=5,
            settle_s=0.02,
            guard_between_s=lambda a, b: np.abs(a - b).max() / 1000,
            longest_move_s=lambda: 0.355,
            amplitudes_held_at=lambda positions: (positions - 10) / 100,
            **{"has_known_curves": False, "coarse": False} | traits,
        )
        rig = Fake(
            state=Fake(model=model),
            clock=Fake(now=lambda: 9.0),
            timing=Fake(link_s=link_s),
            config=Fake(is_fed_by_radio=lambda user: is_fed, radio=Fake(snr_db=30)),
        )
        self.roster, self.search = Mock(), Mock(base_row=None if has_phase else 0, is_current=True)
        self.search.worth_reading.return_value = [None, 1]
        self.followed = Mock(capacity=1.5, has_news=False, **{"search.return_value": self.search})
        self.pool = AsyncMock(receivers={1: Fake(has_phase=has_phase)}, reading_s=lambda user: 0.02)
        self.planner = SearchPlanner(rig, self.roster, self.pool)
        self.dwell = Fake(user=1, length_s=length_s, turns=4, positions=np.array([90, 10, 10]))

    def propose(self, goodput=2.0):
        return self.planner.propose(self.followed, Fake(dwell=self.dwell, start=10.0), goodput)


@pytest.mark.parametrize(("link_s", "reading_s"), [(0.01, 0.145), (0.2, 0.2)])
def test_a_reading_costs_its_move_with_backlash_and_settling_or_else_the_link(link_s, reading_s):
    planner = Planner(length_s=2.0, link_s=link_s)
    planner.propose()
    time, free, costs = planner.search.worth_reading.call_args.args
    assert time == 10 and free.tolist() == [True, True, False]
    assert tuple(costs) == approx((2, 8, reading_s, 0.08, 1000, 1.5))
    planner.followed.belief.pace.advance.assert_called_once_with(9)


@pytest.mark.parametrize(("has_phase", "base"), [(True, 10), (False, 110)])
def test_each_pattern_adds_one_shutter_to_the_base(has_phase, base):
    assert np.array(Planner(has_phase).propose().patterns).tolist() == [[base, 10, 10], [base, 110, 10]]


@pytest.mark.parametrize(("coarse", "is_ajar"), [(False, True), (True, False)])
def test_a_shutter_is_read_part_open_only_if_its_curve_is_known_and_fine(coarse, is_ajar):
    position = Planner(has_known_curves=True, coarse=coarse).propose().patterns[1][1]
    assert position > 10 and (position < 110) == is_ajar


def test_nothing_is_proposed_without_a_receiver_that_hears_a_lost_user_and_a_profit():
    deaf, found, poor = Planner(), Planner(), Planner()
    deaf.pool.receivers = {}
    found.followed.search.return_value = None
    poor.search.worth_reading.return_value = []
    assert [each.propose() for each in (deaf, Planner(is_fed=True), found, poor)] == [None] * 4


@pytest.mark.parametrize("has_waited", [False, True])
def test_with_no_room_for_a_reading_a_sounding_is_asked_for_after_the_wait(has_waited):
    planner = Planner(length_s=0.2)
    planner.search.has_waited_out.return_value = has_waited
    assert planner.propose() is None and not planner.search.worth_reading.called
    assert [call.args for call in planner.roster.sound_soon.call_args_list] == [([1],)] * has_waited


def test_a_pause_costs_the_goodput_of_a_whole_number_of_full_moves_and_readings():
    planner, readings = Planner(length_s=0.2), []
    for goodput in (2.0, 7.0):
        planner.propose(goodput)
        bits = planner.search.has_waited_out.call_args.kwargs["cost"] * np.log2(np.e)
        readings.append(bits / goodput / 0.5)
    assert readings == approx([round(readings[0])] * 2) and readings[0] > 1


@pytest.mark.parametrize(("has_phase", "values", "power"), [(True, [3j], 9), (False, [2, 4], 3)])
def test_the_readings_that_there_was_time_for_reach_the_search(has_phase, values, power):
    planner = Planner(has_phase)
    planner.propose().take(11.0, [np.array(values, complex)])
    ((row, reading, _),) = planner.search.take.call_args.args[0]
    assert row is None and (reading.time, reading.power, reading.is_at_carrier) == (11, power, has_phase)
    assert reading.amplitudes.tolist() == [0 if has_phase else 1, 0, 0] and planner.followed.has_news


def test_readings_for_a_search_that_has_been_overtaken_are_dropped():
    planner = Planner()
    proposed, planner.search.is_current = planner.propose(), False
    proposed.take(11.0, [np.ones(1)])
    assert not planner.search.take.called and not planner.followed.has_news
