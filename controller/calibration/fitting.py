"""One actuator's curve, phase shift and backlash, from its sweep."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from controller.arrays import Bools, Complexes, Floats
from controller.calibration.monotone import GRID, fit_rising

LEAST_SWING_OVER_NOISE = 12.0
_LEAST_FALL = 0.08
_MOST_PLAY = 0.3
_MOST_ROUNDS = 6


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
    backwards: bool = False
    """Whether `shut` is the end that the config calls open."""
    had_references: bool = False
    """Whether other shutters were held open, to bring a baseline with no phase into line."""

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


class Fit(NamedTuple):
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
    strays, steady = [], True
    for direction in np.unique(sweep.directions):
        chosen = (sweep.directions == direction) & ~sweep.held_out
        x, first = np.unique(sweep.shares[chosen], return_index=True)
        y = sweep.changes[chosen][first]
        size = np.abs(y) if sweep.has_phase else y.real
        steady &= bool(np.diff(size).min(initial=0) >= -0.02 * np.abs(y).max(initial=0))
        if len(x) >= 4:
            spans, values = sliding_window_view(x, 4), sliding_window_view(y, 4)
            weights = 1 / (spans[:, :, None] - spans[:, None, :] + np.eye(4)).prod(2)
            strays += (np.abs((weights * values).sum(1)) / np.linalg.norm(weights, axis=1)).tolist()
    # The medians of a Rayleigh variable and of |N(0, 1)|.
    noise = float(np.median(strays)) / (1.177 if sweep.has_phase else 0.674) if strays else 0.0
    # A few points on a steep curve look rough, but noise would not rise at every step.
    return min(noise, float(np.abs(sweep.changes).max()) / 20) if steady else noise


def fit_sweep(sweep: Sweep) -> Fit:
    fitted, x = ~sweep.held_out, sweep.shares
    size = np.abs(sweep.changes) if sweep.has_phase else sweep.changes.real
    scale = float(np.abs(size[fitted]).max()) or 1.0
    # Backlash sets the two directions apart, so each is judged on its own.
    ways = [fitted & (sweep.directions == way) for way in np.unique(sweep.directions[fitted])]
    peaks = [_peak(x[way], size[way] / scale, noise_of(sweep) / scale) for way in ways]
    reach = max(min(peak for peak, _ in peaks), float(np.unique(x[fitted])[1]))
    within = x <= reach
    x, changes = x[within] / reach, sweep.changes[within] / scale
    directions, fitted = sweep.directions[within], fitted[within]

    # Project each reading on the smooth phase: its magnitude alone would turn noise into a bias near shut.
    phase = _phase_against_size(changes[fitted]) if sweep.has_phase and changes[fitted].any() else np.zeros(3)
    y = (changes * np.exp(-1j * np.polyval(phase, np.abs(changes)))).real

    play, both_ways = 0.0, bool(set(directions[fitted]) >= {1, -1}) and len(np.unique(x)) >= 5
    for round_number in range(1, _MOST_ROUNDS + 1):
        blades = np.clip(x - directions * play / 2, play / 2, 1 - play / 2)
        curve = fit_rising(blades[fitted], y[fitted])
        errors = y - np.interp(blades, GRID, curve)
        lever = -(directions * np.interp(blades, GRID, np.gradient(curve, GRID)) / 2)[fitted]
        better = float(np.clip(play + lever @ errors[fitted] / (lever @ lever + 1e-12), 0, _MOST_PLAY))
        if not both_ways or abs(better - play) < 3e-4 or round_number == _MOST_ROUNDS:
            break
        play = better

    # No blade gets within half the play of either end, so the curve is held flat there.
    curve = np.interp(np.clip(GRID, play / 2, 1 - play / 2), GRID, curve)
    rise = float(curve[-1] - curve[0])
    amplitudes = (curve - curve[0]) / rise if rise > 1e-9 else GRID
    phases = np.polyval(phase, curve) - np.polyval(phase, curve[-1])
    errors = np.abs(errors) / max(rise, 1e-9)
    return Fit(
        amplitudes,
        np.degrees(phases),
        reach,
        all(steady for _, steady in peaks),
        rise * scale,
        play * reach * abs(sweep.open - sweep.shut) if both_ways else None,
        float(np.sqrt(np.mean(errors[fitted] ** 2))),
        None if fitted.all() else float(errors[~fitted].max()),
    )


def _peak(x: Floats, size: Floats, noise: float) -> tuple[float, bool]:
    """Where the highest point is, or 1 if there is no fall after it; and whether there is none at all."""
    order = np.argsort(x, kind="stable")
    x, size = x[order], size[order]
    falls, top = np.maximum.accumulate(size) - size > max(_LEAST_FALL, 6 * noise), size.argmax()
    return float(x[top]) if falls[top:].any() else 1.0, not falls.any()


def _phase_against_size(changes: Complexes) -> Floats:
    """Polynomial coefficients, weighted towards the large readings, where phase is well measured."""
    size = np.abs(changes)
    reference = np.angle(changes[size.argmax()])
    clear = np.flatnonzero(size > 0.1 * size.max())
    clear = clear[np.argsort(-size[clear])]
    angles = np.unwrap(np.angle(changes[clear] * np.exp(-1j * reference))) + reference
    terms = min(1 + len(np.unique(size[clear].round(2))) // 3, 3)
    design = np.vander(size[clear], terms) * size[clear, None]
    return np.pad(np.linalg.lstsq(design, angles * size[clear])[0], (3 - terms, 0))
