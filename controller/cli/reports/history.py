"""Boils one run of a log down to what a report shows, in memory that does not grow with its length."""

from collections import Counter, defaultdict, deque
from pathlib import Path
from typing import Any, TypeGuard, cast, get_args

import numpy as np
from pydantic import TypeAdapter, ValidationError

from controller.cli.reports.movement import Movements
from controller.errors import InputError
from controller.files.jsonl import read_records
from controller.limits import MAX_SLOTS, MAX_USERS
from controller.planning.revising import REVISED
from controller.serving.events import DwellEnded, Event, Fault, Paused, PlanAdopted
from controller.serving.logged_vectors import VECTOR_KEYS
from controller.serving.rate_profile import LatestFrame
from controller.serving.run_log import LogHeader
from controller.serving.summary import Baseline
from controller.serving.tally import Tally
from controller.supervision.wear import Wear

_MOST_BINS = 600
"""Points on a plot against time. When they are used up, neighbours are merged in pairs."""
_FAULTS_AT_EACH_END = 100
_PLANS_KEPT = 64
"""A dwell's plan is looked for among the latest few."""
_HEADER_WITHIN = 100
"""Lines. A file that begins no run by then is not a log."""
_LARGEST_NUMBER, _SHORTEST_DWELL_MS = 1e15, 1e-3
"""A record that goes beyond either is damaged."""
_READERS: dict[str, TypeAdapter[Event]] = {kind.type: TypeAdapter(kind) for kind in get_args(Event)}
_BASELINE_READER = TypeAdapter(Baseline)


class History:
    def __init__(self, header: LogHeader, number: int) -> None:
        self.header, self.number = header, number
        self.runs = number
        self.damaged_lines = 0
        self.ended = False
        self.all_open_goodput: float | None = None
        self.baseline: Baseline | None = None
        """An old log has only `all_open_goodput` of it."""
        self.wear: Wear | None = None
        self.tally = Tally(header.min_rate)
        self.plan: PlanAdopted | None = None
        """The last one that a dwell used."""
        self.guards_ms: Counter[float] = Counter()
        self.notices_ms: Counter[float] = Counter()
        self.first_faults: list[Fault] = []
        self.last_faults: deque[Fault] = deque(maxlen=_FAULTS_AT_EACH_END)
        self.frames_per_bin = 1
        self.latest_frame, self.movements = LatestFrame(), Movements()
        self._plans: deque[PlanAdopted] = deque(maxlen=_PLANS_KEPT)
        # For each bin of frames: dwells, the sum of their start times, those missed, and their length.
        self._totals = np.zeros((4, _MOST_BINS))
        self._goodput: defaultdict[int, np.ndarray] = defaultdict(lambda: np.zeros(_MOST_BINS))

    def with_vectors(self, record: dict[str, Any]) -> dict[str, Any]:
        """A revision that gives none has those that the log gave last."""
        if self._plans and "positions" not in record and record.get("users") == self._plans[-1].users:
            return record | {key: list(getattr(self._plans[-1], key)) for key in VECTOR_KEYS}
        return record

    def note_any_vector(self, event: Event, record: dict[str, Any]) -> None:
        """A dwell's own apertures stand in its plan, and in the revisions that have come since."""
        apertures = record.get("apertures")
        if isinstance(event, DwellEnded) and _is_by_actuator(apertures, self.header):
            for plan in self._plans:
                if plan.number >= event.plan and plan.reason.endswith(REVISED) and event.user in plan.users:
                    plan.apertures[plan.users.index(event.user)] = apertures

    def add(self, event: Event) -> None:
        self.tally(event)
        if isinstance(event, PlanAdopted):
            self._plans.append(event)
        elif isinstance(event, Fault):
            if len(self.first_faults) < _FAULTS_AT_EACH_END:
                self.first_faults.append(event)
            else:
                self.last_faults.append(event)
        elif isinstance(event, DwellEnded):
            self._add_dwell(event)

    def _add_dwell(self, dwell: DwellEnded) -> None:
        self.plan = next((plan for plan in reversed(self._plans) if plan.number == dwell.plan), self.plan)
        if dwell.notice_ms is not None:
            self.guards_ms[float(f"{dwell.guard_ms:.3g}")] += 1
            self.notices_ms[float(f"{dwell.notice_ms:.3g}")] += 1
        while (index := (dwell.frame - 1) // self.frames_per_bin) >= _MOST_BINS:
            self.frames_per_bin *= 2
            for series in (*self._totals, *self._goodput.values()):
                series[:] = np.pad(series[::2] + series[1::2], (0, _MOST_BINS // 2))
        self.latest_frame.note(dwell)
        self.movements.note(dwell)
        length = dwell.length_ms or 1.0
        self._totals[:, index] += (1, dwell.start_s, dwell.missed, length)
        if dwell.user in self._goodput or len(self._goodput) < MAX_USERS:
            self._goodput[dwell.user][index] += length * dwell.goodput

    def series(self) -> tuple[np.ndarray, np.ndarray, dict[int, np.ndarray]]:
        """Times, the share of dwells missed, and each user's goodput."""
        used = self._totals[0] > 0
        dwells, starts, missed, lengths = self._totals[:, used]
        return (
            starts / dwells,
            missed / dwells,
            {user: sums[used] / lengths for user, sums in sorted(self._goodput.items())},
        )


def read_history(path: Path, run: int | None) -> History:
    """Run number `run` of the log, or its last. Damaged lines are counted and passed over."""
    history, runs = None, 0
    for line, record in read_records(path):
        if record and record.get("type") == "run":
            runs += 1
            if run in (None, runs):
                history = History(_header(record, path, line), runs)
        elif history and history.number == runs:
            if record and record.get("type") == "end":
                history.ended = True
                if isinstance(all_open := record.get("all_open_goodput"), float):
                    history.all_open_goodput = all_open
                history.baseline, history.wear = _baseline(record), _wear(record, history.header)
            elif record and (event := _event(history.with_vectors(record), history.header)):
                history.add(event)
                history.note_any_vector(event, record)
            else:
                history.damaged_lines += 1
        elif not runs and line > _HEADER_WITHIN:
            break
    if not runs:
        raise InputError(f"{path}: it holds no run; make one with `lcxctl run --log`")
    if not history:
        raise InputError(f"{path}: its last run is number {runs}; correct --run")
    history.runs = runs
    return history


def _header(record: dict[str, Any], path: Path, line: int) -> LogHeader:
    if record.get("version") not in (1, 2):
        raise InputError(
            f"{path}, line {line}: a log of version {record.get('version')!r:.20}; upgrade lcxctl to read it"
        )
    try:
        header = LogHeader.model_validate(record)
        if sum(header.sizes) <= MAX_SLOTS:
            return header
    except ValidationError:
        pass
    raise InputError(f"{path}, line {line}: this run's first record is damaged; try another --run")


def _event(record: dict[str, Any], header: LogHeader) -> Event | None:
    try:
        event = _READERS[record["type"]].validate_python(record)
    except (KeyError, TypeError, ValidationError):
        return None
    return event if _in_bounds(list(vars(event).values())) and _is_consistent(event, header) else None


def _baseline(end: dict[str, Any]) -> Baseline | None:
    try:
        return _BASELINE_READER.validate_python(end)
    except ValidationError:
        return None


def _wear(end: dict[str, Any], header: LogHeader) -> Wear | None:
    """None for an old log, and for a damaged record."""
    wear = end.get("wear")
    if not isinstance(wear, dict):
        return None
    is_whole = all(_is_by_actuator(wear.get(key), header) for key in Wear.__annotations__)
    return cast(Wear, wear) if is_whole else None


def _is_by_actuator(series: object, header: LogHeader) -> TypeGuard[list[float]]:
    if not isinstance(series, list) or len(series) != len(header.sizes):
        return False
    return all(isinstance(each, int | float) and _in_bounds(each) for each in series)


def _is_consistent(event: Event, header: LogHeader) -> bool:
    if isinstance(event, PlanAdopted):
        by_user = (event.users, event.rates, event.guards_ms, event.feed_gains, event.apertures)
        lengths = {len(part) for part in by_user}
        widths = {len(row) for row in (*event.apertures, event.travel)}
        return len(lengths) == 1 and 0 < len(event.users) <= MAX_USERS and widths == {len(header.sizes)}
    if isinstance(event, DwellEnded):
        counts_from_one = min(event.frame, event.users, event.turns or 1) >= 1 - 1e-9
        return counts_from_one and (event.length_ms or 1) > _SHORTEST_DWELL_MS
    if isinstance(event, Paused):
        return event.length_s >= 0
    return True


def _in_bounds(value: object) -> bool:
    if isinstance(value, list | tuple):
        return all(_in_bounds(item) for item in value)
    if isinstance(value, int | float):
        return abs(value) < _LARGEST_NUMBER
    return True
