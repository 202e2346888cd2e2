"""Matrices with no headings, from writematrix, dlmwrite, numpy.savetxt, pandas or Octave's save."""

import io
import re
from itertools import islice
from pathlib import Path

import numpy as np

from controller.errors import InputError
from controller.files.table import HEADER_WITHIN
from controller.limits import MAX_GAINS

_HEADINGS_WIDTH = 1000
"""Characters of each line that are searched for headings."""
_OCTAVE_TYPE_WITHIN = 30
"""Characters after a variable's name, in which Octave gives its type."""
_LONGEST_CELL = 100
_REAL = r"(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?|nan|inf"
_CELL = re.compile(rf"[+-]?(?:{_REAL})(?:[ij]|[+-](?:{_REAL})[ij])?", re.IGNORECASE | re.ASCII)
_OCTAVE_NAME = re.compile(r"^# name: (\w+)$", re.MULTILINE)
_OCTAVE_PAIR = re.compile(r"\(([^\s,()]{1,40}),([^\s,()]{1,40})\)")
_SPACED_COMPLEX = re.compile(r"(?<=[\d.]) ([+-]) (?=[\d.])")
_EMPTY_CELL = re.compile(r"^[,;]|[,;\t] {0,8}[,;\t]")
_SLOT_HEADING = re.compile(r"#.*\b(slot|(slot|aperture|a|s)_?1)\b", re.IGNORECASE)


def read_text_matrices(text: str, path: Path) -> dict[str, np.ndarray] | None:
    """By name, which is empty unless Octave wrote it. None if it is a table with headings."""
    if _OCTAVE_NAME.search(text):
        return _octave_matrices(text, path)
    if text.lstrip().startswith("[") and text.count("[") == 1:  # As typed in MATLAB, where ; ends a row.
        text = text.replace(";", "\n")
    if _has_headings(text):
        return None
    matrix = _matrix(text, path)
    return None if matrix is None else {"": matrix}


def _octave_matrices(text: str, path: Path) -> dict[str, np.ndarray]:
    if "# ndims:" in text:
        raise InputError(f"{path}: it is Octave's text, with an array of more axes; write it with save -v7")
    _, *named = _OCTAVE_NAME.split(text)
    blocks = zip(named[::2], named[1::2], strict=True)
    matrices = {
        name: _matrix(block, path) for name, block in blocks if "string" not in block[:_OCTAVE_TYPE_WITHIN]
    }
    return {name: matrix for name, matrix in matrices.items() if matrix is not None}


def _has_headings(text: str) -> bool:
    head = [line[:_HEADINGS_WIDTH] for line in islice(io.StringIO(text), HEADER_WITHIN)]
    for line in head:
        words = [cell for cell in _cells(line) if cell[0].isalpha() and not _CELL.fullmatch(cell)]
        if len(words) > 1:
            return True
    # numpy.savetxt puts a table's headings in a comment. A table has no complex numbers.
    return any(_SLOT_HEADING.match(line) for line in head) and not re.search(r"\d[ij]\b", text)


def _matrix(text: str, path: Path) -> np.ndarray | None:
    rows: list[list[complex]] = []
    complex_rows = set()
    for number, line in enumerate(io.StringIO(text), 1):
        if not (cells := _cells(line)):
            continue
        wrong = next((cell for cell in cells if len(cell) > _LONGEST_CELL or not _CELL.fullmatch(cell)), None)
        if wrong and not rows:
            return None
        if problem := _problem(line, cells, wrong, rows):
            raise InputError(f"{path}, row {number}: {problem}")
        cells = [re.sub(r"[iI]$", "j", cell) for cell in cells]
        if any(cell[-1] in "jJ" for cell in cells):
            complex_rows.add(len(rows))
        rows.append([complex(cell) for cell in cells])
    if not complex_rows:
        return np.array(rows).real if rows else None
    numbers_the_columns = 0 not in complex_rows and rows[0] == list(range(len(rows[0])))  # As pandas does.
    return np.array(rows[1:] if numbers_the_columns else rows)


def _problem(line: str, cells: list[str], wrong: str | None, rows: list[list[complex]]) -> str | None:
    if wrong:
        return f"{wrong[:40]!r} is not a number such as 0.5-2i; correct it"
    if _EMPTY_CELL.search(line.strip().rstrip(",;")):
        return "a cell is empty; fill it in, or save the matrix without labels for its rows"
    if rows and len(cells) != len(rows[0]):
        return f"it has {len(cells)} numbers, and the first row {len(rows[0])}; give every row as many"
    if (len(rows) + 1) * len(cells) > MAX_GAINS:
        return f"that is more than the limit of {MAX_GAINS:,} numbers; split or thin it"
    return None


def _cells(line: str) -> list[str]:
    line = line.strip()
    if line.startswith(("#", "%")):
        return []
    if ";" in line.rstrip(";") or "\t" in line:  # With these between the cells, a comma may be a decimal one.
        line = re.sub(r"(?<=\d),(?=\d)", ".", line)
    line = _OCTAVE_PAIR.sub(r"\1+\2j", line)
    line = _SPACED_COMPLEX.sub(r"\1", line).replace("+-", "-")
    return [cell for cell in re.split(r"""[\s,;()\[\]"]+""", line) if cell]
