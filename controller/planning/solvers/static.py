"""One aperture vector for all users, by many starts of projected ascent run as one array.

Each start has its own set of users to serve, and a price on each of their rate constraints (an
augmented Lagrangian). When no start serves everyone, further rounds try the neighbouring sets.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from controller.arrays import TINY, Bools, Complexes, Floats
from controller.planning.solvers.cases import best_weights_over_cases, unit
from controller.planning.solvers.dynamic import best_weights
from controller.planning.solvers.metrics import PerUser, merit, over_cases, snrs

_STARTS, _FEWEST_STARTS = 48, 6
_LARGE = 60_000
"""Gains. Beyond this, the search has fewer starts in proportion, and less patience."""
_PATIENCE_WHEN_LARGE = 2
"""Rounds in a row that serve no more users."""
_FINALISTS = 6
_STEP, MOMENTUM = 0.5, 0.6
"""A whole step to the fixed point overshoots when users pull against each other."""
_STIFFNESS = 2.0
"""How hard a user's shortfall pulls at once, before its price has risen."""
_PRICE_STEP = 0.5
_CHECK_EVERY = 8
_STEPS_TO_SHED_A_USER, _MOST_SHEDDING_STEPS = 20, 400
_FAILING = 0.9
"""A start that leaves a user under this share of the needed SNR is taken not to be able to serve them all."""
_NOTHING_OPEN = -1.0
"""Under any real merit."""


class Round(NamedTuple):
    steps: int
    margin: float = 5e-3
    """In nats: how far above their minimum it aims to put users."""
    enough: float = 0.0
    """It ends early once its best start serves all of its users, and has gained less than this."""
    sheds: bool = False
    """Whether a start that stays infeasible gives up its dearest user."""


_FIRST = Round(steps=60, enough=0.005)
_NEIGHBOURING = Round(steps=80)
POLISH = Round(steps=300, margin=2e-5, enough=1e-8)


def _shedding(users: int) -> Round:
    """Each user who is given up takes a few checks to show."""
    return Round(steps=min(_FIRST.steps + _STEPS_TO_SHED_A_USER * users, _MOST_SHEDDING_STEPS), sheds=True)


def best_shared_weights(
    channels: Complexes, background: Complexes, floor: PerUser, weights: PerUser = 1.0
) -> Floats:
    """A few unit vectors x ≥ 0, best first: most users at an SNR of `floor`, then the highest sum rate.

    `channels` is users × cases × slots and `background` users × cases, scaled so that |hᵀx + b|² is the SNR.
    The result depends on the arguments alone.
    """
    alone = best_for_each(channels, background)
    reachable = snrs(channels, alone, background) >= floor
    search = _AscentOnSphere(channels, background, floor if reachable.any() else 0.0, weights)
    search.keep(unit(np.vstack([alone, np.ones(channels.shape[2])])))

    if background.any():  # It may oppose every slot, and then the least harmful one is best alone.
        singles = over_cases(np.moveaxis(np.abs(channels + background[..., None]) ** 2, 2, 0))
        is_best = merit(singles, floor, weights).argmax() == np.arange(channels.shape[2])
        search.keep(is_best[None].astype(float))
    explore(search, reachable, channels.size)
    search.polish(POLISH)
    return search.elite


def explore(search: "ProjectedAscent", reachable: Bools, work: int) -> None:
    """Climb from many starts. `reachable` marks who can be served at all, and `work` is counted in gains."""
    users, rng = len(reachable), np.random.default_rng(0)
    wanted = reachable if reachable.any() else np.ones(users, bool)
    starts = int(np.clip(_STARTS * _LARGE // work, _FEWEST_STARTS, _STARTS))
    serve = np.tile(wanted, (starts, 1))
    search.climb(search.scatter(serve, rng), serve, _FIRST)
    if search.served().sum() < wanted.sum():
        search.climb(search.scatter(serve, rng), serve, _shedding(users))
        fruitless = 0
        for _ in range(2 + users // 4):
            served = search.served()
            serve = _neighbours(served, wanted, 2 * starts, rng)
            search.climb(search.scatter(serve, rng), serve, _NEIGHBOURING)
            fruitless = 0 if search.served().sum() > served.sum() else fruitless + 1
            if work > _LARGE and fruitless == _PATIENCE_WHEN_LARGE:
                break


def best_for_each(channels: Complexes, background: Complexes) -> Floats:
    """Exact, with one case and no background."""
    if channels.shape[1] == 1 and not background.any():
        return best_weights(channels[:, 0])
    return best_weights_over_cases(channels, background)


def random_mixes(channels: Complexes, serve: Bools, rng: np.random.Generator) -> Complexes:
    """For each row of users to serve, the sum of their channels at equal strength and at random phases."""
    mix = serve * np.exp(2j * np.pi * rng.random(serve.shape))
    middle = channels[:, channels.shape[1] // 2]
    mix /= np.linalg.norm(middle, axis=1) + 1e-150
    return mix @ middle


def _neighbours(served: Bools, wanted: Bools, count: int, rng: np.random.Generator) -> Bools:
    """Random sets of the same size as `served`, or one larger, that differ from it in a few users."""
    preference = np.where(wanted, served + rng.normal(size=(count, len(served))) * 0.5, -np.inf)
    sizes = np.minimum(served.sum() + np.arange(count) % 2, wanted.sum())
    return (-preference).argsort(1).argsort(1) < sizes[:, None]


Stepper = Callable[[Floats, Floats], Floats]
"""Gives the next points, from the previous ones and the slope of the merit against each SNR."""


class ProjectedAscent(ABC):
    """Points are starts × actuators. A subclass says what they are worth, and where they may lie."""

    may_shut_all = False

    def __init__(self, actuators: int, floor: PerUser, weights: PerUser) -> None:
        self.floor, self._weights = floor, weights
        self.elite = np.empty((0, actuators))

    @abstractmethod
    def look(self, x: Floats) -> tuple[Floats, Stepper]:
        """Gives the SNRs, as starts × users × cases, and the way to step on from there."""

    @abstractmethod
    def scatter(self, serve: Bools, rng: np.random.Generator) -> Floats:
        """Gives a random start for each row of users to serve."""

    def snr(self, x: Floats) -> Floats:
        return over_cases(self.look(x)[0])

    def merits(self, x: Floats) -> Floats:
        return self.merits_of(self.snr(x))

    def merits_of(self, snr: Floats) -> Floats:
        return merit(snr, self.floor, self._weights)

    def served(self) -> Bools:
        return self.snr(self.elite[:1])[0] >= self.floor

    def keep(self, x: Floats) -> None:
        pool = np.vstack([self.elite, x[x.any(1) | self.may_shut_all]])
        self.elite = pool[np.argsort(-self.merits(pool), kind="stable")[:_FINALISTS]]

    def polish(self, plan: Round) -> None:
        self.climb(self.elite, self.snr(self.elite) >= self.floor, plan)

    def climb(self, x: Floats, serve: Bools, plan: Round) -> None:
        """Ascend from each row of `x`, and keep the best point that each passes."""
        target = np.log1p(self.floor) + np.where(self.floor > 0, plan.margin, 0.0)
        serving, prices = serve.astype(float), np.zeros(serve.shape)
        previous, best, best_merit = x, x.copy(), np.full(len(x), -np.inf)
        last_merit = best_merit.copy()
        for step in range(1, plan.steps + 1):
            by_case, stepped = self.look(x)
            snr = over_cases(by_case)
            pressure = np.maximum(prices + _STIFFNESS * (target - np.log1p(snr)), 0) * serving
            prices += _PRICE_STEP * (pressure - prices)
            slopes = (serving * self._weights + pressure)[..., None] / (1 + by_case)
            if step % _CHECK_EVERY == 0:
                is_allowed = x.any(1) | self.may_shut_all
                value = np.where(is_allowed, self.merits_of(snr), _NOTHING_OPEN)
                better, leader = value > best_merit, value.argmax()
                best[better], best_merit[better] = x[better], value[better]
                gained, last_merit = abs(value[leader] - last_merit[leader]), value
                if gained < plan.enough and (snr[leader] >= self.floor)[serve[leader]].all():
                    break
                if plan.sheds and step > 2 * _CHECK_EVERY:
                    self._shed(snr, serving, prices)
            previous, x = x, stepped(previous, slopes)
        self.keep(best)

    def _shed(self, snr: Floats, serving: Floats, prices: Floats) -> None:
        """In place."""
        failing = ((snr < _FAILING * self.floor) * serving).any(1) & (serving.sum(1) > 1)
        serving[np.flatnonzero(failing), prices[failing].argmax(1)] = 0
        prices[failing] /= 2


class _AscentOnSphere(ProjectedAscent):
    """For a tracking feed, under which the scale of a vector does not count."""

    def __init__(self, channels: Complexes, background: Complexes, floor: PerUser, weights: PerUser) -> None:
        super().__init__(channels.shape[2], floor, weights)
        self._channels, self._has_background = channels, bool(background.any())
        self._basis = np.vstack([channels.real, channels.imag]).reshape(-1, channels.shape[2])
        self._offsets = np.array([background.real, background.imag])

    def look(self, x: Floats) -> tuple[Floats, Stepper]:
        parts = (x @ self._basis.T).reshape(len(x), *self._offsets.shape)  # Real, and then imaginary.
        if self._has_background:
            parts = parts + self._offsets
        squares = parts * parts
        by_case = squares[:, 0] + squares[:, 1]

        def stepped(previous: Floats, slopes: Floats) -> Floats:
            pull = (parts * slopes[:, None]).reshape(len(parts), -1) @ self._basis
            return self._stepped(x, previous, pull, slopes, by_case)

        return by_case, stepped

    def scatter(self, serve: Bools, rng: np.random.Generator) -> Floats:
        """Starts have the form that optima have: the positive part of a mix of the users' channels."""
        return unit(np.maximum(random_mixes(self._channels, serve, rng).real, 0))

    def _stepped(self, x: Floats, previous: Floats, pull: Floats, slopes: Floats, by_case: Floats) -> Floats:
        """At an optimum, the pull over its scale equals x on the open slots. Go part of the way there."""
        if self._has_background:
            scale = np.linalg.norm(np.maximum(pull, 0), axis=1) + 1e-100
        else:
            scale = np.einsum("ijk,ijk->i", slopes, by_case) + TINY
        pull *= (_STEP / scale)[:, None]
        pull += (1 - _STEP + MOMENTUM) * x
        pull -= MOMENTUM * previous
        return unit(np.maximum(pull, 0, out=pull))
