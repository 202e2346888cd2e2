"""Where a user may be, as a cloud of guesses that move as the user might, and that readings thin out."""

import numpy as np

from controller.arrays import Floats
from controller.following.pace import SPEEDS_M_PER_S, Pace
from controller.following.track import TrackEstimate

_GUESSES = 256
_KEEPS_COURSE_S = 8.0
_STEPS_M, _STEP_CHANCES = np.array([0.2, 1.0, 4.0]), np.array([0.8, 0.15, 0.05])
"""How far someone has gone when their signal is first seen to fall."""
_ANYWHERE = 0.03
"""This share of the guesses is strewn over the floor before each reading, in case the rest are wrong."""
_ANYWHERE_WEIGHT = 0.1
_CHANGES_HABIT_S = 100.0
"""Someone who is seen to move may be going somewhere, or only moving about where they are."""
_JITTER_M = 0.1


class Whereabouts:
    def __init__(self, time: float, place: Floats, floor_m: Floats, rng: np.random.Generator) -> None:
        self._time, self._half_floor_m, self._rng = time, floor_m / 2, rng
        self.places, self._velocities = np.tile(place, (_GUESSES, 1)), np.zeros((_GUESSES, 2))
        self._roams = np.arange(_GUESSES) % 2 == 0

    @property
    def is_moving(self) -> bool:
        return bool(self._velocities.any())

    def middle(self, time: float) -> Floats:
        return np.median(self.at(time), axis=0)

    def at(self, time: float, count: int = _GUESSES) -> Floats:
        """That many guesses, as they would stand then."""
        picks = np.arange(count) * _GUESSES // count
        return self._within_walls(self.places[picks] + (time - self._time) * self._velocities[picks])

    def start_from(self, time: float, estimate: TrackEstimate) -> None:
        half = self._rng.multivariate_normal(
            np.zeros(2), estimate.covariance, (_GUESSES // 2, 2), check_valid="ignore"
        )
        errors = np.concatenate([half, -half])
        self._time = time
        self.places, self._velocities = estimate.place + errors[..., 0], estimate.velocity + errors[..., 1]
        self._half_floor_m = np.maximum(self._half_floor_m, np.abs(estimate.place))

    def scatter(self, pace: Pace) -> None:
        """The user has left their place, and nothing says for where."""
        steps_m = self._rng.choice(_STEPS_M, _GUESSES, p=_STEP_CHANCES)
        self.places = self._within_walls(
            self.places + steps_m[:, None] * self._rng.normal(size=(_GUESSES, 2))
        )
        self._change_course(np.ones(_GUESSES, bool), pace)

    def advance(self, time: float, pace: Pace) -> None:
        elapsed_s = max(time - self._time, 0)
        self.places, self._time = self.at(self._time + elapsed_s), self._time + elapsed_s
        turning = self._rng.random(_GUESSES) < elapsed_s / _KEEPS_COURSE_S
        converts = self._rng.random(_GUESSES) < elapsed_s / _CHANGES_HABIT_S
        self._roams ^= converts
        self._change_course(turning | converts | pace.is_at_rest | (not self.is_moving), pace)

    def widen(self) -> Floats:
        """Make ready for `thin`. Gives the logarithm of each guess's weight."""
        strays = self._rng.random(_GUESSES) < _ANYWHERE
        self.places[strays] = self._rng.uniform(-1, 1, (strays.sum(), 2)) * self._half_floor_m
        return np.where(strays, np.log(_ANYWHERE_WEIGHT), 0.0)

    def thin(self, log_weights: Floats) -> None:
        """Draw the guesses again, in proportion to these weights."""
        totals = np.exp(log_weights - log_weights.max()).cumsum()
        picks = np.searchsorted(totals, (np.arange(_GUESSES) + self._rng.random()) / _GUESSES * totals[-1])
        picks = self._rng.permutation(np.minimum(picks, _GUESSES - 1))
        self.places = self.places[picks] + _JITTER_M * self._rng.normal(size=(_GUESSES, 2))
        self._velocities, self._roams = self._velocities[picks], self._roams[picks]

    def _change_course(self, which: np.ndarray, pace: Pace) -> None:
        count = int(which.sum())
        speeds = (
            np.zeros(count) if pace.is_at_rest else self._rng.choice(SPEEDS_M_PER_S, count, p=pace.chances)
        )
        speeds = np.where(self._roams[which], speeds, 0)
        headings = self._rng.uniform(0, 2 * np.pi, count)
        self._velocities[which] = speeds[:, None] * np.column_stack([np.cos(headings), np.sin(headings)])

    def _within_walls(self, places: Floats) -> Floats:
        return np.clip(places, -self._half_floor_m, self._half_floor_m)
