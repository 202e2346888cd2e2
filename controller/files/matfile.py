"""The numeric arrays of a MATLAB file, in the Level 5 format that `save` writes unless told -v7.3.

SciPy's reader is compiled code that a damaged file can crash, and it inflates without a limit. A crash would
leave shutters open, so this small part of the format is read here. The tests hold it against SciPy.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from controller.errors import InputError
from controller.limits import MAX_FILE_BYTES

_HEADER_BYTES = 128
_VERSION_AND_ORDER, _BYTE_ORDER = slice(124, 128), slice(126, 128)
"""The last fields of the header."""
_TAG_BYTES, _SHORT_TAG_BYTES = 8, 4
_MATRIX, _COMPRESSED = 14, 15
_STORED_AS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_STRUCT_CLASS, _NUMERIC_CLASSES = 2, range(6, 16)
_CLASS_MASK, _IS_COMPLEX = 0xFF, 0x800
"""Parts of an array's flags."""
_MOST_AXES = 32
_DEEPEST = 4
"""Structs within structs."""


def is_mat_file(data: bytes, path: Path) -> bool:
    """Octave writes text under this suffix unless told otherwise, and that is left to the text reader."""
    has_header = data.startswith(b"MATLAB") and data[_BYTE_ORDER] in (b"IM", b"MI")
    return has_header or (path.suffix.lower() == ".mat" and b"\0" in data[:20])


def read_mat_file(data: bytes, path: Path) -> dict[str, np.ndarray]:
    """A field of a struct is named as in MATLAB, with a dot. Cells, text and objects are passed over."""
    if data[_VERSION_AND_ORDER] not in (b"\x00\x01IM", b"\x01\x00MI"):
        raise InputError(
            f"{path}: a MATLAB file of version 4 or 7.3, or a damaged one; write it with save -v7"
        )
    reader = _Reader("<" if data[_BYTE_ORDER] == b"IM" else ">")
    try:
        return dict(reader.variables(memoryview(data)[_HEADER_BYTES:]))
    except (ValueError, KeyError, IndexError, StopIteration, RuntimeError, struct.error, zlib.error) as error:
        raise InputError(f"{path}: not a readable MATLAB file ({error}); save it again with -v7") from None


class _Reader:
    def __init__(self, byte_order: str) -> None:
        self._order = byte_order
        self._room = MAX_FILE_BYTES

    def variables(self, data: memoryview) -> Iterator[tuple[str, np.ndarray]]:
        for kind, body in self._elements(data):
            if kind == _COMPRESSED:
                kind, body = next(self._elements(self._inflated(body)))
            if kind == _MATRIX:
                yield from self._matrix(body, None)

    def _inflated(self, body: memoryview) -> memoryview:
        inflater = zlib.decompressobj()
        data = inflater.decompress(body, self._room + 1)
        self._room -= len(data)
        if self._room < 0:
            raise ValueError(f"it unpacks past the limit of {MAX_FILE_BYTES >> 20} MiB")
        if not inflater.eof:
            raise ValueError("it is cut short")
        return memoryview(data)

    def _elements(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        """Each has a type and a length, and is padded to 8 bytes. One of up to 4 bytes shares its tag."""
        start = 0
        while start < len(data):
            kind, size = struct.unpack_from(f"{self._order}II", data, start)
            if short_size := kind >> 16:
                body = start + _SHORT_TAG_BYTES
                yield kind & 0xFFFF, data[body : body + short_size]
                start += _TAG_BYTES
                continue
            body = start + _TAG_BYTES
            if body + size > len(data):
                raise ValueError("it is cut short")
            yield kind, data[body : body + size]
            padding = 0 if kind == _COMPRESSED else -size % _TAG_BYTES
            start = body + size + padding

    def _numbers(self, element: tuple[int, memoryview]) -> np.ndarray:
        return np.frombuffer(element[1], self._order + _STORED_AS[element[0]])

    def _matrix(self, body: memoryview, name: str | None) -> Iterator[tuple[str, np.ndarray]]:
        if not body:
            return
        parts = self._elements(body)
        flags = int(self._numbers(next(parts))[0])
        array_class = flags & _CLASS_MASK
        if array_class not in (_STRUCT_CLASS, *_NUMERIC_CLASSES):
            return
        shape = [int(size) for size in self._numbers(next(parts))[:_MOST_AXES]]
        own_name = bytes(next(parts)[1]).decode("latin-1")
        name = name or own_name
        if not name:  # MATLAB's own records of any objects.
            return
        if array_class == _STRUCT_CLASS:
            if math.prod(shape) == 1 and name.count(".") < _DEEPEST:
                yield from self._fields(parts, name)
            return
        values = self._numbers(next(parts))
        if flags & _IS_COMPLEX:
            values = values.astype(complex)
            values.imag = self._numbers(next(parts))
        yield name, values.reshape(shape, order="F")

    def _fields(self, parts: Iterator[tuple[int, memoryview]], name: str) -> Iterator[tuple[str, np.ndarray]]:
        width, names = int(self._numbers(next(parts))[0]), bytes(next(parts)[1])
        for start, (_, body) in zip(range(0, len(names), width), parts, strict=False):
            field = names[start : start + width].partition(b"\0")[0].decode("latin-1")
            yield from self._matrix(body, f"{name}.{field}")
