"""The run log, versions 1 and 2: JSON Lines, appended (docs/files.md)."""

from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field

from controller.consumer_thread import ConsumerThread
from controller.faults import FaultKind
from controller.files.jsonl import Appender
from controller.limits import MAX_SLOTS
from controller.serving.events import Event, Events, Grant, PlanAdopted, as_record
from controller.serving.logged_vectors import LoggedVectors, Record
from controller.serving.summary import RunSummary
from controller.supervision.shafts import Report

_OPENING = b'{"type":"run"'


class LogHeader(BaseModel):
    """The first record of each run."""

    model_config = ConfigDict(allow_inf_nan=False)
    type: Literal["run"] = "run"
    format: Literal["lcxctl-log"] = "lcxctl-log"
    version: Literal[1, 2] = 1
    """2 for a compact log."""
    name: str
    started: str | None
    """In ISO 8601. None on the virtual clock."""
    mode: str
    dwell_ms: float = Field(gt=0)
    min_rate: float
    snr_db: float = Field(ge=-300, le=300)
    sizes: list[Annotated[int, Field(ge=1, le=MAX_SLOTS)]] = Field(min_length=1, max_length=MAX_SLOTS)
    goodput_source: str
    channels_source: str
    curves_source: str
    room: dict[str, Any] | None
    """The geometry, where it is known."""


class RunLog:
    """A listener that writes from a thread. If the disk fills or stalls, the run goes on without it."""

    def __init__(self, file: Appender, header: LogHeader, report: Report, patient: bool) -> None:
        self._file, self._report = file, report
        self._header: Record | None = header.model_dump()
        self._plan: Record | None = None
        self._written_plan: Record | None = None
        self._vectors = LoggedVectors() if header.version == 2 else None
        self._failing = self._stalled = False
        self._problems: deque[str] = deque()
        """From either thread, to be reported from the event loop's."""
        self._writer = ConsumerThread(self._write, patient)

    @classmethod
    @asynccontextmanager
    async def open(cls, path: Path, header: LogHeader, events: Events, report: Report) -> AsyncIterator[Self]:
        file = await events.clock.offload(lambda: Appender(path, "run log", _OPENING))
        log = cls(file, header, report, patient=events.clock.is_virtual)
        events.listeners.append(log)
        try:
            yield log
        finally:
            events.remove(log)
            log._writer.close()
            if log.catch_up():  # Closing a file that a thread is stuck in could hang too.
                file.close()

    def __call__(self, event: Event) -> None:
        if isinstance(event, PlanAdopted):
            self._plan = as_record(event)
            self._queue(None)
        elif not isinstance(event, Grant):  # The dwell's own record covers it.
            self._queue(as_record(event))

    def finish(self, summary: RunSummary) -> None:
        self._queue({"type": "end", **summary})

    def catch_up(self) -> bool:
        """Gives False if the log has stalled. It blocks, so it is for when the shutters are safe."""
        caught_up = self._writer.catch_up()
        self._report_problems(stalled=not caught_up)
        return caught_up

    def _queue(self, record: Record | None) -> None:
        # Each record travels with its plan, which it makes no sense without, and which may have been lost.
        queued = self._writer.put((self._plan, record))
        self._report_problems(stalled=not queued)

    def _report_problems(self, stalled: bool) -> None:
        if stalled and not self._stalled:
            self._stalled = True
            self._problems.append("it has stalled, and records are lost; log to a local disk")
        while self._problems:
            self._report(FaultKind.LOG, f"{self._file.path}: {self._problems.popleft()}")

    def _write(self, item: tuple[Record | None, Record | None]) -> None:
        plan, record = item
        try:
            if self._header:
                self._file.append(self._header)
                self._header = None
            if plan and plan is not self._written_plan:
                self._append(plan)
                self._written_plan = plan
            if record:
                self._append(record)
            self._failing = False
        except OSError as error:
            if not self._failing:
                self._failing = True
                self._problems.append(f"{error.strerror}; records are lost until there is room")

    def _append(self, record: Record) -> None:
        if self._vectors:
            record = self._vectors.as_logged(record)
        self._file.append(record)
        if self._vectors:
            self._vectors.note(record)
