"""A table of one slot's S-parameters and field against its opening (docs/files.md)."""

from pathlib import Path

import numpy as np

from controller.arrays import Complexes, Floats
from controller.errors import InputError
from controller.files.table import read_table

_NAMES = ("s11", "s21", "field")
_COLUMNS = ["opening", *(f"{name}_{part}" for name in _NAMES for part in ("re", "im"))]
_DECIMAL_PLACES = 20
"""Smaller differences would overflow the slopes of a smooth curve."""
_OPENING_PLACES = 6
"""So that an opening of 0.9999999, as a solver may write it, counts as 1."""
_MOST_ROWS = 10_000
_MOST_FIELD_OVER_OPEN = 1e3
"""Beyond this, the field at the full opening counts as missing."""
_MOST_POWER_OUT = 1.01
"""A solver's rounding may leave a lossless slot with a little gain."""


def read_slot_table(path: Path, variant: str | None) -> tuple[Floats, Complexes, Complexes, Complexes]:
    """The openings, rising from 0 to 1, and S11, S21 and the field at each."""
    table = read_table(path, lambda names: set(_COLUMNS) <= set(names), ", ".join(_COLUMNS), _MOST_ROWS)
    variants = np.array(table.texts("variant") if table.has("variant") else [variant or ""] * len(table))
    known = list(dict.fromkeys(variants.tolist()))
    if (variant is None and len(known) > 1) or variant not in (None, *known):
        raise InputError(
            f"{path}: it has the variants {', '.join(map(repr, known))[:200]}; "
            "set emulator.slot to one of them"
        )
    openings = table.numbers("opening", 0, 1).round(_OPENING_PLACES)
    table.refuse_repeats(variant=variants.tolist(), opening=openings.tolist())
    rows = np.flatnonzero(variants == (variant or known[0]))
    rows = rows[openings[rows].argsort()]
    s11, s21, field = (table.complex_numbers(f"{name}_")[rows].round(_DECIMAL_PLACES) for name in _NAMES)
    has_open_field = np.abs(field).max() < _MOST_FIELD_OVER_OPEN * abs(field[-1])
    if (openings[rows[0]], openings[rows[-1]]) != (0, 1) or not has_open_field:
        raise InputError(f"{path}: give rows at the openings 0 and 1, with a field at 1")
    has_gain = (np.abs(s11) ** 2 + np.abs(s21) ** 2 > _MOST_POWER_OUT) | (np.abs(s11) >= 1)
    if has_gain.any():
        raise table.error(
            rows[has_gain][0], "S11 and S21 give out more power than comes in; give them as linear ratios"
        )
    return openings[rows], s11, s21, field
