"""Times each actuator over short and long moves: by its position, or else by a probe (docs/timing.md)."""

import asyncio
from collections import deque
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from controller.arrays import Floats
from controller.errors import InputError
from controller.hardware.boards.board import BoardStatus
from controller.hardware.receivers.receiver import Receiver
from controller.measuring.calibration.motion import MotionFit, MoveTrace, fit_motion, outlasts_its_watch
from controller.measuring.calibration.stored import MoveTime
from controller.supervision.board_supervisor import SAMPLE_EVERY_S
from controller.supervision.rig_supervisor import RigSupervisor
from controller.supervision.settled_readings import Progress, require_every_board

_TOUR = (1.0, 0.0, 0.5, 0.9, 0.4, 0.6, 0.7, 0.5, 0.2, 0.8, 0.65, 0.0)
"""Shares of the travel, from shut. The short moves lie in the middle, where a probe sees the most."""
_TOURS_BY_POSITION = 3
"""These are cheap, since all move at once, and a slow bus sees each servo only a few times in a move."""
_LEAST_WATCH, _WATCH_PER_STROKE = 0.9, 1.3
"""How long a move is watched, in expected strokes: this much, and that much more for each whole stroke."""
_LONGEST_WATCH = _LEAST_WATCH + _WATCH_PER_STROKE
_GOLDEN_STEP = (5**0.5 - 1) / 2
"""Its multiples, less their whole parts, spread evenly from 0 to 1 however many there are."""
_PROBE_HEAD_START = 0.25
"""The most by which a probe's readings begin before a move, as a share of the lead."""
_TRIES = 3
"""Each gives a servo that needed it twice as long."""
_TRIES_WHILE_MOVING = 6
"""A servo that is seen to be still under way is worth more tries."""
_STALL_GAPS, _SHORTEST_STALL_S = 3.0, 0.03
"""A gap between readings is a stall of the host if it is this many times the usual gap, and this long."""
_MOST_STALLS = 12
"""In one tour. Each costs a move back, and the same move again."""
_TOURS_WHILE_BUSY = 3


class TimingResult(NamedTuple):
    timings: list[MoveTime]
    """Those that could not be timed are left out."""
    too_slow: list[int]
    """Actuators, from 1, that were still moving after the longest wait."""
    host_was_busy: list[int]
    """Actuators that went untimed because the host stalled too often, in their every tour."""


async def time_moves(rig: RigSupervisor, probe: Receiver | None, progress: Progress) -> TimingResult:
    sensed = [row for board in rig.boards if board.abilities.feedback for row in _rows(board.spec.span)]
    blind = [row for row in range(len(rig.state.shafts)) if row not in sensed]
    if blind and not probe:
        raise InputError(
            "a board has no position feedback, so timing needs a probe; "
            "add [[receivers]], as in docs/measuring.md"
        )
    stopwatch, total = _Stopwatch(rig), len(sensed) + len(blind)
    progress(0, total)
    found = await stopwatch.time(sensed, None) if sensed else []
    for done, row in enumerate(blind, len(sensed)):
        progress(done, total)
        found += await stopwatch.time([row], probe)
    progress(total, total)
    return TimingResult(
        sorted(found, key=lambda each: each.actuator), sorted(stopwatch.too_slow), sorted(stopwatch.spoilt)
    )


def _rows(span: slice) -> range:
    return range(span.start, span.stop)


def _has_stall(trace: MoveTrace, first_s: float, last_s: float) -> bool:
    """The readings around a stall have no sure time, and the move itself may have been sent late."""
    if len(trace.times_s) < 2:
        return False
    usual_s = np.median(np.diff(trace.times_s))
    longest_s = np.diff([first_s, *trace.times_s[trace.times_s > first_s], last_s]).max()
    return bool(longest_s > max(_STALL_GAPS * usual_s, _SHORTEST_STALL_S))


class _Stopwatch:
    def __init__(self, rig: RigSupervisor) -> None:
        self._rig, self._layout = rig, rig.state.healthy.layout
        self._delays_s = np.concatenate([[board.delay_s] * board.spec.count for board in rig.boards])
        self._moves = 0
        self.too_slow: list[int] = []
        self.spoilt: list[int] = []

    async def time(self, rows: list[int], probe: Receiver | None) -> list[MoveTime]:
        """Move these together, and again any that was too slow to be watched to the end."""
        rig = self._rig
        found: dict[int, MoveTime] = {}
        expected_s = float(rig.state.model.stroke_s[rows].max())
        for attempt in range(1, _TRIES_WHILE_MOVING + 1):
            traces = await self._unspoilt_tour(rows, probe, expected_s, attempt > 1 or not self._moves)
            if traces is None:
                self.spoilt += [row + 1 for row in rows]
                return list(found.values())
            for row in traces:
                fit = await rig.clock.offload(partial(self._fit, row, traces[row], bool(probe), expected_s))
                if fit and fit.seconds(1) < _LONGEST_WATCH * expected_s:
                    found[row] = self._stored(row, fit, bool(probe))
            rows = [row for row in rows if row not in found and row not in rig.state.stuck]
            # With feedback, supervision has found out who is slow. They would spoil the others' tours.
            slow = [row for row in rows if rig.state.model.stroke_s[row] > expected_s]
            others = [row for row in rows if row not in slow]
            if slow and others:
                return [*found.values(), *await self.time(others, probe), *await self.time(slow, probe)]
            under_way = slow or [row for row in rows if outlasts_its_watch(traces.get(row, []))]
            if not rows or (attempt >= _TRIES and not under_way):
                return list(found.values())
            expected_s = max(2 * expected_s, float(rig.state.model.stroke_s[rows].max()))
        self.too_slow += [row + 1 for row in under_way]
        return list(found.values())

    def _fit(self, row: int, traces: list[MoveTrace], by_probe: bool, expected_s: float) -> MotionFit | None:
        settle_s = self._rig.config.actuators.settle_ms / 1e3
        return fit_motion(traces, by_probe, expected_s, self._delays_s[row], settle_s)

    def _stored(self, row: int, fit: MotionFit, by_probe: bool) -> MoveTime:
        return MoveTime(
            actuator=row + 1,
            method="probe" if by_probe else "position",
            counts_per_s=float(f"{self._rig.state.healthy.travel[row] / fit.cruise_s:.5g}"),
            ramp_ms=round(fit.ramp_s * 1e3, 2),
            lag_ms=round(fit.lag_s * 1e3, 2),
        )

    async def _unspoilt_tour(
        self, rows: list[int], probe: Receiver | None, expected_s: float, may_be_moving: bool
    ) -> dict[int, list[MoveTrace]] | None:
        """None if the host was too busy every time. That is no reason to think a servo slow."""
        for _ in range(_TOURS_WHILE_BUSY):
            traces = await self._tour(rows, probe, expected_s, may_be_moving)
            if traces is not None:
                return traces
            may_be_moving = True
        return None

    async def _tour(
        self, rows: list[int], probe: Receiver | None, expected_s: float, may_be_moving: bool
    ) -> dict[int, list[MoveTrace]] | None:
        """Empty if a fault spoilt it, or None if stalls had a part. A move that stalled has no readings."""
        rig = self._rig
        await rig.go(self._layout.shut)
        require_every_board(rig)
        if may_be_moving:  # Until they have been timed, that move may have taken longer than we think.
            await asyncio.sleep(_LONGEST_WATCH * expected_s)
        interruptions, origin = rig.interruptions, 0.0
        traces: dict[int, list[MoveTrace]] = {row: [] for row in rows if row not in rig.state.stuck}
        tours = 1 if probe else _TOURS_BY_POSITION
        targets = deque(_TOUR * tours)
        stalls = 0
        first_reading_s = 0.0 if probe else rig.timing.delay_s
        while targets:
            target = targets.popleft()
            watch_s = expected_s * (_LEAST_WATCH + _WATCH_PER_STROKE * abs(target - origin))
            seen = await self._watch(list(traces), probe, origin, target, watch_s)
            stalled = any(_has_stall(trace, first_reading_s, watch_s) for trace in seen.values())
            if stalled:
                stalls += 1
                targets.extendleft([target, origin])
            if rig.interruptions != interruptions or stalls > _MOST_STALLS:
                return None if stalls else {}
            for row, trace in seen.items():
                traces[row].append(trace.blanked() if stalled else trace)
            origin = target
        return {row: moves for row, moves in traces.items() if moves}

    async def _watch(
        self, rows: list[int], probe: Receiver | None, origin: float, target: float, watch_s: float
    ) -> dict[int, MoveTrace]:
        rig, layout = self._rig, self._layout
        positions = np.full(len(layout.shut), -1)
        positions[rows] = np.rint(layout.shut + target * (layout.open - layout.shut))[rows]
        motion = rig.state.prepare(positions)
        motion = motion._replace(guard_s=float(motion.delays_s.max()) + watch_s + rig.state.model.settle_s)
        at = rig.clock.now() + rig.timing.lead_s
        await rig.send(motion, at)
        starts = at + rig.config.skew_s + motion.delays_s
        self._moves += 1
        if probe:
            times, values = await self._read_probe(probe, at)
            samples = {rows[0]: (times, values, np.zeros(len(times), bool))} if rows else {}
        else:
            samples = await self._read_shafts(rows, at)
        await rig.go(np.full(len(positions), -1))  # It waits until the move is confirmed.
        return {
            row: MoveTrace(origin, target, times - starts[row], values, flagged)
            for row, (times, values, flagged) in samples.items()
        }

    async def _read_probe(self, probe: Receiver, at: float) -> tuple[Floats, np.ndarray]:
        """A reading is taken to belong to the middle of the time that it took."""
        clock, times, values = self._rig.clock, [], []
        await clock.sleep_until(at - self._dither() * self._rig.timing.lead_s * _PROBE_HEAD_START)
        asked = -np.inf
        while asked < self._rig.still_at:
            asked = clock.now()
            values.append(await probe.read())
            times.append((asked + clock.now()) / 2)
        readings = np.array(values)
        return np.array(times), readings if probe.has_phase else np.sqrt(np.maximum(readings.real, 0))

    async def _read_shafts(self, rows: list[int], at: float) -> dict[int, tuple[Floats, Floats, np.ndarray]]:
        rig = self._rig
        supervisors = [each for each in rig.supervisors if each.board.abilities.feedback]
        first = at + rig.timing.delay_s + self._dither() * max(rig.timing.link_s, SAMPLE_EVERY_S)
        seen: Sequence[list[BoardStatus]] = await asyncio.gather(
            *(each.sample(first, rig.still_at) for each in supervisors)
        )
        samples = {}
        for supervisor, statuses in zip(supervisors, seen, strict=True):
            span = supervisor.board.spec.span
            times = np.array([each.sampled_at for each in statuses]).reshape(-1, span.stop - span.start)
            positions = np.array([each.positions for each in statuses]).reshape(times.shape)
            moving = np.array([each.moving for each in statuses], bool).reshape(times.shape)
            for index, row in enumerate(_rows(span)):
                known = ~np.isnan(positions[:, index])
                if row in rows and known.any():
                    samples[row] = (times[known, index], positions[known, index], moving[known, index])
        return samples

    def _dither(self) -> float:
        """From 0 to 1, spread evenly over the moves, so that slow readings fall on every part of one."""
        return (self._moves * _GOLDEN_STEP) % 1
