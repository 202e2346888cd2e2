"""What a few patterns, each read several times over, show of a receiver.

After all shut, the patterns are: some slots open, all shut, other slots open, and all shut again.
Readings are amplitudes, as patterns × repeats × cases, and `WAITS_S` come between the repeats.
"""

from typing import NamedTuple

import numpy as np

from controller.arrays import TINY, Complexes, Floats, rms

WAITS_S = (0.0, 0.15, 0.5, 1.5, 0.0, 0.0)
_SETTLED = 3
"""The last repeats, which come after every wait."""
_OPEN, _SHUT = [0, 2], [1, 3]
_LEAST_NOISE = 0.004
_CLEARLY = 4.0
"""Times the noise."""
_UNSTEADY_RAD = 0.25
"""From one reading to the next. A drift as fast as this cannot be followed."""
_PHASE_OVER_SIZE = 2.5
"""Noise changes the phase and the size alike, and an oscillator only the phase."""
_ALIKE = 0.05
_STILL_STALE = 0.15
"""A reading has settled once it has come to within this share of its step."""


class Examination(NamedTuple):
    noises: Floats
    """Of one reading of each open pattern, over its size."""
    has_steady_phase: bool
    stale_readings: int
    """How many after a move belong, wholly or in part, to the pattern before it."""
    is_a_move_behind: bool
    """Whether no wait brings the reading of the pattern that is held."""

    @property
    def noise(self) -> float:
        return float(self.noises.min())


def examined(readings: Complexes, has_phase: bool) -> Examination:
    has_steady_phase = not has_phase or _is_phase_steady(readings[:, -_SETTLED:])
    if not has_steady_phase:
        readings = np.abs(readings) + 0j
    settled = readings[:, -_SETTLED:]
    # A drift of phase is no noise, and turns every reading alike.
    spreads = np.array([rms(np.diff(np.abs(each), axis=0)) for each in settled])
    sizes = np.array([rms(each) for each in settled])
    noises = np.maximum(spreads / (sizes + TINY), _LEAST_NOISE)
    errors = np.maximum(np.median(noises) * sizes, spreads)
    finals = settled.mean(1)
    return Examination(
        noises[_OPEN],
        has_steady_phase,
        _stale_readings(readings, finals, errors),
        _is_a_move_behind(finals, errors),
    )


def _is_phase_steady(settled: Complexes) -> bool:
    """It goes by the two strongest patterns, since a faint one's phase is mostly noise."""
    strong = settled[np.argsort([-rms(each) for each in settled])[:2]]
    steps = (strong[:, 1:] * strong[:, :-1].conj()).sum(-1) / ((np.abs(strong[:, :-1]) ** 2).sum(-1) + TINY)
    turn, size = np.abs(np.angle(steps)), rms(np.diff(np.abs(strong), axis=1)) / (rms(strong) + TINY)
    return bool(np.sort(turn, axis=None)[-2] < max(_UNSTEADY_RAD, _PHASE_OVER_SIZE * size))


def _stale_readings(readings: Complexes, finals: Complexes, errors: Floats) -> int:
    """Both openings must agree, or both closings, since someone may have walked past during one.

    A blade may cover its slot long before it stops, and then only an opening shows a short delay.
    """
    counts: list[list[int]] = [[], []]
    for pattern in range(len(readings)):
        step = _apart(finals[pattern], finals[pattern - 1])  # The last is all shut, as before the first.
        if step > 2 * _CLEARLY * max(errors[pattern], errors[pattern - 1]):
            limit = max(_STILL_STALE * step, _CLEARLY * errors[pattern])
            is_stale = [_apart(each, finals[pattern]) > limit for each in readings[pattern, :-_SETTLED]]
            counts[pattern in _OPEN].append([*is_stale, False].index(False))
    return max(min(each, default=0) for each in counts)


def _is_a_move_behind(finals: Complexes, errors: Floats) -> bool:
    """Then the two open patterns read alike, as all shut should, and the two shut ones do not."""
    shut_apart, open_apart = _apart(*finals[_SHUT]), _apart(*finals[_OPEN])
    if open_apart > _CLEARLY * errors[_OPEN].max() + _ALIKE * shut_apart:
        return False
    shut_is_louder = min(map(rms, finals[_SHUT])) > _CLEARLY * rms(finals[_OPEN])
    return shut_is_louder or bool(shut_apart > _CLEARLY * max(errors[_SHUT].max(), open_apart))


def _apart(one: Complexes, other: Complexes) -> float:
    """How far two readings differ, once a turn that drift could have made is allowed for."""
    turn = np.clip(np.angle(np.vdot(one, other)), -2 * _UNSTEADY_RAD, 2 * _UNSTEADY_RAD)
    return rms(one * np.exp(1j * turn) - other)
