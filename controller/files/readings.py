"""The readings table: an aperture for each slot, and what a receiver read (docs/files.md)."""

import re
from pathlib import Path

import numpy as np

from controller.arrays import Floats
from controller.errors import InputError, listed
from controller.files.table import Table, read_table
from controller.limits import MAX_READINGS, MAX_SLOTS, MAX_USERS

Sounding = tuple[Floats, np.ndarray]
"""Patterns, as readings × slots, and the complex amplitudes or real powers that they gave."""

_SLOT = re.compile(r"(?:slot|aperture|a|s)_?(\d{1,6})")
_VALUES = "re and im, magnitude_db with an optional phase_deg, power, or power_dbm"


def read_readings(path: Path, feed_dbm: float) -> dict[int, Sounding]:
    """By user. Powers in dBm are taken relative to `feed_dbm`."""
    expected = f"slot_1, slot_2 and so on, and {_VALUES}"
    table = read_table(path, lambda names: any(map(_SLOT.fullmatch, names)), expected, MAX_READINGS)
    slots = sorted((int(match[1]), name) for name in table.names if (match := _SLOT.fullmatch(name)))
    if [number for number, _ in slots] != list(range(1, len(slots) + 1)) or len(slots) > MAX_SLOTS:
        found = listed("slot", (number for number, _ in slots))
        raise InputError(
            f"{path}: it has columns for {found}; number them from 1 to at most {MAX_SLOTS}, once each"
        )
    patterns = np.column_stack([table.numbers(name, 0, 1) for _, name in slots])
    values = _values(table, feed_dbm)
    users = table.integers("user", 1, MAX_USERS) if table.has("user") else np.ones(len(table), int)
    return {user: (patterns[users == user], values[users == user]) for user in sorted(set(users.tolist()))}


def _values(table: Table, feed_dbm: float) -> np.ndarray:
    if (amplitudes := table.complex_values()) is not None:
        return amplitudes
    if table.has("magnitude_db"):
        return table.magnitudes() ** 2
    if table.has("power_dbm"):
        return 10 ** ((table.numbers("power_dbm", high=300) - feed_dbm) / 10)
    if table.has("power"):
        return table.numbers("power")
    raise InputError(f"{table.path}: no column holds the readings; add {_VALUES}")


def readings_as_csv(soundings: dict[int, Sounding]) -> str:
    """If any user's readings are powers, all are written as powers."""
    phased = all(np.iscomplexobj(values) for _, values in soundings.values())
    slots = next(iter(soundings.values()))[0].shape[1]
    lines = [",".join(["user", *(f"slot_{n}" for n in range(1, slots + 1)), "re,im" if phased else "power"])]
    for user, (patterns, values) in soundings.items():
        if phased:
            columns = [values.real, values.imag]
        else:
            columns = [np.abs(values) ** 2 if np.iscomplexobj(values) else values]
        lines += [",".join(map(repr, [user, *row])) for row in np.column_stack([patterns, *columns]).tolist()]
    return "\n".join(lines) + "\n"
