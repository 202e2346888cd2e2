"""One aperture vector for all users, by many starts of projected ascent run as one array.

Each start has its own set of users to serve, and a price on each of their rate constraints (an
augmented Lagrangian). When no start serves everyone, further rounds try the neighbouring sets.
"""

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
_STEP, _MOMENTUM = 0.5, 0.6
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


class _Round(NamedTuple):
    steps: int
    margin: float = 5e-3
    """In nats: how far above their minimum it aims to put users."""
    enough: float = 0.0
    """It ends early once its best start serves all of its users, and has gained less than this."""
    sheds: bool = False
    """Whether a start that stays infeasible gives up its dearest user."""


_FIRST = _Round(steps=60, enough=0.005)
_NEIGHBOURING = _Round(steps=80)
_POLISH = _Round(steps=300, margin=2e-5, enough=1e-8)


def _shedding(users: int) -> _Round:
    """Each user who is given up takes a few checks to show."""
    return _Round(steps=min(_FIRST.steps + _STEPS_TO_SHED_A_USER * users, _MOST_SHEDDING_STEPS), sheds=True)


def best_shared_weights(
    channels: Complexes, background: Complexes, floor: PerUser, weights: PerUser = 1.0
) -> Floats:
    """A few unit vectors x ≥ 0, best first: most users at an SNR of `floor`, then the highest sum rate.

    `channels` is users × cases × slots and `background` users × cases, scaled so that |hᵀx + b|² is the SNR.
    The result depends on the arguments alone.
    """
    users = len(channels)
    rng = np.random.default_rng(0)
    alone = best_for_each(channels, background)
    reachable = snrs(channels, alone, background) >= floor
    wanted = reachable if reachable.any() else np.ones(users, bool)
    search = _ProjectedAscent(channels, background, floor if reachable.any() else 0.0, weights)
    search.keep(unit(np.vstack([alone, np.ones(channels.shape[2])])))

    if background.any():  # It may oppose every slot, and then the least harmful one is best alone.
        singles = over_cases(np.moveaxis(np.abs(channels + background[..., None]) ** 2, 2, 0))
        is_best = merit(singles, floor, weights).argmax() == np.arange(channels.shape[2])
        search.keep(is_best[None].astype(float))

    starts = int(np.clip(_STARTS * _LARGE // channels.size, _FEWEST_STARTS, _STARTS))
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
            if channels.size > _LARGE and fruitless == _PATIENCE_WHEN_LARGE:
                break
    search.climb(search.elite, search.snr(search.elite) >= search.floor, _POLISH)
    return search.elite


def best_for_each(channels: Complexes, background: Complexes) -> Floats:
    """Exact, with one case and no background."""
    if channels.shape[1] == 1 and not background.any():
        return best_weights(channels[:, 0])
    return best_weights_over_cases(channels, background)


def _neighbours(served: Bools, wanted: Bools, count: int, rng: np.random.Generator) -> Bools:
    """Random sets of the same size as `served`, or one larger, that differ from it in a few users."""
    preference = np.where(wanted, served + rng.normal(size=(count, len(served))) * 0.5, -np.inf)
    sizes = np.minimum(served.sum() + np.arange(count) % 2, wanted.sum())
    return (-preference).argsort(1).argsort(1) < sizes[:, None]


class _ProjectedAscent:
    def __init__(self, channels: Complexes, background: Complexes, floor: PerUser, weights: PerUser) -> None:
        self.floor, self._weights = floor, weights
        self.elite = np.empty((0, channels.shape[2]))
        self._channels, self._has_background = channels, bool(background.any())
        self._basis = np.vstack([channels.real, channels.imag]).reshape(-1, channels.shape[2])
        self._offsets = np.array([background.real, background.imag])

    def parts(self, x: Floats) -> Floats:
        """Of the fields: starts × (real, imaginary) × users × cases."""
        parts = (x @ self._basis.T).reshape(len(x), *self._offsets.shape)
        return parts + self._offsets if self._has_background else parts

    def snr(self, x: Floats) -> Floats:
        squares = self.parts(x) ** 2
        return over_cases(squares[:, 0] + squares[:, 1])

    def served(self) -> Bools:
        return self.snr(self.elite[:1])[0] >= self.floor

    def keep(self, x: Floats) -> None:
        pool = np.vstack([self.elite, x[x.any(1)]])  # All shut would score with the background alone.
        self.elite = pool[
            np.argsort(-merit(self.snr(pool), self.floor, self._weights), kind="stable")[:_FINALISTS]
        ]

    def scatter(self, serve: Bools, rng: np.random.Generator) -> Floats:
        """Starts of the form that optima have: the positive part of a mix of the users' channels."""
        mix = serve * np.exp(2j * np.pi * rng.random(serve.shape))
        middle = self._channels[:, self._channels.shape[1] // 2]
        mix /= np.linalg.norm(middle, axis=1) + 1e-150
        return unit(np.maximum((mix @ middle).real, 0))

    def pull(self, parts: Floats, slopes: Floats) -> Floats:
        """Half the gradient of Σ slope·|field|², from `parts`. `slopes` is starts × users × cases."""
        return (parts * slopes[:, None]).reshape(len(parts), -1) @ self._basis

    def climb(self, x: Floats, serve: Bools, plan: _Round) -> None:
        """Ascend from each row of `x`, and keep the best point that each passes."""
        target = np.log1p(self.floor) + np.where(self.floor > 0, plan.margin, 0.0)
        serving, prices = serve.astype(float), np.zeros(serve.shape)
        previous, best, best_merit = x, x.copy(), np.full(len(x), -np.inf)
        last_merit = best_merit.copy()
        for step in range(1, plan.steps + 1):
            parts = self.parts(x)
            squares = parts * parts
            by_case = squares[:, 0] + squares[:, 1]
            snr = over_cases(by_case)
            pressure = np.maximum(prices + _STIFFNESS * (target - np.log1p(snr)), 0) * serving
            prices += _PRICE_STEP * (pressure - prices)
            slopes = (serving * self._weights + pressure)[..., None] / (1 + by_case)
            if step % _CHECK_EVERY == 0:
                value = np.where(x.any(1), merit(snr, self.floor, self._weights), _NOTHING_OPEN)
                better, leader = value > best_merit, value.argmax()
                best[better], best_merit[better] = x[better], value[better]
                gained, last_merit = abs(value[leader] - last_merit[leader]), value
                if gained < plan.enough and (snr[leader] >= self.floor)[serve[leader]].all():
                    break
                if plan.sheds and step > 2 * _CHECK_EVERY:
                    self._shed(snr, serving, prices)
            previous, x = x, self._stepped(x, previous, self.pull(parts, slopes), slopes, by_case)
        self.keep(best)

    def _shed(self, snr: Floats, serving: Floats, prices: Floats) -> None:
        """In place."""
        failing = ((snr < _FAILING * self.floor) * serving).any(1) & (serving.sum(1) > 1)
        serving[np.flatnonzero(failing), prices[failing].argmax(1)] = 0
        prices[failing] /= 2

    def _stepped(self, x: Floats, previous: Floats, pull: Floats, slopes: Floats, by_case: Floats) -> Floats:
        """At an optimum, the pull over its scale equals x on the open slots. Go part of the way there."""
        if self._has_background:
            scale = np.linalg.norm(np.maximum(pull, 0), axis=1) + 1e-100
        else:
            scale = np.einsum("ijk,ijk->i", slopes, by_case) + TINY
        pull *= (_STEP / scale)[:, None]
        pull += (1 - _STEP + _MOMENTUM) * x
        pull -= _MOMENTUM * previous
        return unit(np.maximum(pull, 0, out=pull))
