"""Sweeps from a table of readings, or from a table that lists one analyser file for each."""

from pathlib import Path

import numpy as np

from controller.arrays import Complexes, Ints
from controller.calibration.fitting import Sweep
from controller.config.layout import Layout
from controller.errors import InputError
from controller.files.table import Table, read_table
from controller.files.traces import check_trace_name, read_s21
from controller.limits import MAX_SLOTS

_HEADINGS = "slot, position, and magnitude_db (with an optional phase_deg), re and im, or file"
_DIRECTIONS = {"up": 1.0, "down": -1.0}
_CODE_PAGES = ("cp1250", "cp1251", "cp1253", "cp1254", "cp850", "mac_roman", "cp932", "gbk", "cp949", "cp950")


def read_sweeps(
    path: Path, frequency_hz: float, units: str | None, layout: Layout | None, trace: str | None = None
) -> list[Sweep]:
    """Without a `layout`, each slot has its own actuator, and is expected to open as its position rises."""
    table = read_table(path, lambda names: {"slot", "position"} <= set(names), _HEADINGS, 500_000)
    slots = table.integers("slot", 1, int(layout.sizes.sum()) if layout else MAX_SLOTS)
    positions = table.numbers("position", -1e9, 1e9)
    words = (
        [word.lower() for word in table.texts("direction")] if table.has("direction") else [""] * len(table)
    )
    for index, word in enumerate(words):
        if table.has("direction") and word not in _DIRECTIONS:
            raise table.error(index, f"direction is {word[:20]!r}; write up or down")
    cure = (
        "remove one"
        if words[0]
        else "remove one, or for a sweep both ways add a direction column of up and down"
    )
    table.refuse_repeats(cure, slot=slots, position=[f"{x:.12g}" for x in positions], direction=words)
    directions = np.array([_DIRECTIONS.get(word, 0.0) for word in words])
    values, has_phase = _values(table, frequency_hz, units, check_trace_name(trace))

    sweeps = []
    actuators = layout.actuator_of[slots - 1] + 1 if layout else slots
    for actuator in np.unique(actuators).tolist():
        rows = np.flatnonzero(actuators == actuator)
        _check_rows(table, rows, slots, len(np.unique(positions[rows].round(6))))
        shut, opened = float(positions[rows].min()), float(positions[rows].max())
        if layout and layout.shut[actuator - 1] > layout.open[actuator - 1]:
            shut, opened = opened, shut
        baseline = complex(values[rows][positions[rows] == shut].mean())
        opening, none = directions[rows] * np.sign(opened - shut), np.zeros(len(rows), bool)
        changes = values[rows] - baseline
        sweeps.append(
            Sweep(actuator, shut, opened, positions[rows], opening, changes, baseline, has_phase, none)
        )
    return sweeps


def _check_rows(table: Table, rows: Ints, slots: Ints, distinct: int) -> None:
    if distinct < 3:
        raise table.error(rows[0], f"slot {slots[rows[0]]} has {distinct} positions; measure at least 3")
    for row in rows[slots[rows] != slots[rows[0]]][:1]:
        raise table.error(
            row, f"slots {slots[rows[0]]} and {slots[row]} share an actuator; list it under one"
        )


def _values(
    table: Table, frequency_hz: float, units: str | None, trace: str | None
) -> tuple[Complexes, bool]:
    if (values := table.complex_values()) is not None:
        return values, True
    if table.has("magnitude_db"):
        return table.magnitudes().astype(complex), False
    if not table.has("file"):
        raise InputError(f"{table.path}: no column holds the readings; give the columns {_HEADINGS}")
    points = []
    for index, name in enumerate(table.texts("file")):
        if not name:
            raise table.error(index, "file is empty; fill it in")
        try:
            points.append(read_s21(_find(table.path.parent, name), frequency_hz, units, trace))
        except InputError as error:
            raise table.error(index, str(error)) from None
        if abs(points[-1].frequency_hz / points[0].frequency_hz - 1) > 1e-6:
            raise table.error(
                index, f"{name} has its points at other frequencies; use one sweep set-up for all"
            )
    values = np.array([point.s21 for point in points])
    return (
        (values, True)
        if all(point.has_phase for point in points)
        else (np.abs(values).astype(complex), False)
    )


def _find(folder: Path, name: str) -> Path:
    """The table may come from Windows, in a code page that only the files on the disk can reveal."""
    name = name.replace("\\", "/")
    spellings = (name.encode("cp1252", "replace").decode(page, "replace") for page in _CODE_PAGES)
    try:
        return next((folder / each for each in (name, *spellings) if (folder / each).exists()), folder / name)
    except OSError:
        return folder / name
