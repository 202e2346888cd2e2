"""The readings of an unfinished sweep, version 1, from which it carries on."""

from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydantic import FiniteFloat, TypeAdapter, ValidationError

from controller.arrays import Complexes
from controller.errors import InputError
from controller.files.jsonl import Appender, read_records, require_kind

_KIND, _OPENING = "sweep journal", b'{"format":"lcxctl-sweep"'
_GAINS = TypeAdapter(list[tuple[FiniteFloat, FiniteFloat]])


class SweepReading(NamedTuple):
    actuator: int
    step: int
    """-1 for the extra baseline that follows an interruption."""
    re: FiniteFloat
    im: FiniteFloat
    stuck_at: int | None


def header_of(path: Path) -> dict[str, Any]:
    """Empty if no sweep has been begun there."""
    if not path.is_file():
        return {}
    return next((record for _, record in read_records(path) if record), {})


class Journal:
    """Every reading, on disk as soon as it is taken. `header` says which sweep they belong to."""

    def __init__(self, path: Path, header: dict[str, Any]) -> None:
        self.path = path
        self.readings: defaultdict[int, list[SweepReading]] = defaultdict(list)
        self.gains: Complexes | None = None
        """From the sounding that comes before a sweep with no phase: each actuator's, then the background."""
        self._header = {"format": "lcxctl-sweep", "version": 1, **header}
        records = []
        if path.exists():
            require_kind(path, _KIND, _OPENING)
            records = [record for _, record in read_records(path) if record]
        if records and records[0] != self._header:
            raise InputError(
                f"{path} holds an unfinished sweep with other settings; "
                "repeat that command to finish it, or delete the file to start again"
            )
        try:
            if len(records) > 1 and "gains" in records[1]:
                pairs = _GAINS.validate_python(records.pop(1)["gains"])
                self.gains = np.array([complex(*pair) for pair in pairs])
            for reading in TypeAdapter(list[SweepReading]).validate_python(records[1:]):
                self.readings[reading.actuator].append(reading)
        except ValidationError:
            raise InputError(f"{path} is damaged; delete it to start again") from None
        self._begun = bool(records)
        self._file: Appender | None = None

    def add(self, reading: SweepReading) -> None:
        self._append(reading._asdict())
        self.readings[reading.actuator].append(reading)

    def add_gains(self, gains: Complexes) -> None:
        self._append({"gains": [(gain.real, gain.imag) for gain in gains.tolist()]})
        self.gains = gains

    def _append(self, record: dict[str, Any]) -> None:
        try:
            self._file = self._file or Appender(self.path, _KIND, _OPENING)
            if not self._begun:
                self._file.append(self._header)
                self._begun = True
            self._file.append(record)
        except OSError as error:
            raise InputError(
                f"{self.path}: cannot be written ({error.strerror}); free space and repeat"
            ) from None

    def close(self) -> None:
        if self._file:
            self._file.close()
