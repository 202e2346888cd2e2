"""One user's channel from a live sounding, whose patterns have few slots open."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from controller.arrays import TINY, Bools, Complexes, Floats
from controller.channels import UserChannel
from controller.errors import InputError
from controller.files.readings import PatternReadings
from controller.measuring.sounding.estimate import (
    LEAST_READING,
    POOR_FIT_DB,
    RANK_TOLERANCE,
    Trust,
    decibels,
    estimate_and_check,
)

_LEAST_SWING_DB = 10.0
"""What opening slots adds to a reading must be this far above its error."""
_FEW_CHECKS_DB = 3.0
"""A few checks, on strong slots, may understate the error by this much."""
_ONE_CAUSE = 0.25
"""A cause is named if it accounts for this share of the error."""


@dataclass(frozen=True)
class SoundingResult:
    channel: UserChannel
    residual_db: float | None
    """The error on readings that were left out of the fit, over their power."""
    trust: Trust
    notes: tuple[str, ...]
    readings: PatternReadings
    """Those that were fitted, at the carrier."""
    taken: int
    """How many were taken in all."""
    planned_vector_db: float | None = None
    """What the user's own planned vector measured, over what the channel predicts."""

    @classmethod
    def from_table(cls, patterns: Floats, values: np.ndarray, is_sparse: bool = False) -> "SoundingResult":
        estimate, trust = estimate_and_check(patterns, values, is_sparse)
        channel = UserChannel.of(estimate.channel, estimate.background)
        return cls(channel, estimate.residual_db, trust, estimate.notes, (patterns, values), len(values))

    def noting(self, note: str, trust: Trust = Trust.SOUND) -> "SoundingResult":
        return replace(self, notes=(*self.notes, note), trust=min(self.trust, trust))

    def predicted(self, amplitudes: Complexes) -> Complexes:
        """Readings × cases, from readings × slots."""
        return amplitudes @ self.channel.gains.T + self.channel.background


class Repeats(NamedTuple):
    """Three readings under one pattern: an early one, and two in a row at the end."""

    early: Complexes
    late: Complexes
    again: Complexes


class LinearFit:
    """Least squares for any number of users and cases, all read under the same patterns.

    Slots that always move together share their sum equally, and one that never moves is left at 0.
    """

    def __init__(self, patterns: Floats, is_check: Bools) -> None:
        self._patterns, self._is_check = patterns, is_check
        self._moves = np.ptp(patterns, axis=0) > 0
        self._design = np.column_stack([patterns[:, self._moves], np.ones(len(patterns))])
        self._inverse = np.linalg.pinv(self._design, rcond=RANK_TOLERANCE)
        self._inverse_without_checks = np.linalg.pinv(self._design[~is_check], rcond=RANK_TOLERANCE)

    def __call__(self, values: Complexes) -> SoundingResult:
        """`values` is readings × cases."""
        if not (np.abs(values) > LEAST_READING).any():
            raise InputError("every reading is zero; check the receiver")
        solution = self._inverse @ values
        gains = np.zeros((values.shape[1], len(self._moves)), complex)
        gains[:, self._moves] = solution[:-1].T
        readings = (self._patterns, values[:, values.shape[1] // 2])
        sounded = SoundingResult(
            UserChannel(gains, solution[-1]), None, Trust.SOUND, (), readings, len(values)
        )
        if not self._is_check.any():
            return sounded.noting(
                "no reading was left to check the fit; raise sounding.readings", Trust.DOUBTFUL
            )
        return self._judged(sounded, values)

    def _judged(self, sounded: SoundingResult, values: Complexes) -> SoundingResult:
        """Fit again without the checks, and see how well that predicts them."""
        checks = self._design[self._is_check]
        solution = self._inverse_without_checks @ values[~self._is_check]
        gains, background = solution[:-1], solution[-1]
        error = np.mean(np.abs(checks @ solution - values[self._is_check]) ** 2)
        # Two slots may happen to cancel, so go by their powers and not by that of their sum.
        swing = np.mean(checks[:, :-1] ** 2 @ np.abs(gains) ** 2)
        residual_db = decibels(error / (swing + np.mean(np.abs(background) ** 2) + TINY))
        sounded = replace(sounded, residual_db=residual_db)
        if residual_db > POOR_FIT_DB:
            return replace(sounded, trust=Trust.NONE)
        error_db = decibels(error / (swing + TINY))
        if error_db > -_LEAST_SWING_DB:
            cure = "check that the shutters move, and what else reaches the receiver"
            return sounded.noting(f"opening slots hardly changes the reading; {cure}", Trust.DOUBTFUL)
        if error_db > POOR_FIT_DB - _FEW_CHECKS_DB:
            return sounded.noting(
                f"the gains could be out by {error_db:.0f} dB; raise sounding.readings, or average longer"
            )
        return sounded


def why_poor(residual_db: float, repeats: Repeats) -> str:
    """A reading repeated at once shows noise, and one repeated later shows drift. The rest is the cable."""
    level = np.mean(np.abs(repeats) ** 2) + TINY
    enough = _ONE_CAUSE * min(10 ** (residual_db / 10), 1) * level
    noise = np.mean(np.abs(repeats.again - repeats.late) ** 2)
    drift = np.mean(np.abs(repeats.late - repeats.early) ** 2)
    if drift > max(enough, noise / _ONE_CAUSE**2):
        cause = (
            "the same pattern read differently later on, so the user, a cable or the instrument has drifted"
        )
    elif max(noise, drift) > enough * _ONE_CAUSE:
        cause = "the same pattern does not read the same twice, so average longer or feed more power"
    else:
        cause = "the readings repeat, so the slots affect one another; check the spacing and the blades"
    return f"held-out readings fit poorly ({residual_db:.1f} dB): {cause}"


def better_conjugate(sounded: SoundingResult, amplitudes: Complexes, powers: Floats) -> SoundingResult:
    """Power cannot tell a channel from its conjugate, but part-open shutters that shift the phase can."""
    mirrored = replace(sounded, channel=UserChannel(*(part.conj() for part in sounded.channel)))

    def misfit(candidate: SoundingResult) -> float:
        return float(
            np.sum((np.abs(candidate.predicted(amplitudes)[:, 0]) - np.sqrt(np.maximum(powers, 0))) ** 2)
        )

    return min(sounded, mirrored, key=misfit)
