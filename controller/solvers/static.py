"""One aperture vector for all users, by many starts of projected ascent run as one array.

Each start has its own set of users to serve, and a price on each of their rate constraints (an
augmented Lagrangian). When no start serves everyone, further rounds try the neighbouring sets.
"""

import numpy as np

from controller.arrays import Bools, Complexes, Floats
from controller.solvers.cases import best_weights_over_cases, unit
from controller.solvers.dynamic import best_weights
from controller.solvers.metrics import PerUser, merit, over_cases, snrs

_STARTS = 48
_FINALISTS = 6
_STEP = 0.5
_MOMENTUM = 0.6
_STIFFNESS = 2.0
_PRICE_STEP = 0.5
_CHECK_EVERY = 8
_SETTLED = 0.005
_CONVERGED = 1e-8
_NOTHING_OPEN = -1.0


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
    search = _Search(channels, background, floor if reachable.any() else 0.0, weights)
    search.keep(unit(np.vstack([alone, np.ones(channels.shape[2])])))

    if background.any():  # It may oppose every slot, and then the least harmful one is best alone.
        singles = over_cases(np.moveaxis(np.abs(channels + background[..., None]) ** 2, 2, 0))
        search.keep(1.0 * (merit(singles, floor, weights).argmax() == np.arange(channels.shape[2]))[None])

    serve = np.tile(wanted, (_STARTS, 1))
    search.climb(search.scatter(serve, rng), serve, steps=60, shed=False, enough=_SETTLED)
    if search.served().sum() < wanted.sum():
        search.climb(search.scatter(serve, rng), serve, steps=min(60 + 20 * users, 400), shed=True)
        for _ in range(2 + users // 4):
            serve = _neighbours(search.served(), wanted, rng)
            search.climb(search.scatter(serve, rng), serve, steps=80, shed=False)
    search.climb(
        search.elite,
        search.snr(search.elite) >= search.floor,
        steps=300,
        shed=False,
        margin=2e-5,
        enough=_CONVERGED,
    )
    return search.elite


def best_for_each(channels: Complexes, background: Complexes) -> Floats:
    """Exact, with one case and no background."""
    if channels.shape[1] == 1 and not background.any():
        return best_weights(channels[:, 0])
    return best_weights_over_cases(channels, background)


def _neighbours(served: Bools, wanted: Bools, rng: np.random.Generator) -> Bools:
    """Random sets of the same size as `served`, or one larger, that differ from it in a few users."""
    count = 2 * _STARTS
    preference = np.where(wanted, served + rng.normal(size=(count, len(served))) * 0.5, -np.inf)
    sizes = np.minimum(served.sum() + np.arange(count) % 2, wanted.sum())
    return (-preference).argsort(1).argsort(1) < sizes[:, None]


class _Search:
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

    def climb(
        self, x: Floats, serve: Bools, steps: int, shed: bool, margin: float = 5e-3, enough: float = 0
    ) -> None:
        """Ascend from each row of `x`, and keep the best point that each passes.

        With `shed`, a start that stays infeasible gives up its dearest user. The climb ends early
        once the best start serves all of its users, and has gained less than `enough` since the last check.
        """
        starts, users = serve.shape
        rows = np.arange(starts)
        basis, target = self._basis, np.log1p(self.floor) + margin * (self.floor > 0)
        weight = serve.astype(float)
        price = np.zeros((starts, users))
        previous, best, best_merit = x, x.copy(), np.full(starts, -np.inf)
        last_merit = best_merit.copy()
        for step in range(1, steps + 1):
            parts = self.parts(x)
            squares = parts * parts
            by_case = squares[:, 0] + squares[:, 1]
            snr = over_cases(by_case)
            pressure = np.maximum(price + _STIFFNESS * (target - np.log1p(snr)), 0) * weight
            price += _PRICE_STEP * (pressure - price)
            slope = (weight * self._weights + pressure)[..., None] / (1 + by_case)
            pull = (parts * slope[:, None]).reshape(starts, -1) @ basis
            if self._has_background:
                scale = np.linalg.norm(np.maximum(pull, 0), axis=1) + 1e-100
            else:
                scale = np.einsum("ijk,ijk->i", slope, by_case) + 1e-300
            if step % _CHECK_EVERY == 0:
                value = np.where(x.any(1), merit(snr, self.floor, self._weights), _NOTHING_OPEN)
                better, leader = value > best_merit, value.argmax()
                gained = abs(value[leader] - last_merit[leader])
                last_merit = value
                best[better], best_merit[better] = x[better], value[better]
                if gained < enough and (snr[leader] >= self.floor)[serve[leader]].all():
                    break
                if shed and step > 2 * _CHECK_EVERY:
                    failing = ((snr < 0.9 * self.floor) * weight).any(1) & (weight.sum(1) > 1)
                    weight[rows[failing], price[failing].argmax(1)] = 0
                    price[failing] *= 0.5
            # At an optimum pull/scale equals x on the open slots; move part of the way there.
            pull *= (_STEP / scale)[:, None]
            pull += (1 - _STEP + _MOMENTUM) * x
            pull -= _MOMENTUM * previous
            previous, x = x, unit(np.maximum(pull, 0, out=pull))
        self.keep(best)
