"""A channel from readings of the receiver under known aperture patterns."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from controller.arrays import TINY, Complexes, Floats, Ints
from controller.errors import InputError, listed
from controller.limits import MAX_POWER_ONLY_SLOTS, MAX_READINGS, MAX_SLOTS
from controller.measuring.sounding.held_out import HeldOutErrors, caution, fresh_patterns
from controller.measuring.sounding.phase_retrieval import retrieve

POOR_FIT_DB = -15.0
"""A fit is poor if its error, over the mean power of the readings, is above this."""
LEAST_READING = 1e-100
"""A smaller one counts as zero."""
RANK_TOLERANCE = 1e-10
"""Singular values of the patterns below this share of the largest count as zero."""
_LARGEST_READING = 1e100
_MOST_BELOW_ZERO = 0.1
"""A power meter's zero may read below 0 by this share of the largest reading. Levels in dB are far below."""
_SPARE_READINGS = 5
"""Beyond the unknowns, for checking the fit."""
_MOST_GAINS_ERROR = 0.1
"""The power of the gains' error, over their own, above which an estimate is doubtful."""
_MUCH_OPEN = 10.0
"""A sum of squared apertures. Each open slot delays the guided wave by a few degrees."""
_AMPLE_READINGS = 1.5
"""With this many times the readings that are needed, a poor fit is not blamed on their number."""
_DRIFT_CORRELATION = 0.35
"""Between the errors of neighbouring readings. Above it, a poor fit is blamed on drift."""
_HIGH_NOISE_FLOOR = 0.1
"""Over the mean reading. Above it, a poor fit is blamed on the receiver's noise."""
_PART_OPEN_FROM, _PART_OPEN_TO = 0.05, 0.95
_POOR_FIT = 10 ** (POOR_FIT_DB / 10)


@dataclass(frozen=True)
class Estimate:
    """From power-only readings, the channel is known up to a common phase and a conjugation."""

    channel: Complexes
    background: complex
    """What arrives with every slot shut."""
    residual_db: float | None
    """The error on readings that were not fitted, over their mean power. None if none can be spared."""
    notes: tuple[str, ...] = ()
    """Reasons to doubt the estimate, such as too few readings."""
    noise_floor: float = 0.0
    """A power that every power reading has besides |patterns @ channel + background|²."""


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


def estimate_and_check(
    patterns: ArrayLike, readings: ArrayLike, is_sparse: bool = False
) -> tuple[Estimate, Trust]:
    """With `is_sparse`, the channel is for plans with few slots open, and is judged on these patterns."""
    patterns, readings = _averaged(*_checked(patterns, readings))
    # Columns stay in slot order, since neighbouring slots tend to be about as strong as each other.
    groups = _equal_sets(patterns, axis=1)
    distinct = patterns[:, groups.firsts]
    actuators, rank = len(groups.firsts), np.linalg.matrix_rank(distinct)
    design = np.column_stack([distinct, np.ones(len(patterns))])
    sees_background = np.linalg.matrix_rank(design) > rank  # Or the slots could account for it.
    if not sees_background:
        design[:, -1] = 0

    gains, floor, errors = _fit(design, readings)
    if is_sparse:
        errors = errors._replace(fresh=0.0, caution=_POOR_FIT / _MOST_GAINS_ERROR)
    needed, moving = _fewest_to_check(actuators, np.iscomplexobj(readings)), int(distinct.any(0).sum())
    notes = []
    if doubt := _first_doubt(patterns, errors, actuators=actuators, moving=moving, rank=rank, needed=needed):
        notes.append(doubt)
    if not sees_background:
        notes.append("leakage cannot be told from the slots' gains; add a reading with every slot shut")

    if errors.held_out is not None and errors.held_out > _POOR_FIT:
        trust = Trust.NONE
        cause = _likely_cause(design, gains, floor, readings, len(readings) >= _AMPLE_READINGS * needed)
        notes.append(f"held-out readings fit poorly ({decibels(errors.held_out):.1f} dB); {cause}")
    elif (
        errors.held_out is None
        or rank < moving
        or errors.gains > _MOST_GAINS_ERROR
        or errors.fresh > _POOR_FIT
    ):
        trust = Trust.DOUBTFUL
    else:
        trust = Trust.SOUND
    residual_db = None if errors.held_out is None else decibels(max(errors.held_out, errors.fresh))
    channel = (gains[:-1] / groups.sizes)[groups.labels]
    return Estimate(channel, complex(gains[-1]), residual_db, tuple(notes), float(floor)), trust


def _fit(design: Floats, readings: np.ndarray) -> tuple[Complexes, float, HeldOutErrors]:
    """The gains, background last; the noise floor; and the errors."""
    if np.iscomplexobj(readings):
        gains, errors = _least_squares(design, readings)
        return gains, 0.0, errors
    if design.shape[1] - 1 > MAX_POWER_ONLY_SLOTS:
        raise InputError(
            f"power alone can sound at most {MAX_POWER_ONLY_SLOTS} actuators; use complex readings"
        )
    return retrieve(design, readings)


def _fewest_to_check(actuators: int, has_phase: bool) -> int:
    """How many different patterns it takes to fit each gain and the background, and to check the fit."""
    unknowns = actuators + 1
    if has_phase:
        return min(unknowns + _SPARE_READINGS, 2**actuators)
    return 2 * unknowns + _SPARE_READINGS


def _first_doubt(
    patterns: Floats, errors: HeldOutErrors, *, actuators: int, moving: int, rank: int, needed: int
) -> str | None:
    """The most basic reason, if any, why these patterns do not settle the channel."""
    if len(patterns) < needed:
        on_off_patterns = 2**actuators
        cure = f"use at least {needed}" if needed <= on_off_patterns else "add some with slots part open"
        return f"{len(patterns)} different patterns are too few to fit and check; {cure}"
    unused = np.flatnonzero(~patterns.any(0))
    if len(unused):
        return f"no pattern opens {listed('slot', unused + 1)}, so the gain there is left at 0"
    if rank < moving:
        return f"too few of the patterns are independent ({rank} of {moving}); use random ones"
    worst = max(errors.fresh, errors.gains) * errors.caution
    if worst > _POOR_FIT:
        return (
            "these readings do not settle the channel, "
            f"whose error could be {min(decibels(worst), 0):.0f} dB; take more, with random patterns"
        )
    return None


def decibels(power: float) -> float:
    return float(10 * np.log10(power + 1e-30))


def _likely_cause(
    design: Floats, gains: Complexes, floor: float, readings: np.ndarray, are_ample: bool
) -> str:
    """From what the readings alone can show. They are in the order in which they were taken."""
    opened = (design[:, :-1] ** 2).sum(1)
    if np.iscomplexobj(readings):
        misses = readings - design @ gains
        # Noise is fresh in each reading. What changes slowly makes neighbouring ones miss alike.
        turns = misses * (design @ gains).conj()
        if np.vdot(turns[:-1], turns[1:]).real > _DRIFT_CORRELATION * np.vdot(turns, turns).real:
            return "the readings drift, so let the instrument warm up, and keep people and cables still"
    elif floor > _HIGH_NOISE_FLOOR * readings.mean():
        return "the signal is near the receiver's noise, so average longer or feed more power"
    if np.median(opened) > _MUCH_OPEN:
        return (
            "with this many slots open, they probably load the cable, and more readings would not help; "
            "open at most 4 at a time. If that is not it, average longer"
        )
    if ((design > _PART_OPEN_FROM) & (design < _PART_OPEN_TO)).any():
        return "part-open shutters may not give the stated apertures, so calibrate them; or average longer"
    if not are_ample:
        return "take more, or average longer"
    return "noise is the likely cause, so average longer"


class _EqualSets(NamedTuple):
    firsts: Ints
    """The index of each set's first member."""
    labels: Ints
    """For each row or column, its set."""
    sizes: Ints


def _equal_sets(patterns: Floats, axis: int) -> _EqualSets:
    """Sets of equal rows or columns, in the order in which they first appear."""
    _, first, inverse = np.unique(patterns, axis=axis, return_index=True, return_inverse=True)
    return _EqualSets(*np.unique(first[inverse.ravel()], return_inverse=True, return_counts=True))


def _averaged(patterns: Floats, readings: np.ndarray) -> tuple[Floats, np.ndarray]:
    """Repeats of a pattern lessen its noise, but say nothing new and cannot check one another."""
    firsts, group, repeats = _equal_sets(patterns, axis=0)
    totals = np.zeros(len(firsts), readings.dtype)
    np.add.at(totals, group, readings)
    return patterns[firsts], totals / repeats


def _least_squares(design: Floats, readings: Complexes) -> tuple[Complexes, HeldOutErrors]:
    """The held-out error is the exact one of leaving each reading out in turn."""
    inverse = np.linalg.pinv(design, rcond=RANK_TOLERANCE)
    gains = inverse @ readings
    misses = np.abs(readings - design @ gains) ** 2
    # One less each reading's leverage. It is 0 for a reading that alone settles some gain.
    spare = 1 - np.einsum("ij,ji->i", design, inverse)
    usable = spare > 1e-6
    if not usable.any():
        return gains, HeldOutErrors(None, 0.0, 0.0)
    held_out = None
    if usable.sum() >= min(len(readings) / 2, _SPARE_READINGS):
        held_out = float(np.mean(misses[usable] / spare[usable] ** 2) / np.mean(np.abs(readings) ** 2))
    noise, fresh = misses.sum() / spare.sum(), fresh_patterns(design)
    fresh_error = noise * (1 + np.sum((fresh @ inverse) ** 2) / len(fresh))
    return gains, HeldOutErrors(
        held_out,
        float(fresh_error / (np.mean(np.abs(fresh @ gains) ** 2) + TINY)),
        float(noise * np.sum(inverse[:-1] ** 2) / (np.linalg.norm(gains[:-1]) ** 2 + TINY)),
        caution(2 * round(spare.sum())),
    )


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
    is_finite = np.isfinite(apertures).all(1) & (np.abs(values) < _LARGEST_READING)
    if not is_finite.all():
        raise InputError(f"the pattern or the reading at index {np.flatnonzero(~is_finite)[0]} is not finite")
    if not np.iscomplexobj(values) and values.min() < -_MOST_BELOW_ZERO * values.max():
        raise InputError("real readings must be linear powers, but some are negative; convert them from dB")
    if not (np.abs(values) > LEAST_READING).any() or not apertures.any():
        raise InputError("every reading, or every aperture, is zero; check the receiver and the patterns")
    return apertures, values
