"""The comparison table: a row for each reading, with its scheme's result beside it (docs/files.md)."""

import csv
import io
from pathlib import Path
from typing import Any

from controller.errors import InputError
from controller.files.disk import read_bytes
from controller.files.numbers import MOST_DB
from controller.files.table import Table, parse_table
from controller.limits import MAX_REPEATS, MAX_USERS
from controller.measuring.comparing.results import GainOverAllOpen, SchemeReading, results_of
from controller.measuring.comparing.schemes import MOST_SCHEMES, NAME

_VERSION = 1
_READING_COLUMNS = list(SchemeReading.__annotations__)
_RESULT_COLUMNS = list(GainOverAllOpen.__annotations__)
_COLUMNS = [*_READING_COLUMNS, *_RESULT_COLUMNS, "version"]
_DECIMALS = 4


def as_rows(readings: list[SchemeReading]) -> list[dict[str, Any]]:
    results: dict[tuple[int, str], Any] = {
        (each["user"], each["scheme"]): each for each in results_of(readings)
    }
    rows = []
    for reading in readings:
        result = results[reading["user"], reading["scheme"]]
        row = {**reading, **{key: result[key] for key in _RESULT_COLUMNS}, "version": _VERSION}
        rows.append(
            {
                key: round(value, _DECIMALS) if isinstance(value, float) else value
                for key, value in row.items()
            }
        )
    return rows


def as_csv(rows: list[dict[str, Any]]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, _COLUMNS, lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def read_comparison(path: Path) -> list[SchemeReading]:
    """The results are not read, since they follow from the readings."""
    table = parse_table(
        read_bytes(path),
        path,
        lambda names: {*_READING_COLUMNS, "version"} <= set(names),
        ", ".join(_READING_COLUMNS) + ", version",
        MAX_USERS * MOST_SCHEMES * MAX_REPEATS,
    )
    if (table.numbers("version") != _VERSION).any():
        raise InputError(f"{path}: a newer lcxctl wrote this comparison; upgrade to read it")
    users, repeats = table.integers("user", 1, MAX_USERS), table.integers("repeat", 1, MAX_REPEATS)
    schemes, feeds = _names(table, "scheme"), _names(table, "planned_for")
    table.refuse_repeats(user=users, scheme=schemes, repeat=repeats)
    gains, predicted, radiated = (
        table.optional_numbers(name, -MOST_DB, MOST_DB)
        for name in ("gain_db", "predicted_gain_db", "calculated_radiated_db")
    )
    frequencies_hz = table.numbers("frequency_hz", low=0)
    return [
        SchemeReading(
            user=int(users[row]),
            scheme=schemes[row],
            repeat=int(repeats[row]),
            gain_db=gains[row],
            predicted_gain_db=predicted[row],
            calculated_radiated_db=radiated[row],
            frequency_hz=float(frequencies_hz[row]),
            planned_for=feeds[row],
        )
        for row in range(len(table))
    ]


def _names(table: Table, column: str) -> list[str]:
    names = [text.strip() for text in table.texts(column)]
    for row, name in enumerate(names):
        if not NAME.fullmatch(name):
            raise table.error(row, f"{column} is {name!r:.60}, which is not a name; correct it")
    return names
