"""A channel from readings of the receiver under known aperture patterns."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike

from controller.arrays import Complexes, Floats, Ints
from controller.errors import InputError, listed
from controller.limits import MAX_POWER_ONLY_SLOTS, MAX_READINGS, MAX_SLOTS
from controller.sounding.retrieval import retrieve

POOR_FIT_DB = -15.0
_SPARE_READINGS = 5
_MOST_DOUBT = 0.3


@dataclass(frozen=True)
class Estimate:
    """From power-only readings, the channel is known up to a common phase and a conjugation."""

    channel: Complexes
    background: complex
    """What arrives with every slot shut."""
    residual_db: float | None
    """The error on held-out readings, relative to their mean power. None if none can be spared."""
    notes: tuple[str, ...] = ()
    """Reasons to doubt the estimate, such as too few readings."""


class Trust(IntEnum):
    """How an estimate fared in its own checks."""

    NONE = 0
    """It fails to predict the readings that were left out of the fit."""
    DOUBTFUL = 1
    """The readings allow other channels too, or are too few to check it."""
    SOUND = 2


def estimate_channel(patterns: ArrayLike, readings: ArrayLike) -> Estimate:
    """Fit one complex gain per slot, and a background term.

    `patterns` is readings × slots, holding apertures at constant feed power. `readings` are complex
    amplitudes or, if their type is real, linear powers. Slots that always move together share their
    sum equally. Bad arguments raise ValueError; too few readings give an estimate with a note.
    """
    return estimate_and_check(patterns, readings)[0]


def estimate_and_check(patterns: ArrayLike, readings: ArrayLike) -> tuple[Estimate, Trust]:
    patterns, readings = _averaged(*_checked(patterns, readings))
    # Columns stay in slot order, since neighbouring slots tend to be about as strong as each other.
    leaders, group, sizes = _alike(patterns, axis=1)
    distinct = patterns[:, leaders]
    rank = np.linalg.matrix_rank(distinct)
    design = np.column_stack([distinct, np.ones(len(patterns))])
    sees_background = np.linalg.matrix_rank(design) > rank  # Or the slots could account for it.
    design[:, -1] *= sees_background

    if np.iscomplexobj(readings):
        needed, doubt = min(len(leaders) + 1 + _SPARE_READINGS, 2 ** len(leaders)), 0.0
        gains, misfit = _least_squares(design, readings)
    elif len(leaders) > MAX_POWER_ONLY_SLOTS:
        raise InputError(
            f"power alone can sound at most {MAX_POWER_ONLY_SLOTS} actuators; use complex readings"
        )
    else:
        needed = 2 * len(leaders) + 2 + _SPARE_READINGS
        gains, misfit, doubt = retrieve(design, readings)

    notes = []
    residual_db = None if misfit is None else float(10 * np.log10(misfit + 1e-30))
    if len(readings) < needed:
        notes.append(
            f"{len(readings)} different patterns are too few to fit and check; use at least {needed}"
        )
    elif len(unused := np.flatnonzero(~patterns.any(0))):
        notes.append(f"no pattern opens {listed('slot', unused + 1)}, so the gain there is left at 0")
    elif rank < len(leaders):
        notes.append(f"too few of the patterns are independent ({rank} of {len(leaders)}); use random ones")
    elif doubt > _MOST_DOUBT:
        notes.append("these powers do not settle the channel; use random patterns, and check the receiver")
    if not sees_background:
        notes.append("leakage cannot be told from the slots' gains; add a reading with every slot shut")
    unsettled = residual_db is None or rank < len(leaders) or doubt > _MOST_DOUBT
    trust = Trust.DOUBTFUL if unsettled else Trust.SOUND
    if residual_db is not None and residual_db > POOR_FIT_DB:
        trust = Trust.NONE
        notes.append(f"held-out readings fit poorly ({residual_db:.1f} dB); take more, or average longer")
    return Estimate((gains[:-1] / sizes)[group], complex(gains[-1]), residual_db, tuple(notes)), trust


def _alike(patterns: Floats, axis: int) -> tuple[Ints, Ints, Ints]:
    """Sets of equal rows or columns, in their own order: each set's first, each one's set, and the sizes."""
    _, first, inverse = np.unique(patterns, axis=axis, return_index=True, return_inverse=True)
    return np.unique(first[inverse.ravel()], return_inverse=True, return_counts=True)


def _averaged(patterns: Floats, readings: np.ndarray) -> tuple[Floats, np.ndarray]:
    """Repeats of a pattern lessen its noise, but say nothing new and cannot check one another."""
    firsts, group, repeats = _alike(patterns, axis=0)
    totals = np.zeros(len(firsts), readings.dtype)
    np.add.at(totals, group, readings)
    return patterns[firsts], totals / repeats


def _least_squares(design: Floats, readings: Complexes) -> tuple[Complexes, float | None]:
    """The fit, and its exact leave-one-out error."""
    inverse = np.linalg.pinv(design, rcond=1e-10)
    gains = inverse @ readings
    spare = 1 - np.einsum("ij,ji->i", design, inverse)
    usable = spare > 1e-6
    if usable.sum() < len(readings) / 2:
        return gains, None
    errors = (readings - design @ gains)[usable] / spare[usable]
    return gains, float(np.mean(np.abs(errors) ** 2) / np.mean(np.abs(readings) ** 2))


def _checked(patterns: ArrayLike, readings: ArrayLike) -> tuple[Floats, np.ndarray]:
    try:
        if np.iscomplexobj(patterns):
            raise TypeError("apertures are real")
        apertures = np.asarray(patterns, dtype=float)
        values = np.asarray(readings, dtype=complex if np.iscomplexobj(readings) else float)
    except (TypeError, ValueError) as error:
        raise InputError(f"patterns and readings must be arrays of numbers: {error}") from None
    if apertures.ndim != 2 or not apertures.size or values.shape != apertures.shape[:1]:
        shapes = f"{apertures.shape} and {values.shape}"
        raise InputError(f"patterns must be readings × slots, with one reading each; the shapes are {shapes}")
    if len(values) > MAX_READINGS or apertures.shape[1] > MAX_SLOTS:
        raise InputError(f"the limit is {MAX_READINGS} readings of {MAX_SLOTS} slots")
    for row in np.flatnonzero(~(np.isfinite(apertures).all(1) & (np.abs(values) < 1e100)))[:1]:
        raise InputError(f"the pattern or the reading at index {row} is not finite")
    # A power meter's zero may read a little below 0; levels in dB are far below it.
    if not np.iscomplexobj(values) and values.min() < -0.1 * values.max():
        raise InputError("real readings must be linear powers, but some are negative; convert them from dB")
    if not (np.abs(values) > 1e-100).any() or not apertures.any():
        raise InputError("every reading, or every aperture, is zero; check the receiver and the patterns")
    return apertures, values
