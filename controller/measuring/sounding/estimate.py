"""A channel from readings of the receiver under known aperture patterns."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from controller.arrays import Complexes, Floats, Ints
from controller.errors import InputError, listed
from controller.limits import MAX_POWER_ONLY_SLOTS, MAX_READINGS, MAX_SLOTS
from controller.measuring.replacement import Trust
from controller.measuring.sounding.held_out import POOR_FIT_DB, HeldOutErrors, decibels
from controller.measuring.sounding.least_squares import SPARE_READINGS, LinearFit
from controller.measuring.sounding.phase_retrieval import retrieve

LEAST_READING = 1e-100
"""A smaller one counts as zero."""
_LARGEST_READING = 1e100
_MOST_BELOW_ZERO = 0.1
"""A power meter's zero may read below 0 by this share of the largest reading. Levels in dB are far below."""
_MUCH_OPEN = 10.0
"""A sum of squared apertures. Each open slot delays the guided wave by a few degrees."""
_AMPLE_READINGS = 1.5
"""With this many times the readings that are needed, a poor fit is not blamed on their number."""
_DRIFT_CORRELATION = 0.35
"""Between the errors of neighbouring readings. Above it, a poor fit is blamed on drift."""
_HIGH_NOISE_FLOOR = 0.1
"""Over the mean reading. Above it, a poor fit is blamed on the receiver's noise."""
_PART_OPEN_FROM, _PART_OPEN_TO = 0.05, 0.95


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
    groups = equal_sets(patterns, axis=1)
    distinct = patterns[:, groups.firsts]
    actuators, rank = len(groups.firsts), np.linalg.matrix_rank(distinct)
    design = np.column_stack([distinct, np.ones(len(patterns))])
    sees_background = np.linalg.matrix_rank(design) > rank  # Or the slots could account for it.
    if not sees_background:
        design[:, -1] = 0

    gains, floor, errors = _fit(design, readings)
    if is_sparse:
        errors = errors.for_sparse_plans()
    needed, moving = _fewest_to_check(actuators, np.iscomplexobj(readings)), int(distinct.any(0).sum())
    notes = []
    if doubt := _first_doubt(patterns, errors, actuators=actuators, moving=moving, rank=rank, needed=needed):
        notes.append(doubt)
    if not sees_background:
        notes.append("leakage cannot be told from the slots' gains; add a reading with every slot shut")

    trust = errors.trust
    if rank < moving:
        trust = min(trust, Trust.DOUBTFUL)
    if trust is Trust.FAILED:
        assert errors.held_out is not None
        cause = _likely_cause(design, gains, floor, readings, len(readings) >= _AMPLE_READINGS * needed)
        notes.append(f"held-out readings fit poorly ({decibels(errors.held_out):.1f} dB); {cause}")
    channel = (gains[:-1] / groups.sizes)[groups.labels]
    return Estimate(channel, complex(gains[-1]), errors.residual_db, tuple(notes), float(floor)), trust


def _fit(design: Floats, readings: np.ndarray) -> tuple[Complexes, float, HeldOutErrors]:
    """The gains, background last; the noise floor; and the errors."""
    if np.iscomplexobj(readings):
        solution, errors = LinearFit(design)(readings[:, None])
        return solution[:, 0], 0.0, errors
    if design.shape[1] - 1 > MAX_POWER_ONLY_SLOTS:
        raise InputError(
            f"power alone can sound at most {MAX_POWER_ONLY_SLOTS} actuators; use complex readings"
        )
    return retrieve(design, readings)


def _fewest_to_check(actuators: int, has_phase: bool) -> int:
    """How many different patterns it takes to fit each gain and the background, and to check the fit."""
    unknowns = actuators + 1
    if has_phase:
        return min(unknowns + SPARE_READINGS, 2**actuators)
    return 2 * unknowns + SPARE_READINGS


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
    if errors.worst_likely_db > POOR_FIT_DB:
        return (
            "these readings do not settle the channel, "
            f"whose error could be {min(errors.worst_likely_db, 0):.0f} dB; take more, with random patterns"
        )
    return None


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


class EqualSets(NamedTuple):
    firsts: Ints
    """The index of each set's first member."""
    labels: Ints
    """For each row or column, its set."""
    sizes: Ints


def equal_sets(patterns: Floats, axis: int) -> EqualSets:
    """Sets of equal rows or columns, in the order in which they first appear."""
    _, first, inverse = np.unique(patterns, axis=axis, return_index=True, return_inverse=True)
    return EqualSets(*np.unique(first[inverse.ravel()], return_inverse=True, return_counts=True))


def _averaged(patterns: Floats, readings: np.ndarray) -> tuple[Floats, np.ndarray]:
    """Repeats of a pattern lessen its noise, but say nothing new and cannot check one another."""
    firsts, group, repeats = equal_sets(patterns, axis=0)
    totals = np.zeros(len(firsts), readings.dtype)
    np.add.at(totals, group, readings)
    return patterns[firsts], totals / repeats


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
