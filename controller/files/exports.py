"""The layouts of analysers' CSV exports: where the numbers are, and what the file says of each column.

An export is one or more blocks of rows. A block has headings, or none, and notes above its rows. A column's
trace and format may stand in its heading (PNA, R&S, Anritsu) or in the notes (FieldFox, Siglent).
"""

import re
from enum import StrEnum
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from controller.errors import InputError
from controller.files.numbers import tidy
from controller.files.table import Row, column_name, split_every_way

_DATA_WITHIN = 400
"""Rows. A handheld analyser lists every one of its settings and markers before its data."""
_NUMBER = re.compile(r"[+-]?[\d.,]+([eE][+-]?\d+)?")
_FREQUENCY = re.compile(r"(?:data_)?freq(?:uency)?_?(?P<unit>[kmg]?hz)?")
_TRACE = r"s[dcs]{2}\d\d|s\d\d"
_MEMORY = re.compile(r"mem(ory|\d*)")


class Part(StrEnum):
    """What a column holds. The first six are also the words of --units."""

    DB = "db"
    LINEAR = "mag"
    DEGREES = "deg"
    RADIANS = "rad"
    REAL = "re"
    IMAGINARY = "im"
    PHASE = "a phase"
    """With no unit."""
    POWER = "a power"
    OTHER = "another format"
    UNSTATED = ""


_PART_WORDS = (  # The first that fits a heading wins, so that "Log Mag" is not taken for "Mag".
    (Part.POWER, {"dbm", "dbuv", "dbmv"}),
    (Part.OTHER, {"swr", "vswr", "delay", "gdel", "ohm", "ohms", "mu"}),
    (Part.DB, {"db", "log", "logmag", "logm", "mlog"}),
    (Part.RADIANS, {"rad", "radians"}),
    (Part.DEGREES, {"deg", "degree", "degrees", "ang"}),
    (Part.PHASE, {"phase", "angle"}),
    (Part.REAL, {"re", "real"}),
    (Part.IMAGINARY, {"im", "imag", "imaginary"}),
    (Part.LINEAR, {"mag", "lin", "linear", "linmag", "linm", "mlin"}),
)
_SCREEN_FORMAT = re.compile(r"(log|lin|linear)_?mag")


class Column(NamedTuple):
    place: int
    """Counted from 0, as is `frequency_place`."""
    heading: str
    trace: str
    """As in "S21" or "SDD21". Empty if the file does not say."""
    part: Part
    frequency_place: int
    frequency_unit: str | None


class Block(NamedTuple):
    columns: list[Column]
    """All but those of frequency."""
    width: int
    rows: list[Row]
    has_end: bool


def find_blocks(text: str, path: Path) -> list[Block]:
    """Empty if the text holds no table of numbers."""
    # Headings come first, because a list of markers above them would pass for a table that has none.
    for rows in split_every_way(text, path):
        head = list(islice(rows, _DATA_WITHIN))
        if any(_is_header(head, index) for index in range(len(head))):
            return _headed_blocks([*head, *rows], path)
    for rows in split_every_way(text, path):
        head = list(islice(rows, _DATA_WITHIN))
        for index, (_, cells) in enumerate(head):
            if len(cells) > 1 and cells[1] and all(_is_number(cell) for cell in cells if cell):
                columns = _columns([""] * _width(cells), notes=head[:index])
                return [Block(columns, _width(cells), [*head[index:], *rows], has_end=False)]
    return []


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(tidy(cell)))


def _width(cells: list[str]) -> int:
    """Without the empty cells that a trailing separator leaves."""
    return max(place for place, cell in enumerate(cells, 1) if cell)


def _is_note(row: Row) -> bool:
    return row.cells[0].startswith("!") or _begins(row)


def _begins(row: Row) -> bool:
    return row.cells[0].upper().split()[:1] == ["BEGIN"]


def _ends(row: Row) -> bool:
    return row.cells[0].upper() == "END"


def _first_of_data(rows: list[Row], header: int) -> int:
    return next((index for index in range(header + 1, len(rows)) if not _is_note(rows[index])), len(rows))


def _is_header(rows: list[Row], index: int) -> bool:
    cells = rows[index].cells
    if len(cells) < 2 or not cells[1] or _is_number(cells[1]):
        return False
    name = column_name(cells[0])
    frequency = _FREQUENCY.fullmatch(name)
    if not frequency or (cells[0].startswith("!") and not name.startswith("data_")):
        return False
    if frequency["unit"] or cells[0].startswith("!"):
        return True
    # The bare word "Frequency" may begin a title or a setting, so numbers must stand right under it.
    first = _first_of_data(rows, index)
    return (
        first < len(rows) and _is_number(rows[first].cells[0]) and _width(rows[first].cells) == _width(cells)
    )


def _headed_blocks(rows: list[Row], path: Path) -> list[Block]:
    begins = [row for row in rows if _begins(row)]
    if len(begins) > sum(map(_ends, rows)):
        raise InputError(
            f"{path}: the BEGIN in row {begins[-1].number} has no END line, so the export is cut short; "
            "save it again"
        )
    headers = [index for index in range(len(rows)) if _is_header(rows, index)]
    blocks, notes_start = [], 0
    for header, limit in zip(headers, [*headers[1:], len(rows)], strict=True):
        first = _first_of_data(rows, header)
        end = next((index for index in range(first, limit) if _ends(rows[index])), None)
        stop = limit if end is None else end
        if end is None and limit < len(rows):  # The notes of the next block follow these rows.
            while stop > first and not _is_number(rows[stop - 1].cells[0]):
                stop -= 1
        headings = rows[header].cells
        columns = _columns(headings[: _width(headings)], notes=rows[notes_start:first])
        blocks.append(Block(columns, _width(headings), rows[first:stop], has_end=end is not None))
        notes_start = stop
    return blocks


def _columns(headings: list[str], notes: list[Row]) -> list[Column]:
    lines = [column_name(" ".join(cells)) for _, cells in notes]
    noted_unit = _noted(lines, r"freq(?:uency)?_unit_([kmg]?hz)")
    noted_trace = _noted(lines, rf"(?:meas|measurement|parameter)(?:_type)?_({_TRACE})")
    noted_parts = _noted_parts(lines, len(headings) - 1)

    columns, frequency_place, unit = [], 0, noted_unit or None
    for place, heading in enumerate(headings):
        name = column_name(heading)
        frequency = _FREQUENCY.fullmatch(name)
        if frequency or place == 0:  # Traces that stand side by side may each have their own frequencies.
            frequency_place = place
            unit = (frequency and frequency["unit"]) or unit
            continue
        words = name.split("_")
        # R&S heads a column with the operator's name for the trace, and then with what it measures.
        trace = next((word for word in reversed(words) if re.fullmatch(_TRACE, word)), noted_trace)
        part = _part(name) or noted_parts[place - 1]
        if any(_MEMORY.fullmatch(word) for word in words):  # A stored copy of some earlier sweep.
            part = Part.OTHER
        if {"z", "y"} & set(words):  # Converted to an impedance or an admittance, as in "Z<-S21".
            part = Part.OTHER
        columns.append(Column(place, heading, trace.upper(), part, frequency_place, unit))

    # Headings such as "Log Mag" name the formats of an analyser's screen, where phase is in degrees.
    if any(_SCREEN_FORMAT.search(column_name(heading)) for heading in headings):
        return [each._replace(part=Part.DEGREES) if each.part is Part.PHASE else each for each in columns]
    return columns


def _noted(lines: list[str], pattern: str) -> str:
    """What the last note of this pattern says."""
    matches = (re.fullmatch(pattern, line) for line in reversed(lines))
    return next((match[1] for match in matches if match), "")


def _noted_parts(lines: list[str], count: int) -> list[Part]:
    """A note of units covers every column, or lists one for each. A note of the format covers the first."""
    if units := _noted(lines, r"data_unit_(.+)"):
        if len(units.split("_")) == count and _part(units) is Part.UNSTATED:
            return [_part(unit) for unit in units.split("_")]
        return [_part(units)] * count
    return [_part(_noted(lines, r"(?:trace_)?format_(.+)")), *[Part.UNSTATED] * (count - 1)]


def _part(name: str) -> Part:
    words = set(name.split("_"))
    fitting = [part for part, signs in _PART_WORDS if words & signs]
    is_size = {Part.DB, Part.LINEAR, Part.REAL} & set(fitting)
    is_angle = {Part.DEGREES, Part.RADIANS, Part.PHASE, Part.IMAGINARY} & set(fitting)
    if not fitting or (is_size and is_angle):  # "Log/Phase" is the name of two columns.
        return Part.UNSTATED
    return fitting[0]
