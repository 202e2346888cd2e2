"""The comparison table: a row for each reading, with its scheme's result beside it (docs/files.md)."""

import csv
import io
from pathlib import Path
from typing import Any

from controller.errors import InputError
from controller.files.disk import read_bytes
from controller.files.numbers import MOST_DB
from controller.files.table import Table, parse_table
from controller.limits import MAX_REPEATS, MAX_SLOTS, MAX_USERS
from controller.measuring.comparing.results import Conditions, GainOverAllOpen, SchemeReading, results_of
from controller.measuring.comparing.schemes import MOST_SCHEMES, NAME

_VERSION = 1
_READING_COLUMNS = list(SchemeReading.__annotations__)
_RESULT_COLUMNS = list(GainOverAllOpen.__annotations__)
_COLUMNS = [*_READING_COLUMNS, *_RESULT_COLUMNS, *Conditions.__annotations__, "version"]
_DECIMALS = 4


def as_rows(readings: list[SchemeReading], conditions: Conditions) -> list[dict[str, Any]]:
    results: dict[tuple[int, str], Any] = {
        (each["user"], each["scheme"]): each for each in results_of(readings)
    }
    rows = []
    for reading in readings:
        result = results[reading["user"], reading["scheme"]]
        row = {**reading, **{key: result[key] for key in _RESULT_COLUMNS}, **conditions, "version": _VERSION}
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


def read_comparison(path: Path) -> tuple[list[SchemeReading], Conditions]:
    """The results are not read, since they follow from the readings."""
    needed = [*_READING_COLUMNS, *Conditions.__annotations__, "version"]
    most_rows = MAX_USERS * MOST_SCHEMES * MAX_REPEATS
    table = parse_table(
        read_bytes(path), path, lambda names: set(needed) <= set(names), ", ".join(needed), most_rows
    )
    if (table.numbers("version") != _VERSION).any():
        raise InputError(f"{path}: a newer lcxctl wrote this comparison; upgrade to read it")
    users, repeats = table.integers("user", 1, MAX_USERS), table.integers("repeat", 1, MAX_REPEATS)
    schemes, static_users = _names(table, "scheme"), table.integers("static_users", 0, MAX_USERS)
    table.refuse_repeats(user=users, scheme=schemes, repeat=repeats)
    gains, predicted, radiated = (
        table.optional_numbers(name, -MOST_DB, MOST_DB)
        for name in ("gain_db", "predicted_gain_db", "calculated_radiated_db")
    )
    conditions = Conditions(
        read_by=_names(table, "read_by")[0],
        frequency_hz=float(table.numbers("frequency_hz", low=0)[0]),
        slots=int(table.integers("slots", 1, MAX_SLOTS)[0]),
        actuators=int(table.integers("actuators", 1, MAX_SLOTS)[0]),
        planned_for=_names(table, "planned_for")[0],
        most_open=table.optional_numbers("most_open", 0, float("inf"))[0],
    )
    readings = [
        SchemeReading(
            user=int(users[row]),
            scheme=schemes[row],
            repeat=int(repeats[row]),
            gain_db=gains[row],
            predicted_gain_db=predicted[row],
            calculated_radiated_db=radiated[row],
            static_users=int(static_users[row]),
        )
        for row in range(len(table))
    ]
    return readings, conditions


def _names(table: Table, column: str) -> list[str]:
    names = [text.strip() for text in table.texts(column)]
    for row, name in enumerate(names):
        if not NAME.fullmatch(name):
            raise table.error(row, f"{column} is {name!r:.60}, which is not a name; correct it")
    return names
