"""Lets a receiver with no phase measure a curve as if it had.

Magnitudes subtract truly only if the baseline is in phase with what is added to it. A sounding,
which needs no calibration, gives every actuator's phase. One or two others can then be held open
to turn the baseline into line with the one that is swept.
"""

from dataclasses import replace

import numpy as np

from controller.arrays import TINY, Complexes, Floats
from controller.measuring.calibration.fitting import Sweep

_PHASE_DOUBT_RAD = 0.2
"""References are chosen to work even if the sounded phase is out by this much, either way."""
_DISTURBANCE = 0.005
"""The share of a reference that shows as error. It brings gain noise, and the swept slot delays its wave."""
_AMPLITUDES = (0.05, 0.2, 0.5)
"""Where along a curve its bend is judged."""
_LEAST_OF_SOUNDED = 0.85
"""On the emulator, a sound curve's swing is over 0.9 of the sounded gain for 199 slots in 200."""
_LEAST_SOUNDED = 0.04
"""Of the strongest gain. A slot that sounded as more has moved, even if its sweep is lost in the noise."""
_MOST_DIP = 0.1
"""As a share of the swing. A deeper one would also pass for a phase shift of 180°."""


def references(gains: Complexes, row: int) -> list[int]:
    """The rows to hold open while `row` is swept. `gains` has one entry per actuator, then the background."""
    others = np.append(gains[:-1], 0)  # The last stands for "none".
    others[row] = 0
    # Entry (i, j) is for holding both i and j open. On the diagonal, one is held alone.
    is_pair = ~np.eye(len(others), dtype=bool)
    baselines = gains[-1] + others[:, None] + others * is_pair
    held = np.abs(others[:, None]) + np.abs(others) * is_pair
    gain = gains[row] or TINY
    bend = np.max(
        [_bend(baselines * np.exp(1j * turn) / gain) for turn in (-_PHASE_DOUBT_RAD, _PHASE_DOUBT_RAD)],
        axis=0,
    )
    cost = bend + _DISTURBANCE * held / abs(gain)
    pair = {int(index) for index in np.unravel_index(cost.argmin(), cost.shape)}
    return sorted(pair - {row, len(others) - 1})


def _bend(baselines: Complexes) -> Floats:
    """How far out a curve from magnitudes would be, beside these baselines. The slot's own gain is 1."""
    rest = np.abs(baselines)
    swing = np.maximum(np.abs(baselines + 1) - rest, 1e-9)
    errors = [np.abs((np.abs(baselines + each) - rest) / swing - each) for each in _AMPLITUDES]
    return np.max(errors, axis=0) / swing


def with_phase(sweep: Sweep, gains: Complexes, had_references: bool) -> Sweep:
    """Add the sounded phase and background to a sweep taken against references. Phase shift stays unseen."""
    gain = gains[sweep.actuator - 1]
    turn = np.exp(1j * np.angle(gain))
    # A baseline in phase gains the slot's whole amplitude, and rises from the start. Any other gains less.
    falls_short = sweep.full_change.real < _LEAST_OF_SOUNDED * abs(gain)
    dips = sweep.changes.real.min() < -_MOST_DIP * np.abs(sweep.changes).max()
    return replace(
        sweep,
        changes=sweep.changes * turn,
        baseline=complex(gains[-1]),
        has_phase=True,
        seen_to_move=sweep.seen_to_move or bool(abs(gain) > _LEAST_SOUNDED * np.abs(gains).max()),
        had_references=had_references,
        is_out_of_phase=bool(falls_short or dips),
    )
