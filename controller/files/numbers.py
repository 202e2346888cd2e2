"""Numbers as spreadsheets and people spell them."""

import re
import unicodedata
from collections.abc import Iterable
from math import isfinite

from controller.limits import NO_READING

_TIDY = str.maketrans(dict.fromkeys("\u2212\u2012\u2013", "-") | dict.fromkeys("\u200b\u200e\u200f"))
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_PLAIN = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '’])\d{3}(\1\d{3})*((?!\1)[.,]\d*)?", re.ASCII)
MOST_DB = 300.0
"""The highest level that a file may state, in dB or dBm."""


def tidy(cell: str) -> str:
    """A cell without padding, invisible marks, or typographic forms of digits and signs."""
    return cell.strip() if cell.isascii() else unicodedata.normalize("NFKC", cell).translate(_TIDY).strip()


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell uses beyond doubt. "1,234" proves nothing; "0,234" does."""
    found: set[str] = set()
    for cell in cells:
        for mark in {".", ","} - found:
            if mark in cell and _PLAIN.fullmatch(cell) and not _EITHER_WAY.fullmatch(cell):
                found.add(mark)
    return found


def parse_number(cell: str, marks: set[str]) -> float:
    """Read a tidy cell of a table that uses the decimal `marks`. A ValueError says what is wrong."""
    if not cell:
        raise ValueError("is empty; fill it in")
    if _EITHER_WAY.fullmatch(cell):
        if len(marks) != 1:
            raise ValueError(f"is {cell!r}, a decimal or a number of thousands; write it without separators")
        text = cell if cell[-4] in marks else cell.replace(cell[-4], "")
    elif _PLAIN.fullmatch(cell):
        text = cell
    elif grouped := _GROUPED.fullmatch(cell):
        text = cell.replace(grouped[1], "")
    else:
        raise ValueError(f"is {cell[:40]!r}, which is not a finite number; correct it")
    value = float(text.replace(",", "."))
    if not isfinite(value) or abs(value) >= NO_READING:
        raise ValueError(f"is {cell[:40]!r}, an instrument's mark for no reading; measure it again")
    return value
