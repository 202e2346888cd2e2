"""From a user's reported positions: where they are, how fast they go, and whether they have moved."""

from typing import NamedTuple

import numpy as np

from controller.arrays import Floats

_ACCELERATION = 0.15
"""In m²/s³: a walker's velocity changes by about 0.4 m/s in a second."""
_WALKING_M_PER_S = 1.0
_LONGEST_GAP_S = 3.0
"""After a longer silence, earlier reports say nothing about the velocity."""
_GOES_ON_S = 0.5
_MEMORIES = np.array([0.0, 0.7, 0.95])
"""Of three running means of the surprise. The first catches a jump, and the last a creep."""
_DEVIATIONS = 5.5
"""Honest errors pass this about once in a million reports. A false alarm costs a user their sounding."""
_RESTING_M_PER_S = 0.05
_LEAST_ERROR_M = 1e-4


class TrackEstimate(NamedTuple):
    """The covariance is of position and velocity along either axis."""

    place: Floats
    velocity: Floats
    covariance: Floats


class Track:
    def __init__(self) -> None:
        self.is_at_rest = True
        self._time = self._moved_at = -np.inf
        self._moving = TrackEstimate(np.zeros(2), np.zeros(2), np.eye(2))
        self._seat, self._seat_weight = np.zeros(2), 0.0
        """The mean of the reports since the last move, and the sum of their inverse variances."""
        self._surprises = np.zeros((len(_MEMORIES), 2))
        self._variance = 0.0

    @property
    def estimate(self) -> TrackEstimate:
        """At the time of the last report. A tag's errors tend to persist, so a mean is taken as no surer."""
        if self.is_at_rest:
            return TrackEstimate(self._seat, np.zeros(2), np.diag([self._variance, 0.0]))
        return self._moving

    def add(self, time: float, place: Floats, error_m: float) -> bool:
        """`error_m` is the rms error along each axis. Gives True if this shows that the user has moved."""
        error_m = max(error_m, _LEAST_ERROR_M)
        gap_s, self._time, self._variance = time - self._time, time, error_m**2
        has_moved = bool(self._seat_weight) and self._is_surprising(place)
        if has_moved:
            self._seat_weight, self._moved_at = 0.0, time
            self._surprises[:] = 0
        self._seat_weight += 1 / self._variance
        self._seat = self._seat + (place - self._seat) / (self._variance * self._seat_weight)
        if gap_s > _LONGEST_GAP_S:
            self._moving = TrackEstimate(place, np.zeros(2), np.diag([self._variance, _WALKING_M_PER_S**2]))
            self._moved_at = -np.inf
        else:
            self._filter(gap_s, place)
        self.is_at_rest = error_m < _RESTING_M_PER_S * (time - self._moved_at)
        return has_moved

    def stop(self) -> None:
        """They went on for a moment after the last report, at most."""
        place, velocity, covariance = self._moving
        self._variance = covariance[0, 0] + float(velocity @ velocity) * _GOES_ON_S**2
        self._seat, self._seat_weight, self.is_at_rest = place, 1 / self._variance, True

    def _is_surprising(self, place: Floats) -> bool:
        surprise = (place - self._seat) / np.sqrt(self._variance + 1 / self._seat_weight)
        self._surprises += (1 - _MEMORIES)[:, None] * (surprise - self._surprises)
        usual = np.sqrt((1 - _MEMORIES) / (1 + _MEMORIES))
        return bool((np.linalg.norm(self._surprises, axis=1) > _DEVIATIONS * usual).any())

    def _filter(self, gap_s: float, reported: Floats) -> None:
        """One step of a Kalman filter for a nearly constant velocity."""
        place, velocity, covariance = self._moving
        step = np.array([[1, gap_s], [0, 1]])
        wander = _ACCELERATION * np.array([[gap_s**3 / 3, gap_s**2 / 2], [gap_s**2 / 2, gap_s]])
        covariance = step @ covariance @ step.T + wander
        place = place + gap_s * velocity
        gain = covariance[0] / (covariance[0, 0] + self._variance)
        miss = reported - place
        self._moving = TrackEstimate(
            place + gain[0] * miss, velocity + gain[1] * miss, covariance - np.outer(gain, covariance[0])
        )
