"""Array types, and a few small things that all of the maths uses."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

TINY = 1e-300
"""Added to a divisor, or under a logarithm, so that zero gives a finite result. It changes no real value."""


def phasors(sizes: Floats, radians: Floats) -> Complexes:
    return np.asarray(sizes * np.exp(1j * radians), dtype=np.complex128)


def rms(values: Floats | Complexes) -> float:
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))


def resampled(rows: Complexes, count: int) -> Complexes:
    """That many rows, with each of these repeated about equally often, in order."""
    return rows[((np.arange(count) + 0.5) * len(rows) / count).astype(int)]


def rms_by_row(values: Complexes) -> Floats:
    return np.sqrt(np.mean(np.abs(values) ** 2, axis=1))
