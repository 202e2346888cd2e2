"""Gradient ascent on goodput itself: the apertures of every dwell of many tours, as one array.

Each user's minimum rate carries a price, which rises for as long as the user is under it.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from controller.arrays import TINY, Floats
from controller.planning import rounding
from controller.planning.objective import Objective, ObjectiveValue, TravelCurves
from controller.planning.problem import Problem
from controller.planning.tours import Tours

_MOMENTUM, _POWER_MEMORY = 0.6, 0.9
"""Adam's two. They are short, since a climb has only a few dozen steps."""
_PRICE_STEP, _MOST_PRICE = 0.5, 20.0
_STIFFNESS = 2.0
"""How hard a shortfall pulls at once, before its price has risen."""
_LEAST_WEIGHT = 1e-6
"""A user who cannot be served still steers a vector that nobody else wants."""
_SHORTFALL_PENALTY = 0.2
"""In ranking tours, for each nat by which a guard takes a user under their minimum."""
_AT_THE_LIMIT = 1.001
_THINNED_CASES = 7


class AscentStage(NamedTuple):
    """Each pair goes from its first value to its second over the steps."""

    steps: int
    strides: tuple[float, float]
    """As shares of the largest aperture."""
    sharpnesses: tuple[float, float]
    """Of the soft maximum that stands for the longest move."""
    batches: int = 1
    """Each step takes the next of this many interleaved parts of the cases."""
    is_rough: bool = False
    """Whether a quicker model of a loaded cable will do."""


@dataclass
class AscentState:
    """Arrays are tours × dwells × actuators, or tours × dwells."""

    tours: Tours
    apertures: Floats
    prices: Floats
    scores: Floats

    @classmethod
    def start(cls, tours: Tours, apertures: Floats) -> Self:
        return cls(tours, apertures, np.zeros(tours.order.shape), np.zeros(len(apertures)))

    def best(self, count: int) -> "AscentState":
        keep = np.argsort(-self.scores, kind="stable")[:count]
        tours = Tours(self.tours.order[keep], self.tours.moves[keep])
        return AscentState(tours, self.apertures[keep], self.prices[keep], self.scores[keep])


class GradientAscent:
    """`reachable` marks the users who can make the minimum rate at all. The others earn nothing.

    With `rest_s`, moves are priced as glides, which must leave that much of each dwell still.
    """

    def __init__(self, problem: Problem, reachable: Floats, rest_s: float | None = None) -> None:
        self._problem, self._reachable, self._rest_s = problem, reachable, rest_s
        self._low, self._high = problem.actuators.apertures[:, 0], problem.actuators.apertures[:, -1]
        self._curves = TravelCurves(problem.actuators)

    def climb(self, climb: AscentState, stage: AscentStage) -> None:
        """Take the stage's steps of Adam, in place."""
        problem, order = self._problem, climb.tours.order
        model = problem.model.thinned(_THINNED_CASES * stage.batches) if stage.is_rough else problem.model
        objective = Objective(problem, self._curves, climb.tours, self._rest_s, stage.batches, model)
        wanted, floor, shares = self._reachable[order], problem.floor[order], problem.weights[order]
        target = rounding.RATE_OVER_MINIMUM * np.log1p(floor)
        together = _sharing_a_vector(climb.tours)

        apertures = self._feasible(together @ climb.apertures / together.sum(2, keepdims=True))
        largest = apertures.max((1, 2), keepdims=True)
        mean, power = np.zeros_like(apertures), np.zeros((len(apertures), 1, 1))
        strides, sharpnesses = (
            np.geomspace(*ends, stage.steps) for ends in (stage.strides, stage.sharpnesses)
        )
        for step in range(stage.steps):
            value = objective.value(apertures, step)
            shortfall = target - value.earned
            climb.prices = np.clip(climb.prices + _PRICE_STEP * shortfall, 0, _MOST_PRICE)
            weights = wanted * (shares + climb.prices + _STIFFNESS * np.maximum(shortfall, 0)) + _LEAST_WEIGHT
            gradient = together @ objective.gradient(value, weights, sharpnesses[step])
            if problem.is_capped:
                gradient -= self._part_that_would_over_radiate(gradient, apertures)
            elif not problem.radio.is_fixed:
                gradient -= self._part_that_would_overfeed(gradient, apertures, value)

            mean = _MOMENTUM * mean + (1 - _MOMENTUM) * gradient
            power = _POWER_MEMORY * power + (1 - _POWER_MEMORY) * gradient * gradient
            stride = strides[step] * largest * (1 - _POWER_MEMORY ** (step + 1)) ** 0.5
            apertures = self._feasible(apertures + stride * mean / (np.sqrt(power) + 1e-9))
        climb.apertures = apertures
        served = shares * value.earned * (value.snr >= floor)
        climb.scores = (served - _SHORTFALL_PENALTY * np.maximum(shortfall, 0) * wanted).sum(1)

    def _part_that_would_overfeed(self, gradient: Floats, apertures: Floats, value: ObjectiveValue) -> Floats:
        """At the radio's limit of feed power, a vector may turn but not shrink."""
        inward = np.minimum(np.einsum("tda,tda->td", gradient, apertures), 0) / value.norm
        at_limit = (apertures * apertures) @ self._problem.sizes < _AT_THE_LIMIT * self._problem.min_norm
        return (inward * at_limit)[..., None] * value.norm_slope

    def _part_that_would_over_radiate(self, gradient: Floats, apertures: Floats) -> Floats:
        """At a fixed feed's cap, a vector may turn but not grow."""
        sizes = self._problem.sizes
        free = np.where((apertures >= self._high) & (gradient > 0), 0, apertures)
        outward = np.maximum(np.einsum("tda,tda->td", gradient, free), 0) / (free**2 @ sizes + TINY)
        at_cap = _AT_THE_LIMIT * apertures**2 @ sizes > self._problem.max_norm
        return (outward * at_cap)[..., None] * free * sizes

    def _feasible(self, apertures: Floats) -> Floats:
        apertures = np.maximum(apertures, self._low)
        if self._problem.radio.is_fixed:
            apertures = np.minimum(apertures, self._high)
        norm = (apertures * apertures) @ self._problem.sizes + TINY
        allowed = np.clip(norm, self._problem.min_norm, self._problem.max_norm)
        return np.clip(apertures * np.sqrt(allowed / norm)[..., None], self._low, self._high)


def _sharing_a_vector(tours: Tours) -> Floats:
    """Tours × dwells × dwells: 1 where no move comes between two dwells."""
    blocks = tours.moves.cumsum(1)
    return (blocks[:, :, None] == blocks[:, None, :]).astype(float)
