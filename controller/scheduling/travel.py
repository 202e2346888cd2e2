"""Gradient ascent on goodput itself: the apertures of every dwell of many tours, as one array.

A guard is set by the longest move, which has no useful gradient, so it is replaced by a soft
maximum that hardens as the steps shrink. Each user's minimum rate carries a price.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from controller.arrays import Floats, Ints
from controller.scheduling.problem import Problem
from controller.scheduling.tours import Tours
from controller.solvers.metrics import fields, over_cases

_KNOTS = 32
_MOMENTUM = 0.6
_MOST_PRICE = 20.0
GLIDE_PRICE = 0.12
"""About this share of the rate is lost while shutters glide."""
_GLIDE_ROOM = 0.95


class Stage(NamedTuple):
    """Each pair goes from its first value to its second over the steps."""

    steps: int
    strides: tuple[float, float]
    """As shares of the largest aperture."""
    sharpnesses: tuple[float, float]
    """Of the soft maximum that stands for the longest move."""
    batches: int = 1
    """Each step takes the next of this many interleaved parts of the cases."""


@dataclass
class Climb:
    """Arrays are tours × dwells × actuators, or tours × dwells."""

    tours: Tours
    apertures: Floats
    prices: Floats
    scores: Floats

    @classmethod
    def start(cls, tours: Tours, apertures: Floats) -> Self:
        return cls(tours, apertures, np.zeros(tours.order.shape), np.zeros(len(apertures)))

    def best(self, count: int) -> "Climb":
        keep = np.argsort(-self.scores, kind="stable")[:count]
        tours = Tours(self.tours.order[keep], self.tours.moves[keep])
        return Climb(tours, self.apertures[keep], self.prices[keep], self.scores[keep])


class Climber:
    """`reachable` marks the users who can make the minimum rate at all. The others earn nothing.

    With `rest_s`, moves are priced as glides, which must leave that much of each dwell still.
    """

    def __init__(self, problem: Problem, reachable: Floats, rest_s: float | None = None) -> None:
        self._problem, self._reachable, self._rest_s = problem, reachable, rest_s
        actuators = problem.actuators
        self._low, self._high = actuators.apertures[:, 0], actuators.apertures[:, -1]
        # For each actuator and evenly spaced aperture: the time from shut, and the phase.
        grid = np.linspace(0, 1, _KNOTS + 1)
        seconds = actuators.at_top_speed_s((actuators.positions - actuators.positions[:, :1]).T).T
        times = np.array([np.interp(grid, *row) for row in zip(actuators.apertures, seconds, strict=True)])
        self._times, self._slopes = times[:, :-1].ravel(), np.diff(times).ravel()
        self._phases = None
        if actuators.amplitudes.imag.any():
            levels = actuators.nearest_levels((grid[:-1, None] + 0.5 / _KNOTS) * np.ones(len(times)))
            self._phases = np.exp(1j * np.angle(actuators.amplitudes[actuators.rows, levels])).T.ravel()
        self._offsets = actuators.rows * _KNOTS
        # Counting the whole ramp overprices the shortest moves. The finalists are priced exactly.
        besides_s = actuators.at_top_speed_s(actuators.backlash) + actuators.ramp_s + actuators.lag_s
        self._overhead_s = actuators.settle_s + float(besides_s.mean())

    def climb(self, climb: Climb, stage: Stage) -> None:
        steps, stride, sharpness, batches = stage
        problem, (order, moves) = self._problem, climb.tours
        sizes, dwell_s, leakage = problem.sizes, problem.dwells_s[order], problem.leakage
        wanted = self._reachable[order]
        parts = [
            (problem.merged[:, first::batches][order], problem.offsets[:, first::batches][order])
            for first in range(batches)
        ]
        block = moves.cumsum(1)
        together = (block[:, :, None] == block[:, None, :]).astype(float)
        earlier, later = np.roll(np.arange(order.shape[1]), 1), np.roll(np.arange(order.shape[1]), -1)
        floor, weights = problem.floor[order], problem.weights[order]
        target = 1.003 * np.log1p(floor)

        x = self._feasible(together @ climb.apertures / together.sum(2, keepdims=True))
        unit = x.max((1, 2), keepdims=True)
        mean, power = np.zeros_like(x), np.zeros((len(x), 1, 1))
        for step, rate, sharp in zip(
            range(steps), np.geomspace(*stride, steps), np.geomspace(*sharpness, steps), strict=True
        ):
            channels, offsets = parts[step % batches]
            along = x * (_KNOTS - 1e-9)
            cell: Ints = along.astype(np.int64)
            along -= cell
            cell += self._offsets
            slope = self._slopes.take(cell)
            at_s = self._times.take(cell) + along * slope
            change_s = at_s - at_s[:, earlier]
            travel_s = np.abs(change_s)
            longest_s = travel_s.max(2)
            lost_s, price = self._cost(self._overhead_s + longest_s, dwell_s, dwell_s[:, earlier])
            share = 1 - moves * lost_s / dwell_s

            phases = 1.0 if self._phases is None else self._phases.take(cell)
            field = fields(channels, phases * x) + offsets
            leaky = leakage + (1 - leakage) * x
            nominal = np.einsum("tda,tda->td", leaky * sizes, leaky) + 1e-300
            norm = problem.at_most(nominal) + problem.stray_norm
            # Half of the norm's gradient.
            weighted = (
                leaky
                * sizes
                * (problem.margin * (1 - leakage) * (1 + problem.length_error / np.sqrt(nominal)))[..., None]
            )
            by_case = (field.real**2 + field.imag**2) / norm[..., None]
            snr = over_cases(by_case)
            capacity = np.log1p(snr)
            earned = share * capacity
            climb.prices = np.clip(climb.prices + 0.5 * (target - earned), 0, _MOST_PRICE)
            worth = wanted * (weights + climb.prices + 2 * np.maximum(target - earned, 0)) + 1e-6

            by_rate = (2 * worth * np.maximum(share, 0.02) / (norm * field.shape[2]))[..., None] / (
                1 + by_case
            )
            pull = ((by_rate * field.conj())[..., None, :] @ channels)[..., 0, :]
            gradient = (phases * pull).real - (by_rate * by_case).sum(2, keepdims=True) * weighted
            blame = np.exp(travel_s * (sharp / (longest_s + 1e-9))[..., None] - sharp)
            blame *= (worth * moves * price * capacity * (_KNOTS / dwell_s) / blame.sum(2))[..., None]
            blame = np.copysign(blame, change_s)
            gradient = together @ (gradient + (blame[:, later] - blame) * slope)
            # At the feed limit, a vector may turn but not shrink.
            inward = np.minimum(np.einsum("tda,tda->td", gradient, x), 0) / norm
            gradient -= (inward * ((x * x) @ sizes < 1.001 * problem.min_norm))[..., None] * weighted

            mean = _MOMENTUM * mean + (1 - _MOMENTUM) * gradient
            power = 0.9 * power + 0.1 * gradient * gradient
            x = self._feasible(
                x + rate * unit * (1 - 0.9 ** (step + 1)) ** 0.5 * mean / (np.sqrt(power) + 1e-9)
            )
        climb.apertures = x
        climb.scores = (
            weights * earned * (snr >= floor) + 0.2 * np.minimum(earned - target, 0) * wanted
        ).sum(1)

    def _cost(self, moving_s: Floats, dwell_s: Floats, earlier_s: Floats) -> tuple[Floats, Floats | float]:
        """The airtime that moves of this length lose, and its slope."""
        if self._rest_s is None:
            return moving_s, 1.0
        over_s = np.maximum(moving_s - _GLIDE_ROOM * ((dwell_s + earlier_s) / 2 - self._rest_s), 0)
        return GLIDE_PRICE * moving_s + over_s, np.where(over_s > 0, GLIDE_PRICE + 1, GLIDE_PRICE)

    def _feasible(self, x: Floats) -> Floats:
        x = np.maximum(x, self._low)
        norm = (x * x) @ self._problem.sizes + 1e-300
        allowed = np.clip(norm, self._problem.min_norm, self._problem.max_norm)
        return np.clip(x * np.sqrt(allowed / norm)[..., None], self._low, self._high)
