"""Arrays as NumPy and MATLAB save them: .npy, .npz, .mat, and bare matrices in text. Nothing is unpickled."""

import io
import math
import warnings
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from controller.errors import InputError
from controller.files.disk import OLD_EXCEL_MARK, ZIP_MARK, decode
from controller.files.matfile import is_mat_file, read_mat_file
from controller.files.text_matrices import read_text_matrices
from controller.limits import MAX_FILE_BYTES, NO_READING

MOST_ARRAYS_LISTED = 12
"""In a message."""
_NPY_MARK = b"\x93NUMPY"
_MOST_MEMBERS = 1000


class ArrayChoice(NamedTuple):
    """What the user has said about a file, and how they could say more."""

    variable: str | None = None
    rows: str | None = None
    """What the first axis counts: "slots", or anything else for the other way round."""
    slots: int | None = None
    """How many the rig has, where that is known."""
    variable_option: str = "--variable "
    rows_option: str = "--rows "


def read_arrays(data: bytes, path: Path) -> dict[str, np.ndarray] | None:
    """The numeric arrays in a file, by name. None if it is a table with headings, or a workbook."""
    if data.startswith(_NPY_MARK):
        return {"": _read_npy(data, path)}
    if is_mat_file(data, path):
        return read_mat_file(data, path)
    if data.startswith(ZIP_MARK):
        return _read_npz(data, path)
    if path.suffix.lower() in (".npy", ".npz", ".pkl", ".pickle"):
        raise InputError(f"{path}: not a NumPy array, and a pickle is never opened; write it with numpy.save")
    if data.startswith(OLD_EXCEL_MARK):  # The table reader explains what to do with it.
        return None
    return read_text_matrices(decode(data, path), path)


def choose(
    arrays: dict[str, np.ndarray], candidates: list[str], usual_name: str, choice: ArrayChoice, path: Path
) -> np.ndarray:
    """The array that was asked for, or else the one with the usual name, or else the only candidate."""
    if "" in arrays:
        return arrays[""]
    shapes = [f"{name} {array.shape}" for name, array in arrays.items()]
    listing = ", ".join(shapes[:MOST_ARRAYS_LISTED]) or "no numeric array"
    if choice.variable is not None:
        if choice.variable not in arrays:
            raise InputError(
                f"{path}: it has no numeric variable {choice.variable!r}, only {listing}; pick one of those"
            )
        return arrays[choice.variable]
    if usual_name in arrays:
        return arrays[usual_name]
    if len(candidates) == 1 or len(arrays) == 1:
        return arrays[(candidates or list(arrays))[0]]
    example = (candidates or [*arrays, "NAME"])[0]
    raise InputError(
        f"{path}: it holds {listing}, and which is the {usual_name} is not clear; "
        f"name it, as in {choice.variable_option}{example}"
    )


def slots_last(array: np.ndarray, noun: str, choice: ArrayChoice, path: Path, most: int) -> np.ndarray:
    """Turn a matrix so that its rows are the `noun`, of which there may be `most`. A vector is one row."""
    array = np.atleast_2d(array)
    first, last = array.shape[0], array.shape[-1]
    if choice.rows:
        return array.T if choice.rows == "slots" else array
    if first != last and choice.slots in (first, last):
        return array if last == choice.slots else array.T
    if last == 1 or (last <= most < first):
        return array.T
    if first < last or (choice.slots and choice.slots != last):
        return array
    raise InputError(
        f"{path}: its {' × '.join(map(str, array.shape))} array could be {noun} × slots, or slots × {noun}; "
        f"say which with {choice.rows_option}{noun} or {choice.rows_option}slots"
    )


def require_finite(array: np.ndarray, path: Path, noun: str) -> None:
    """Rows count the `noun`, and the last axis the slots."""
    is_finite = np.abs(array) < NO_READING
    if not is_finite.all():
        row, *_, slot = np.argwhere(~is_finite)[0]
        raise InputError(f"{path}: {noun} {row + 1}, slot {slot + 1} is not a finite number; correct it")


def as_npy(array: np.ndarray) -> bytes:
    file = io.BytesIO()
    np.save(file, array, allow_pickle=False)
    return file.getvalue()


def as_archive(arrays: dict[str, np.ndarray], suffix: str) -> bytes:
    """The contents of a .mat file, or else of a .npz file."""
    file = io.BytesIO()
    if suffix == ".mat":
        from scipy.io import savemat

        savemat(file, arrays, oned_as="column")
    else:
        np.savez(file, **arrays)  # type: ignore[arg-type]
    return file.getvalue()


def _read_npy(data: bytes, path: Path) -> np.ndarray:
    array = _numeric_npy(data, path)
    if array is None:
        raise InputError(
            f"{path}: it holds objects or text, and nothing is unpickled; save an array of numbers"
        )
    return array


def _numeric_npy(data: bytes, path: Path) -> np.ndarray | None:
    """The header is read first, so that a false size allocates nothing."""
    file, formats = io.BytesIO(data), np.lib.format
    try:
        with warnings.catch_warnings(action="ignore"):  # About headers that Python 2 wrote.
            if formats.read_magic(file) == (1, 0):
                shape, _, dtype = formats.read_array_header_1_0(file)
            else:
                shape, _, dtype = formats.read_array_header_2_0(file)
            if dtype.kind not in "biufc":
                return None
            if math.prod(shape) * dtype.itemsize > len(data):
                raise ValueError("it is cut short")
            return np.load(io.BytesIO(data), allow_pickle=False)
    except Exception as error:  # noqa: BLE001  A damaged header fails in Python's own parser, in many ways.
        raise InputError(f"{path}: not a readable NumPy array ({error}); save it again") from None


def _read_npz(data: bytes, path: Path) -> dict[str, np.ndarray] | None:
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if len(members) > _MOST_MEMBERS or sum(member.file_size for member in members) > MAX_FILE_BYTES:
            raise ValueError("it unpacks past the size limit")
        contents = {member.filename.removesuffix(".npy"): archive.read(member) for member in members}
    except Exception as error:  # noqa: BLE001  zipfile lets many types escape from a damaged file.
        if path.suffix.lower() != ".npz":
            return None
        raise InputError(f"{path}: not a readable .npz file ({error}); save it again") from None
    if not contents and path.suffix.lower() != ".npz":
        return None
    arrays = {name: _numeric_npy(content, path) for name, content in contents.items()}
    return {name: array for name, array in arrays.items() if array is not None}
