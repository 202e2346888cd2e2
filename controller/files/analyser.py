"""One trace from the CSV export of a network analyser, or from a table with no header."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from controller.arrays import Floats, phasors
from controller.errors import InputError
from controller.files.exports import Block, Column, Part, find_blocks
from controller.files.numbers import MOST_DB
from controller.files.table import Table, column_name
from controller.files.touchstone import HERTZ, Trace

_MOST_POINTS = 200_000
_NOTES_WITHIN = 2000
"""Characters from the start of the file."""
_UNITS_HELP = "state them in order with --units, as in hz,db,deg or ghz,re,im or mhz,mag,rad"
_UNIT_WORDS = (Part.DB, Part.LINEAR, Part.DEGREES, Part.RADIANS, Part.REAL, Part.IMAGINARY)
_MAY_MEAN = {  # Headings such as "Mag" and "Ang" are used loosely, so --units may correct them.
    Part.LINEAR: (Part.DB,),
    Part.DEGREES: (Part.RADIANS,),
    Part.PHASE: (Part.DEGREES, Part.RADIANS),
    Part.UNSTATED: _UNIT_WORDS,
}
_SIZES = (Part.DB, Part.LINEAR, Part.REAL)
_LOOSE_HEADING = re.compile(r"(s\d\d_)?(mag|ang|angle|phase)(_s\d\d)?")


class _Series(NamedTuple):
    frequencies_hz: Floats
    values: Floats


def read_analyser_csv(text: str, path: Path, units: str | None, trace: str | None) -> Trace:
    """`units` names the columns where the file does not. `trace` is as in "S43"."""
    blocks = find_blocks(text, path)
    if not blocks:
        raise InputError(
            f"{path}: no S21 trace found; give a Touchstone file, or a CSV with a Freq(Hz) column"
        )
    columns = [column for block in blocks for column in block.columns]
    if not any(column.trace for column in columns):
        _check_unnamed(columns, text, path, units)
    name = _choose_trace(columns, trace, path)
    blocks = [block for block in blocks if any(column.trace == name for column in block.columns)]

    description = "analyser CSV"
    if units is not None and not (name and _explains_itself(blocks, name, units)):
        blocks = [_with_units(block, units, name, path) for block in blocks]
        description = f"table of {units}"
    found = _assemble(_first_channel(blocks, name), name, description, path)
    if name and found.has_phase and len(found.s21) > 1 and (found.s21 == 1).all():
        raise InputError(
            f"{path}: {name} is exactly 0 dB and 0 degrees throughout, which is a filler; "
            f"put {name} on the analyser's screen, and save it again"
        )
    return found


def _check_unnamed(columns: list[Column], text: str, path: Path, units: str | None) -> None:
    """A file that names no trace is read only on the user's word, and a spectrum analyser's not even then."""
    headings = ", ".join(column.heading for column in columns if column.heading)
    is_export = bool(headings) and any(column.frequency_unit for column in columns)
    if is_export and "dBm" in text[:_NOTES_WITHIN] + headings:
        raise InputError(
            f"{path}: it has no S21 column, only a spectrum trace in dBm; export S21 from a network analyser"
        )
    if units is None and headings:
        raise InputError(
            f"{path}: it has no S21 column, only {headings[:80]}; export S21 from a network analyser, "
            f"or if these columns are S21, {_UNITS_HELP}"
        )
    if units is None:
        raise InputError(
            f"{path}: no header such as Freq(Hz),S21(DB),S21(DEG), with the frequency first, "
            f"gives its units; {_UNITS_HELP}"
        )


def _choose_trace(columns: list[Column], wanted: str | None, path: Path) -> str:
    """The one wanted, or else S21, or else the only transmission. Empty if the file names none."""
    names = sorted({column.trace for column in columns if column.trace})
    if not names:
        if wanted not in (None, "S21"):
            raise InputError(f"{path}: it does not name its traces, so it has no {wanted}; leave out --trace")
        return ""
    sought = wanted or "S21"
    if sought in names:
        return sought
    single_ended = [name for name in names if name[1].isdigit()]
    transmissions = [name for name in single_ended if name[1] != name[2]]
    listing = ", ".join(names)
    if not single_ended:
        raise InputError(f"{path}: it holds mixed-mode parameters, {listing}; save single-ended S-parameters")
    if not transmissions:
        raise InputError(
            f"{path}: it has no {sought} column, only {listing}; measure and export the transmission"
        )
    if wanted or len(transmissions) > 1:
        raise InputError(
            f"{path}: it has no {sought}, only {listing}; "
            f"pick the one from the feed to the probe, as in --trace {transmissions[-1]}"
        )
    return transmissions[0]


def _explains_itself(blocks: list[Block], name: str, units: str) -> bool:
    """Whether --units is passed over. It is not if it fits a table that names some column only loosely."""
    columns = [column for block in blocks for column in block.columns]
    is_loose = any(not each.trace or _LOOSE_HEADING.fullmatch(column_name(each.heading)) for each in columns)
    if is_loose and len(columns) == units.count(","):
        return False
    return any(each.trace == name and each.frequency_unit and each.part in _SIZES for each in columns)


def _first_channel(blocks: list[Block], name: str) -> list[Block]:
    """The first block that gives the trace's size, and any that give only its phase."""
    sized = [
        block for block in blocks if any(each.trace == name and each.part in _SIZES for each in block.columns)
    ]
    if not sized or not sized[0].has_end:
        return blocks
    return [block for block in blocks if not any(block is later for later in sized[1:])]


def _with_units(block: Block, units: str, name: str, path: Path) -> Block:
    """The block with its columns as the user states them, less those that are only filler."""
    frequency_unit, *words = (word.strip().lower() for word in units.split(","))
    if frequency_unit not in HERTZ or not set(words) <= set(_UNIT_WORDS):
        raise InputError(f"--units {units}: these are not units that can be read; {_UNITS_HELP}")
    table = _table(block, path)
    unnamed = block.columns[len(words) :]
    if len(words) > len(block.columns) or not all(_is_zeros(table, column) for column in unnamed):
        raise table.error(0, f"its cells do not match --units {units}; name every column")

    columns, trace = [], name
    for column, part in zip(block.columns, map(Part, words), strict=False):
        trace = column.trace or trace  # A heading such as "Phase" belongs to the trace on its left.
        if column.frequency_unit not in (None, frequency_unit):
            raise InputError(
                f"{path}: it gives its frequencies in {column.frequency_unit}; correct --units {units}"
            )
        if not _may_hold(column, part):
            raise InputError(
                f"{path}: it says that column {column.place + 1} holds {column.part}, not {part}; "
                f"correct --units {units}, or export dB and degrees"
            )
        # An ENA writes two numbers a point in every format. Where the format has one, the other is 0.
        if part in (Part.DEGREES, Part.RADIANS) and _is_zeros(table, column):
            continue
        if part is Part.IMAGINARY and "formatted" in column.heading.lower() and _is_zeros(table, column):
            raise InputError(
                f"{path}: column {column.place + 1} is a filler of zeros, not an imaginary part; "
                "state the format of the screen, as in --units hz,db"
            )
        columns.append(column._replace(trace=trace, part=part, frequency_unit=frequency_unit))
    return block._replace(columns=columns)


def _may_hold(column: Column, part: Part) -> bool:
    if column.part is Part.POWER:  # In a user's own table, a level in dBm serves as a relative gain.
        return part is Part.DB and column.frequency_unit is None
    return part is column.part or part in _MAY_MEAN.get(column.part, ())


def _assemble(blocks: list[Block], name: str, description: str, path: Path) -> Trace:
    label = name or "S21"

    def series(part: Part, beside: _Series | None = None) -> _Series | None:
        found = _series(blocks, name, part, path)
        if found and beside and not np.array_equal(found.frequencies_hz, beside.frequencies_hz):
            return None  # It belongs to another sweep.
        return found

    if (real := series(Part.REAL)) and (imaginary := series(Part.IMAGINARY, real)):
        values = np.asarray(real.values + 1j * imaginary.values, dtype=np.complex128)
        return Trace(real.frequencies_hz, values, True, description, label)
    if size := series(Part.DB):
        amplitudes = 10 ** (size.values / 20)
    elif size := series(Part.LINEAR):
        amplitudes = size.values
    else:
        raise InputError(
            f"{path}: its {label} has no magnitude in a format that it names; export dB and degrees, "
            f"or real and imaginary, or if the columns are such, {_UNITS_HELP}"
        )
    if angle := series(Part.DEGREES, size):
        return Trace(
            size.frequencies_hz, phasors(amplitudes, np.radians(angle.values)), True, description, label
        )
    if angle := series(Part.RADIANS, size):
        return Trace(size.frequencies_hz, phasors(amplitudes, angle.values), True, description, label)
    return Trace(
        size.frequencies_hz, amplitudes.astype(complex), False, f"{description}, magnitude only", label
    )


def _series(blocks: list[Block], name: str, part: Part, path: Path) -> _Series | None:
    """One part of a trace. Of several channels, each closed by END, the first that has it is read."""
    found: list[tuple[Block, Column]] = []
    for block in blocks:
        found += [(block, each) for each in block.columns if (each.trace, each.part) == (name, part)]
        if found and block.has_end:
            break
    if not found:
        return None
    first = _read_column(*found[0], path)
    for block, column in found[1:]:
        if not np.array_equal(_read_column(block, column, path), first):
            raise InputError(
                f"{path}, row {block.rows[0].number}: column {column.place + 1} holds a second "
                f"{name or 'trace'} that differs from the first; export just one"
            )
    return first


def _read_column(block: Block, column: Column, path: Path) -> _Series:
    table = _table(block, path)
    # Analysers that name no unit mean hertz. Were it another, no frequency would be near the one wanted.
    scale = HERTZ[column.frequency_unit or "hz"]
    frequencies = table.numbers(_label(column.frequency_place), low=0) * scale
    low = 0 if column.part is Part.LINEAR else -np.inf
    high = MOST_DB if column.part is Part.DB else np.inf
    return _Series(frequencies, table.numbers(_label(column.place), low, high))


def _is_zeros(table: Table, column: Column) -> bool:
    return not table.numbers(_label(column.place)).any()


def _table(block: Block, path: Path) -> Table:
    return Table(path, [_label(place) for place in range(block.width)], block.rows, _MOST_POINTS)


def _label(place: int) -> str:
    return f"column {place + 1}"
