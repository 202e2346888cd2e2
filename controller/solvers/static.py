"""One aperture vector for all users, by many starts of projected ascent run as one array.

Each start has its own set of users to serve, and a price on each of their rate constraints (an
augmented Lagrangian). When no start serves everyone, further rounds try the neighbouring sets.
"""

import numpy as np

from controller.arrays import Bools, Complexes, Floats
from controller.solvers.dynamic import best_weights
from controller.solvers.metrics import PerUser, gains, merit

_STARTS = 48
_FINALISTS = 6
_STEP = 0.5
_MOMENTUM = 0.6
_STIFFNESS = 2.0
_PRICE_STEP = 0.5
_CHECK_EVERY = 8
_SETTLED = 0.005
_CONVERGED = 1e-8


def best_shared_weights(channels: Complexes, floor: PerUser) -> Floats:
    """A few unit vectors x ≥ 0, best first: most users at an SNR of `floor`, then the highest sum rate.

    `channels` are scaled so that |hᵀx|² is the SNR. The result depends on the arguments alone.
    """
    users = len(channels)
    rng = np.random.default_rng(0)
    alone = best_weights(channels)
    reachable = gains(channels, alone) >= floor
    wanted = reachable if reachable.any() else np.ones(users, bool)
    search = _Search(channels, floor if reachable.any() else 0.0)
    search.keep(_unit(np.vstack([alone, np.ones(channels.shape[1])])))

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


def _unit(x: Floats) -> Floats:
    return x / np.sqrt(np.einsum("ij,ij->i", x, x) + 1e-300)[:, None]


def _neighbours(served: Bools, wanted: Bools, rng: np.random.Generator) -> Bools:
    """Random sets of the same size as `served`, or one larger, that differ from it in a few users."""
    count = 2 * _STARTS
    preference = np.where(wanted, served + rng.normal(size=(count, len(served))) * 0.5, -np.inf)
    sizes = np.minimum(served.sum() + np.arange(count) % 2, wanted.sum())
    return (-preference).argsort(1).argsort(1) < sizes[:, None]


class _Search:
    def __init__(self, channels: Complexes, floor: PerUser) -> None:
        self.floor = floor
        self.elite = np.empty((0, channels.shape[1]))
        self._users = len(channels)
        self._channels = channels
        self._basis = np.vstack([channels.real, channels.imag])

    def snr(self, x: Floats) -> Floats:
        parts = (x @ self._basis.T) ** 2
        return parts[:, : self._users] + parts[:, self._users :]

    def served(self) -> Bools:
        return self.snr(self.elite[:1])[0] >= self.floor

    def keep(self, x: Floats) -> None:
        pool = np.vstack([self.elite, x])
        self.elite = pool[np.argsort(-merit(self.snr(pool), self.floor), kind="stable")[:_FINALISTS]]

    def scatter(self, serve: Bools, rng: np.random.Generator) -> Floats:
        """Starts of the form that optima have: the positive part of a mix of the users' channels."""
        mix = serve * np.exp(2j * np.pi * rng.random(serve.shape))
        mix /= np.linalg.norm(self._channels, axis=1) + 1e-150
        return _unit(np.maximum((mix @ self._channels).real, 0))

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
            parts = (x @ basis.T).reshape(starts, 2, users)
            squares = parts * parts
            snr = squares[:, 0] + squares[:, 1]
            pressure = np.maximum(price + _STIFFNESS * (target - np.log1p(snr)), 0) * weight
            price += _PRICE_STEP * (pressure - price)
            slope = (weight + pressure) / (1 + snr)
            pull = (parts * slope[:, None]).reshape(starts, -1) @ basis
            scale = np.einsum("ij,ij->i", slope, snr) + 1e-300
            if step % _CHECK_EVERY == 0:
                value = merit(snr, self.floor)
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
            previous, x = x, _unit(np.maximum(pull, 0, out=pull))
        self.keep(best)
