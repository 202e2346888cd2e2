"""Where one board's shafts should be, set against what the board reports. It does no I/O."""

from collections import deque
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from controller.arrays import Bools, Floats, Ints
from controller.config.schema import Config
from controller.faults import FaultKind
from controller.hardware.boards.board import Board, BoardStatus
from controller.supervision.position_bounds import PositionBounds
from controller.supervision.shutter_state import Motion, ShutterState

Report = Callable[[FaultKind, str], None]

_NEAR_MISS_TOLERANCES = 4
"""A jam within this many tolerances of the goal may only be a tolerance that is too tight."""
_SLOWNESS_MARGIN = 1.1
"""A slow shaft is allowed this many times what it was seen to need."""
_LEAST_SLOWDOWN, _MOST_SLOWDOWN = 1.25, 10.0
"""A smaller step would take many faults to find the true speed, and a larger one is as good as a jam."""
_SLOWDOWN_IF_UNMOVED = 2.0
"""A shaft that had not set off when it was read gives no speed to go by."""


class _Window(NamedTuple):
    """From `start` to `done`, the shafts may be anywhere between `before` and `target`."""

    start: float
    done: float
    before: Floats
    target: Floats


class PositionMismatch(NamedTuple):
    """A status in which the `lagging` shafts had not made the move of `window`."""

    status: BoardStatus
    lagging: Bools
    window: _Window


class ShaftWatch:
    """Indexes count the board's own actuators. What is learnt of them goes into the rig's `state`."""

    def __init__(self, board: Board, state: ShutterState, config: Config, report: Report) -> None:
        self._board, self._state, self._report = board, state, report
        self._span = board.spec.span
        self._tolerance = board.tolerance(config.actuators)
        self._retry_s = config.safety.retry_stuck_s
        self._jammed: dict[int, float] = {}
        self._dead: dict[int, float] = {}
        """Like `_jammed`, where each is taken to be."""
        self._retry_at = np.inf
        self._confirmed_at = -np.inf
        self._resting = np.full(board.spec.count, np.nan)
        """Where the shafts would end up if the board took no further move, by its last status."""
        self._windows = deque([_Window(-np.inf, -np.inf, self._resting, self._resting)])
        self._bounds = PositionBounds(
            state.healthy.layout.low[self._span], state.healthy.layout.high[self._span]
        )

    @property
    def still_at(self) -> float:
        """When the last move that was sent will be over."""
        return self._windows[-1].done

    @property
    def next_to_confirm(self) -> float:
        """When the first unconfirmed move will be over. Infinite if there is none."""
        return next((window.done for window in self._windows if window.done > self._confirmed_at), np.inf)

    def expect(self, motion: Motion, start: float, done: float) -> None:
        self._windows.append(_Window(start, done, motion.before[self._span], motion.shafts[self._span]))
        self._bounds.include(motion.shafts[self._span])

    def note(self, status: BoardStatus, asked: float) -> None:
        """Every status passes through here, since any may be the last before a silence."""
        while len(self._windows) > 1 and self._windows[1].start <= asked:
            self._windows.popleft()
        heading_for = np.where(status.moving, self._windows[0].target, status.positions)
        self._resting = np.where(np.isnan(heading_for), self._resting, heading_for)
        self._bound(status, asked)

    def check(self, status: BoardStatus, asked: float, answered: float) -> PositionMismatch | None:
        """Confirm the moves that were over when the status was asked for, or say what is wrong."""
        window = self._windows[0]
        overtaken = len(self._windows) > 1 and self._windows[1].start <= answered
        at_rest = window.done <= asked and not overtaken
        lagging = self._lagging(status, window) if at_rest else np.zeros_like(status.moving)
        if not at_rest and self._board.reads_in_turn:
            self._read_the_latest_first(status, window)
        newly_dead = status.dead.keys() - self._dead.keys()
        if lagging.any() or newly_dead:
            suspects = sorted({*np.flatnonzero(lagging).tolist(), *newly_dead})
            self._tell(FaultKind.UNCONFIRMED, suspects, "not where the last move should have ended")
            return PositionMismatch(status, lagging, window)
        self._confirmed_at = asked
        if asked > self._retry_at:
            self._retry_jammed_and_slow()
        return None

    def diagnose(self, mismatch: PositionMismatch, at_rest: BoardStatus, now: float) -> None:
        """An actuator that got there in the end is slow. One that stopped short is jammed."""
        self._retry_at = now + self._retry_s
        known = [*self._jammed, *at_rest.dead]
        short = self._lagging(at_rest, self._windows[-1])
        for index in np.flatnonzero(mismatch.lagging | short).tolist():
            if index in known:
                continue
            if short[index]:
                self._jammed[index] = position = at_rest.positions[index]
                self._tell(FaultKind.JAM, [index], self._as_jammed(index, position))
            else:
                self._slow_down(index, mismatch)

    def goals_to_stop_pushing(self, at_rest: BoardStatus) -> Ints | None:
        """A move of each jammed shaft to where it is, if there are any. One that has shifted is free."""
        self._jammed = {
            index: position
            for index, position in self._jammed.items()
            if abs(at_rest.positions[index] - position) <= self._tolerance[index]
        }
        if not self._jammed:
            return None
        goals = np.full(self._board.spec.count, -1)
        goals[list(self._jammed)] = self._board.within_travel(at_rest.positions)[list(self._jammed)]
        return goals

    def goals_to_hold(self, at_rest: BoardStatus) -> Ints | None:
        """A move to where it is of each shaft that is short of its last goal, if there are any."""
        here = self._board.within_travel(at_rest.positions)
        short = self._lagging(at_rest, self._windows[0]) & (np.abs(here - at_rest.positions) <= 1)
        return np.where(short, here, -1) if short.any() else None

    def adopt(self, at_rest: BoardStatus, now: float) -> None:
        """Start afresh from where the shafts are."""
        for index in sorted(at_rest.dead.keys() - self._dead.keys()):
            self._tell(FaultKind.SERVO, [index], f"{at_rest.dead[index]}; planning around it")
        self._dead = {index: self._resting[index] for index in at_rest.dead}
        self._pin(self._jammed | self._dead, unseen=self._dead)
        # Without feedback, a shaft may still be on its way to what the board last put out.
        seen = np.where(self._board.abilities.feedback, at_rest.positions, np.nan)
        self._state.observe(self._span, seen)
        self._confirmed_at = now
        self._windows = deque([_Window(now, now, at_rest.positions, at_rest.positions)])

    def give_up(self) -> None:
        """Plan around the whole board: safe if it has a watchdog, and otherwise as last heard.

        That is only the likeliest. A board that has lost its power has no watchdog either.
        """
        resting, safe = self._resting, self._board.limits.safe
        if self._board.abilities.watchdog and safe is not None:
            resting = safe.astype(float)
        self._pin(dict(enumerate(resting.tolist())) | self._jammed | self._dead, unseen=range(len(resting)))

    def _bound(self, status: BoardStatus, asked: float) -> None:
        """Without feedback, a board that answers after a move is taken to have made it."""
        begun = self._windows[0]
        if self._board.abilities.feedback:
            self._bounds.narrow_to(status.positions)
        elif begun.start < begun.done <= asked:
            self._bounds.narrow_to(begun.target)
        self._bounds.include(status.positions)
        for window in self._windows:
            self._bounds.include(window.target)

    def _as_jammed(self, index: int, position: float) -> str:
        miss = abs(position - self._windows[-1].target[index])
        words = f"jammed at position {position:.0f}; planning around it"
        if miss < _NEAR_MISS_TOLERANCES * self._tolerance[index]:
            words += f". It is only {miss:.0f} counts short; if that is usual, raise actuators.tolerance"
        return words

    def _lagging(self, status: BoardStatus, window: _Window) -> Bools:
        lagging = (np.abs(status.positions - window.target) > self._tolerance) | status.moving
        for index, position in self._jammed.items():
            lagging[index] = abs(status.positions[index] - position) > self._tolerance[index]
        return lagging

    def _read_the_latest_first(self, status: BoardStatus, window: _Window) -> None:
        """A late shaft at the end of a long read would have arrived by its turn, and so go unnoticed."""
        assert status.sampled_at is not None
        left = np.zeros(len(self._state.shafts))
        left[self._span] = np.nan_to_num(status.positions - window.target)
        arrivals = status.sampled_at + self._state.healthy.at_top_speed_s(left)[self._span]
        under_way = np.flatnonzero(self._lagging(status, window))
        self._board.read_first(under_way[np.argsort(-arrivals[under_way], kind="stable")])

    def _slow_down(self, index: int, mismatch: PositionMismatch) -> None:
        row, window = self._span.start + index, mismatch.window
        covered = abs(mismatch.status.positions[index] - window.before[index])
        expected_s = self._state.model.travel_s(np.array(covered))[row]
        sampled_at = mismatch.status.sampled_at
        assert sampled_at is not None
        seen_at = sampled_at[index]
        slowness = (seen_at - window.start) / expected_s if expected_s > 0 else _SLOWDOWN_IF_UNMOVED
        factor = float(np.clip(_SLOWNESS_MARGIN * slowness, _LEAST_SLOWDOWN, _MOST_SLOWDOWN))
        self._state.slow_down(row, factor)
        stroke_ms = self._state.model.stroke_s[row] * 1e3
        self._tell(FaultKind.SLOW, [index], f"slow; now allowing {stroke_ms:.0f} ms for a stroke")

    def _retry_jammed_and_slow(self) -> None:
        self._retry_at = np.inf
        self._jammed = {}
        self._state.restore_speed(self._span)
        self._pin(self._dead, unseen=self._dead)

    def _pin(self, positions: dict[int, float], unseen: Iterable[int]) -> None:
        """Those that cannot be seen may also have gone to the safe state, by a watchdog or by a stop."""
        low, high, safe = self._bounds.low, self._bounds.high, self._board.limits.safe
        if safe is not None:
            low, high = np.minimum(low, safe), np.maximum(high, safe)
        self._state.pin(self._span, positions, {index: (low[index], high[index]) for index in unseen})

    def _tell(self, kind: FaultKind, indexes: Iterable[int], what: str) -> None:
        indexes = list(indexes)
        verb = "is" if len(indexes) == 1 else "are"
        self._report(kind, f"{self._board.spec}: {self._board.name(indexes)} {verb} {what}")
