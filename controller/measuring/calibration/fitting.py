"""One actuator's curve, phase shift and backlash, from its sweep."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from controller.arrays import Bools, Complexes, Floats
from controller.measuring.calibration.monotone import FEWEST_FOR_A_SHAPE, GRID, fit_rising

LEAST_SWING_OVER_NOISE = 12.0
"""A sweep whose readings change by less than this many times their noise is too weak to fit."""
PLAIN_OVER_NOISE = 6
"""A change of more than this many times the noise is taken to be real."""
_LEAST_FALL = 0.08
"""As a share of the swing. A smaller dip does not make a curve non-monotone."""
_MOST_PLAY = 0.3
"""The largest backlash that is fitted, as a share of the travel."""
_PLAY_TOLERANCE = 3e-4
_MOST_PLAY_ROUNDS = 6
_LEAST_RISE = 1e-9
_RAYLEIGH_MEDIAN, _HALF_NORMAL_MEDIAN = 1.177, 0.674
"""The median size of complex and of real noise, if each component has an rms of 1."""
_STEADY_DIP = 0.02
"""Readings rise steadily if no step falls by more than this share of the largest."""
_STEADY_SWING_OVER_NOISE = 20
"""The least that is assumed of readings that rise steadily."""
_LEAST_SIZE_FOR_PHASE = 0.1
"""Readings below this share of the largest are left out of the fit of the phase."""
_PHASE_TERMS = 3
"""The phase is at most a quadratic in the amplitude."""
_SIZES_PER_PHASE_TERM = 3


@dataclass(frozen=True)
class Sweep:
    """The readings of one actuator while all the others are shut."""

    actuator: int
    shut: float
    open: float
    positions: Floats
    directions: Floats
    """1 where the shaft arrived opening, -1 closing, and 0 if that is not known."""
    changes: Complexes
    """Each reading less the baseline. Without phase, the difference of their magnitudes."""
    baseline: complex
    """The reading at the shut position."""
    has_phase: bool
    held_out: Bools
    """Readings that only check the fit."""
    stuck_at: float | None = None
    seen_to_move: bool = False
    baseline_jump: float = 0.0
    """The largest step from one visit to the baseline to the next."""
    baseline_size_jump: float = 0.0
    """The same of its size alone, which a drift of phase does not change."""
    level: float = 0.0
    """The rms of the readings themselves."""
    probe_is_in_doubt: bool = False
    backwards: bool = False
    """Whether `shut` is the end that the config calls open."""
    had_references: bool = False
    """Whether other shutters were held open, to bring a baseline with no phase into line."""
    is_out_of_phase: bool = False
    """Whether the readings show that such a baseline was not in line, which bends the curve."""

    @property
    def shares(self) -> Floats:
        """The positions as shares of the way from shut to open."""
        return ((self.positions - self.shut) / (self.open - self.shut)).round(9)

    @property
    def full_change(self) -> complex:
        return complex(self.changes[self.shares == self.shares.max()].mean())

    def turned_round(self) -> "Sweep":
        """The same readings, with the ends taken the other way."""
        full = self.full_change
        turned = replace(self, shut=self.open, open=self.shut, directions=-self.directions)
        return replace(
            turned, backwards=not self.backwards, changes=self.changes - full, baseline=self.baseline + full
        )


class CurveFit(NamedTuple):
    """Curves are on GRID, from shut to `reach`, a share of the travel. Errors are shares of `swing`."""

    amplitudes: Floats
    phases_deg: Floats
    reach: float
    monotone: bool
    swing: float
    backlash: float | None
    residual: float
    check_error: float | None


def noise_of(sweep: Sweep) -> float:
    """The rms noise of one component of a reading, from third differences, which a smooth curve lacks."""
    roughness: list[float] = []
    rises_steadily = True
    for direction in np.unique(sweep.directions):
        chosen = (sweep.directions == direction) & ~sweep.held_out
        shares, first = np.unique(sweep.shares[chosen], return_index=True)
        changes = sweep.changes[chosen][first]
        sizes = np.abs(changes) if sweep.has_phase else changes.real
        if np.diff(sizes).min(initial=0) < -_STEADY_DIP * np.abs(changes).max(initial=0):
            rises_steadily = False
        roughness += _third_differences(shares, changes)
    if not roughness:
        return 0.0
    noise = float(np.median(roughness)) / (_RAYLEIGH_MEDIAN if sweep.has_phase else _HALF_NORMAL_MEDIAN)
    if rises_steadily:  # A few points on a steep curve look rough, but noise would not rise at every step.
        return min(noise, float(np.abs(sweep.changes).max()) / _STEADY_SWING_OVER_NOISE)
    return noise


def _third_differences(x: Floats, y: Complexes) -> list[float]:
    """The size of the divided difference of each four points in a row, scaled so that noise keeps its rms."""
    if len(x) < 4:
        return []
    spans, values = sliding_window_view(x, 4), sliding_window_view(y, 4)
    weights = 1 / (spans[:, :, None] - spans[:, None, :] + np.eye(4)).prod(2)
    return (np.abs((weights * values).sum(1)) / np.linalg.norm(weights, axis=1)).tolist()


def fit_sweep(sweep: Sweep) -> CurveFit:
    sizes = np.abs(sweep.changes) if sweep.has_phase else sweep.changes.real
    scale = float(np.abs(sizes[~sweep.held_out]).max()) or 1.0
    reach, is_monotone = _rising_part(sweep, sizes / scale, noise_of(sweep) / scale)
    within = sweep.shares <= reach
    x, changes = sweep.shares[within] / reach, sweep.changes[within] / scale
    directions, fitted = sweep.directions[within], ~sweep.held_out[within]

    # Project each reading on the smooth phase: its magnitude alone would turn noise into a bias near shut.
    phase = np.zeros(_PHASE_TERMS)
    if sweep.has_phase and changes[fitted].any():
        phase = _phase_against_size(changes[fitted])
    y = (changes * np.exp(-1j * np.polyval(phase, np.abs(changes)))).real

    shows_backlash = set(directions[fitted]) >= {1, -1} and len(np.unique(x)) >= FEWEST_FOR_A_SHAPE
    rounds = _MOST_PLAY_ROUNDS if shows_backlash else 1
    curve, play, errors = _fit_curve_and_play(x, y, directions, fitted, rounds)

    # No blade gets within half the play of either end, so the curve is held flat there.
    curve = np.interp(np.clip(GRID, play / 2, 1 - play / 2), GRID, curve)
    rise = float(curve[-1] - curve[0])
    errors = np.abs(errors) / max(rise, _LEAST_RISE)
    return CurveFit(
        amplitudes=(curve - curve[0]) / rise if rise > _LEAST_RISE else GRID,
        phases_deg=np.degrees(np.polyval(phase, curve) - np.polyval(phase, curve[-1])),
        reach=reach,
        monotone=is_monotone,
        swing=rise * scale,
        backlash=play * reach * abs(sweep.open - sweep.shut) if shows_backlash else None,
        residual=float(np.sqrt(np.mean(errors[fitted] ** 2))),
        check_error=None if fitted.all() else float(errors[~fitted].max()),
    )


def _fit_curve_and_play(
    x: Floats, y: Floats, directions: Floats, fitted: Bools, rounds: int
) -> tuple[Floats, float, Floats]:
    """The curve, the backlash as a share of the travel, and each reading's error.

    Each round fits the curve, and then takes one Gauss-Newton step in the backlash.
    """
    play = 0.0
    for round_number in range(1, rounds + 1):
        blades = _blade_positions(x, directions, play)
        curve = fit_rising(blades[fitted], y[fitted])
        errors = y - np.interp(blades, GRID, curve)
        slopes = _slopes_against_play(curve, blades, directions)[fitted]
        better = float(np.clip(play + slopes @ errors[fitted] / (slopes @ slopes + 1e-12), 0, _MOST_PLAY))
        if abs(better - play) < _PLAY_TOLERANCE or round_number == rounds:
            break
        play = better
    return curve, play, errors


def _blade_positions(shafts: Floats, directions: Floats, play: float) -> Floats:
    """A blade trails its shaft by half of the play."""
    return np.clip(shafts - directions * play / 2, play / 2, 1 - play / 2)


def _slopes_against_play(curve: Floats, blades: Floats, directions: Floats) -> Floats:
    """The derivative of each predicted reading with respect to the play."""
    return -(directions * np.interp(blades, GRID, np.gradient(curve, GRID)) / 2)


def _rising_part(sweep: Sweep, sizes: Floats, noise: float) -> tuple[float, bool]:
    """The share of the travel that lies before the peak, and whether the readings never fall."""
    fitted, shares = ~sweep.held_out, sweep.shares
    reach, is_monotone = np.inf, True
    for direction in np.unique(sweep.directions[fitted]):  # Backlash sets the two directions apart.
        chosen = fitted & (sweep.directions == direction)
        peak, never_falls = _peak(shares[chosen], sizes[chosen], noise)
        reach = min(reach, peak)
        is_monotone = is_monotone and never_falls
    first_step = float(np.unique(shares[fitted])[1])
    return max(reach, first_step), is_monotone


def _peak(x: Floats, size: Floats, noise: float) -> tuple[float, bool]:
    """Where the highest point is, or 1 if there is no fall after it; and whether there is none at all."""
    order = np.argsort(x, kind="stable")
    x, size = x[order], size[order]
    falls = np.maximum.accumulate(size) - size > max(_LEAST_FALL, PLAIN_OVER_NOISE * noise)
    top = size.argmax()
    peak = float(x[top]) if falls[top:].any() else 1.0
    return peak, not falls.any()


def _phase_against_size(changes: Complexes) -> Floats:
    """Polynomial coefficients, weighted towards the large readings, where phase is well measured."""
    size = np.abs(changes)
    reference = np.angle(changes[size.argmax()])
    clear = np.flatnonzero(size > _LEAST_SIZE_FOR_PHASE * size.max())
    clear = clear[np.argsort(-size[clear])]
    angles = np.unwrap(np.angle(changes[clear] * np.exp(-1j * reference))) + reference
    terms = min(1 + len(np.unique(size[clear].round(2))) // _SIZES_PER_PHASE_TERM, _PHASE_TERMS)
    design = np.vander(size[clear], terms) * size[clear, None]
    return np.pad(np.linalg.lstsq(design, angles * size[clear])[0], (_PHASE_TERMS - terms, 0))
