"""One open-or-shut pattern for several users or cases, by tabu search from many starts."""

import numpy as np

from controller.arrays import Complexes, Floats
from controller.planning.solvers.metrics import SERVED_BONUS, PerUser, merit, over_cases

_MOST_TO_TRY_ALL, _MOST_ROWS_TO_TRY_ALL = 12, 1024
"""Actuators, and users × cases."""
_WORK, _FEWEST_STARTS, _MOST_STARTS = 40_000, 2, 48
"""The work is starts × gains."""
_STEPS_PER_ACTUATOR, _FEWEST_STEPS, _MOST_STEPS = 4, 100, 300
_THRESHOLDS = np.linspace(0.1, 0.8, 8)
"""At which hints are rounded, as shares of their largest aperture."""
_TABU_STEPS = (3, 11)
"""An actuator that has been flipped is left alone for a random time in this range."""
_PULLS = (0.3, 10)
"""Starts differ in how hard they are pulled towards serving everyone."""
_TIE_BREAK = 1e-3


def best_shared_pattern(
    channels: Complexes,
    background: Complexes,
    sizes: Floats,
    floor: PerUser,
    hints: Floats,
    weights: PerUser = 1.0,
) -> Floats:
    """`channels` is users × cases × actuators, and `background` users × cases. `hints` are apertures."""
    users, cases, actuators = channels.shape
    search = _TabuSearch(channels, background, sizes, floor, weights)
    if actuators <= _MOST_TO_TRY_ALL and users * cases <= _MOST_ROWS_TO_TRY_ALL:
        every = (np.arange(1, 2**actuators)[:, None] >> np.arange(actuators) & 1).astype(float)
        return every[search.worth(every).argmax()]

    thresholds = _THRESHOLDS[:, None, None] * hints.max(1, keepdims=True)
    rounded = np.vstack([*(hints >= thresholds), np.ones(actuators)])
    if cases > 1 or background.any():
        rounded = np.vstack([rounded, search.best_single()])
    starts = int(np.clip(_WORK // channels.size, _FEWEST_STARTS, _MOST_STARTS))
    best_first = np.argsort(-search.worth(rounded), kind="stable")
    return search.improved(rounded[best_first[np.arange(starts) % len(rounded)]])


class _TabuSearch:
    def __init__(
        self, channels: Complexes, background: Complexes, sizes: Floats, floor: PerUser, weights: PerUser
    ) -> None:
        self._users, self._cases, self._actuators = channels.shape
        self._columns, self._offsets = channels.reshape(-1, self._actuators).T, background.ravel()
        self._sizes, self._floor, self._weights = sizes, floor, weights

    def worth(self, patterns: Floats) -> Floats:
        snr = self._snr(patterns @ self._columns + self._offsets, patterns @ self._sizes)
        return merit(snr, self._floor, self._weights)

    def best_single(self) -> Floats:
        alone = merit(self._snr(self._columns + self._offsets, self._sizes), self._floor, self._weights)
        return (np.arange(self._actuators) == alone.argmax()).astype(float)

    def improved(self, patterns: Floats) -> Floats:
        """The best that is seen as these flip one actuator after another. The first is the best so far."""
        rng, starts, floor = np.random.default_rng(0), len(patterns), self._floor
        best, best_merit = patterns[0].copy(), self.worth(patterns[:1])[0]
        rows, free_at = np.arange(starts), np.zeros(patterns.shape)
        pull = np.geomspace(*_PULLS, starts)[rng.permutation(starts), None]
        for step in range(int(np.clip(_STEPS_PER_ACTUATOR * self._actuators, _FEWEST_STEPS, _MOST_STEPS))):
            snr, leaves_some_open = self._after_each_flip(patterns)
            capacity, served = np.log1p(snr), snr >= floor
            values = ((self._weights * capacity + SERVED_BONUS) * served).sum(2)
            row, flip = np.unravel_index(values.argmax(), values.shape)
            if values[row, flip] > best_merit and leaves_some_open[row, flip]:
                best, best_merit = patterns[row].copy(), values[row, flip]
                best[flip] = 1 - best[flip]

            # The merit jumps as a user is served, so the next flip is chosen by something smoother.
            shortfall = (np.minimum(np.log1p(floor) - capacity, 1) * ~served).sum(2)
            guide = (
                (self._weights * capacity * served).sum(2) - pull * shortfall + _TIE_BREAK * capacity.sum(2)
            )
            flips = np.where((free_at <= step) & leaves_some_open, guide, -np.inf).argmax(1)
            patterns[rows, flips] = 1 - patterns[rows, flips]
            free_at[rows, flips] = step + rng.integers(*_TABU_STEPS, starts)
        return best

    def _after_each_flip(self, patterns: Floats) -> tuple[Floats, np.ndarray]:
        """The SNRs, as starts × actuators × users, and whether anything is then open."""
        signs = 1 - 2 * patterns
        fields = (patterns @ self._columns + self._offsets)[:, None] + signs[..., None] * self._columns
        open_slots = (patterns @ self._sizes)[:, None] + signs * self._sizes
        return self._snr(fields, open_slots), open_slots > 0

    def _snr(self, fields: Complexes, open_slots: Floats) -> Floats:
        norms = np.where(open_slots > 0, open_slots, np.inf)[..., None]
        by_case = (fields.real**2 + fields.imag**2) / norms
        return over_cases(by_case.reshape(*open_slots.shape, self._users, self._cases))
