"""A receiver's drift in gain and phase, from the readings of a reference pattern that is returned to."""

import numpy as np

from controller.arrays import TINY, Complexes, Floats, Ints, rms_by_row

_CLEARLY = 2.0
"""A drift is taken out only as far as it exceeds this many times its own error."""
_FEWEST_TO_FOLLOW = 5
"""With fewer references, drift is taken to be steady."""
_LEAST_WANDER = 0.03
_DISTURBED = 0.15
"""In nepers. A reference that is this far from the others in size was read while someone passed."""


def changes_of(references: Complexes) -> Complexes:
    """For each, the logarithm of its ratio to the first. `references` is readings × cases, as amplitudes."""
    sizes = rms_by_row(references) + TINY
    return np.log(sizes / sizes[0]) + 1j * np.angle(references @ references[0].conj())


def drift_at(times: Ints, reference_times: Ints, references: Complexes, noise: float) -> Complexes:
    """The factor by which the receiver has multiplied readings at those times, which count readings."""
    changes = changes_of(references)
    is_calm = np.abs(changes.real - np.median(changes.real)) < max(_DISTURBED, 4 * noise)
    if is_calm.sum() < 2:
        return np.ones(len(times), complex)
    when, changes = reference_times[is_calm], changes[is_calm]
    gain, phase = (
        _smoothed(times, when, each, noise) for each in (changes.real, _unwrapped(when, changes.imag))
    )
    # Gains are as they were on average. Phases need only agree with one another.
    return np.exp(gain - gain.mean() + 1j * (phase - phase[0]))


def _unwrapped(times: Ints, phases: Floats) -> Floats:
    """The close references give the rate, and so the whole turns between those that are far apart."""
    steps, gaps = np.angle(np.exp(1j * np.diff(phases))), np.diff(times)
    is_close = (gaps < gaps.max() / 2) & (gaps > 1)
    rate = steps[is_close].sum() / gaps[is_close].sum() if is_close.any() else 0.0
    steps += 2 * np.pi * np.round((rate * gaps - steps) / (2 * np.pi))
    return np.append(0, steps.cumsum())


def _smoothed(times: Ints, when: Ints, values: Floats, noise: float) -> Floats:
    """A straight line, and the wander about it if that stands clear of the noise."""
    centred = when - when.mean()
    slope = centred @ values / (centred @ centred)
    wander = values - values.mean() - slope * centred
    if len(when) >= _FEWEST_TO_FOLLOW and wander.std() > max(_CLEARLY * noise, _LEAST_WANDER):
        return slope * (times - when.mean()) + np.interp(times, when, wander)
    slope_error = noise / np.linalg.norm(centred)
    slope *= max(1 - (_CLEARLY * slope_error) ** 2 / (slope**2 + TINY), 0)
    return slope * (times - when.mean())
