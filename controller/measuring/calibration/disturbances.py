"""Tells a sweep that was disturbed from one of a bad shutter, as far as one sweep can."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from controller.arrays import TINY
from controller.measuring.calibration.fitting import PLAIN_OVER_NOISE, Sweep, fit_sweep, noise_of

_OVER_USUAL, _LEAST_ERROR = 2.5, 0.025
"""A sweep is suspect if it is this many times as rough as most, and out by this share of its swing."""
_WORST_OVER_RMS = 3.0
_USUAL_ROUGHNESS = 0.02
"""For a sweep with no others to go by."""
_FEWEST_TO_COMPARE = 4
_STEADY_BASELINE, _MOST_BASELINE_SPREAD = 0.1, 0.3
"""A baseline shows the drift if it is this share of a usual swing, and its size repeats to within this."""


class Roughness(NamedTuple):
    error: float
    """About the rms by which the readings miss a rising curve, or the baseline itself, in their own units."""
    swing: float
    falls: bool


def roughness_of(sweep: Sweep) -> Roughness:
    swing = float(np.abs(sweep.changes).max())
    if sweep.stuck_at is not None or swing <= PLAIN_OVER_NOISE * noise_of(sweep):
        return Roughness(0.0, swing, falls=False)
    fit = fit_sweep(sweep)
    worst = max((fit.check_error or 0) * fit.swing, sweep.baseline_size_jump)
    return Roughness(
        max(fit.residual * fit.swing, worst / _WORST_OVER_RMS), swing, fit.reach < 1 or not fit.monotone
    )


def suspects_among(sweeps: Sequence[Sweep], roughness: Sequence[Roughness]) -> list[int]:
    """Gives their indexes. Noise grows with the whole reading, so each is judged against its own level."""
    levels = np.array([each.level + TINY for each in sweeps])
    errors, swings, falls = (np.array(column) for column in zip(*roughness, strict=True))
    usual = np.median(errors / levels) if len(sweeps) >= _FEWEST_TO_COMPARE else _USUAL_ROUGHNESS
    # A faint slot is no rougher for being near the receiver's own noise.
    floor = np.median(errors) if len(sweeps) >= _FEWEST_TO_COMPARE else 0.0
    is_rough = (errors > _OVER_USUAL * np.maximum(usual * levels, floor / 2)) & (
        errors > _LEAST_ERROR * swings
    )
    return np.flatnonzero(is_rough | falls).tolist()


def has_a_steady_baseline(sweeps: Sequence[Sweep]) -> bool:
    """As a direct path gives. Mere leakage is too faint to take a phase from."""
    baselines = np.array([abs(each.baseline) for each in sweeps])
    jumps = np.array([each.baseline_size_jump for each in sweeps])
    is_strong = np.median(baselines) > _STEADY_BASELINE * np.median(
        [np.abs(each.changes).max() for each in sweeps]
    )
    return bool(is_strong and np.median(jumps) < _MOST_BASELINE_SPREAD * np.median(baselines))
