"""The goodput of frames as a smooth function of their apertures, and its gradient.

Arrays of apertures are tours × dwells × actuators. A guard is set by the longest move, which has no useful
gradient. So the gradient shares the blame among the long moves, and more strictly as its `sharpness` rises.
"""

from typing import NamedTuple

import numpy as np

from controller.arrays import TINY, Complexes, Floats, Ints
from controller.planning.actuators import Actuators
from controller.planning.gliding import glide_cost
from controller.planning.problem import Problem
from controller.planning.solvers.field_model import FieldModel, LocalModel
from controller.planning.solvers.metrics import over_cases
from controller.planning.tours import Tours

_CELLS = 32
"""Each actuator's curve is taken as straight between this many steps of aperture."""
_LEAST_SHARE = 0.02
"""A dwell that its guard would fill still gets a gradient, so that it can climb out."""


class TravelCurves:
    """From an aperture, each actuator's time from shut at top speed, and its phase."""

    def __init__(self, actuators: Actuators) -> None:
        grid = np.linspace(0, 1, _CELLS + 1)
        from_shut = actuators.positions - actuators.positions[:, :1]
        seconds = actuators.at_top_speed_s(from_shut.T).T
        times = np.array([np.interp(grid, *row) for row in zip(actuators.apertures, seconds, strict=True)])
        self._times, self._rises = times[:, :-1].ravel(), np.diff(times).ravel()
        self._first_cells = actuators.rows * _CELLS
        self._phases = None
        if actuators.amplitudes.imag.any():
            middles = (grid[:-1, None] + 0.5 / _CELLS) * np.ones(len(times))
            amplitudes = actuators.amplitudes[actuators.rows, actuators.nearest_levels(middles)]
            self._phases = np.exp(1j * np.angle(amplitudes)).T.ravel()

    def at(self, apertures: Floats) -> tuple[Floats, Floats, Complexes | float]:
        """The time, its rise over one cell, and the phase as a factor."""
        along = apertures * (_CELLS - 1e-9)
        cells: Ints = along.astype(np.int64)
        along -= cells
        cells += self._first_cells
        rises = self._rises.take(cells)
        phases = 1.0 if self._phases is None else self._phases.take(cells)
        return self._times.take(cells) + along * rises, rises, phases


class _Moves(NamedTuple):
    """Into each dwell."""

    changes_s: Floats
    """Each actuator's travel time, negative if it closes."""
    longest_s: Floats
    rises_s: Floats
    price: Floats | float
    """The airtime that is lost for each further second of the longest move."""


class _Signals(NamedTuple):
    local: LocalModel
    phases: Complexes | float
    snrs: Floats
    """In each case."""


class ObjectiveValue(NamedTuple):
    """For each dwell, with what the gradient needs."""

    snr: Floats
    capacity: Floats
    """In nats."""
    share: Floats
    """Of the dwell, that the move into it leaves."""
    norm: Floats
    """One over its feed gain: under a tracking feed, the most that it may radiate."""
    norm_slope: Floats
    """Half of that's gradient."""
    moves: _Moves
    signals: _Signals

    @property
    def earned(self) -> Floats:
        return self.share * self.capacity


class Objective:
    """With `rest_s`, moves are priced as glides, which must leave that much of each dwell still.

    The cases are dealt into `batches`, of which one value takes one. `model` stands in for the problem's.
    """

    def __init__(
        self,
        problem: Problem,
        curves: TravelCurves,
        tours: Tours,
        rest_s: float | None,
        batches: int = 1,
        model: FieldModel | None = None,
    ) -> None:
        self._problem, self._curves, self._rest_s = problem, curves, rest_s
        order, self._has_move = tours
        self._dwells_s = problem.dwells_s[order]
        self._earlier, self._later = (np.roll(np.arange(order.shape[1]), shift) for shift in (1, -1))
        model = model or problem.model
        self._batches = [
            model.for_cases(slice(first, None, batches)).for_rows(order) for first in range(batches)
        ]
        actuators = problem.actuators
        # Counting the whole ramp overprices the shortest moves. The finalists are priced exactly.
        besides_s = actuators.at_top_speed_s(actuators.backlash) + actuators.ramp_s + actuators.lag_s
        self._overhead_s = actuators.settle_s + float(besides_s.mean())

    def value(self, apertures: Floats, step: int = 0) -> ObjectiveValue:
        times_s, rises_s, phases = self._curves.at(apertures)
        changes_s = times_s - times_s[:, self._earlier]
        longest_s = np.abs(changes_s).max(2)
        lost_s, price = self._airtime_lost(self._overhead_s + longest_s)
        share = 1 - self._has_move * lost_s / self._dwells_s

        local = self._batches[step % len(self._batches)].near(phases * apertures)
        norm, norm_slope = self._radiated(apertures)
        snrs = (local.fields.real**2 + local.fields.imag**2) / norm[..., None]
        snr = over_cases(snrs)
        moves, signals = (
            _Moves(changes_s, longest_s, rises_s, price),
            _Signals(local, phases, snrs),
        )
        return ObjectiveValue(snr, np.log1p(snr), share, norm, norm_slope, moves, signals)

    def gradient(self, value: ObjectiveValue, weights: Floats, sharpness: float) -> Floats:
        """Of the sum over dwells of `weights` times what each has earned."""
        return self._through_rates(value, weights) + self._through_moves(value, weights, sharpness)

    def _through_rates(self, value: ObjectiveValue, weights: Floats) -> Floats:
        local, phases, snrs = value.signals
        by_dwell = 2 * weights * np.maximum(value.share, _LEAST_SHARE) / (value.norm * snrs.shape[2])
        by_case = by_dwell[..., None] / (1 + snrs)
        return local.pull(by_case, phases) - (by_case * snrs).sum(2, keepdims=True) * value.norm_slope

    def _through_moves(self, value: ObjectiveValue, weights: Floats, sharpness: float) -> Floats:
        """An aperture is the end of one move, and the start of the next."""
        changes_s, longest_s, rises_s, price = value.moves
        blame = np.exp(np.abs(changes_s) * (sharpness / (longest_s + 1e-9))[..., None] - sharpness)
        cost = weights * self._has_move * price * value.capacity * (_CELLS / self._dwells_s)
        blame *= (cost / blame.sum(2))[..., None]
        blame = np.copysign(blame, changes_s)
        return (blame[:, self._later] - blame) * rises_s

    def _radiated(self, apertures: Floats) -> tuple[Floats, Floats]:
        problem, leakage = self._problem, self._problem.leakage
        if problem.radio.is_fixed:
            return np.ones(apertures.shape[:-1]), np.zeros_like(apertures)
        leaky = problem.let_out(apertures)
        nominal = np.einsum("tda,tda->td", leaky * problem.sizes, leaky) + TINY
        stretch = problem.margin * (1 - leakage) * (1 + problem.length_error / np.sqrt(nominal))
        return problem.at_most(nominal, with_strays=True), leaky * problem.sizes * stretch[..., None]

    def _airtime_lost(self, moving_s: Floats) -> tuple[Floats, Floats | float]:
        """By moves of this length, and its slope."""
        if self._rest_s is None:
            return moving_s, 1.0
        room_s = (self._dwells_s + self._dwells_s[:, self._earlier]) / 2 - self._rest_s
        return glide_cost.airtime_lost(moving_s, room_s)
