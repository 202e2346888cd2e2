"""How fast a user moves, and so for how long anything that is learnt of them will hold."""

import numpy as np

from controller.arrays import Floats

SPEEDS_M_PER_S = np.array([0, 0.003, 0.01, 0.03, 0.1, 0.3, 0.7, 1.4])
_USUAL_CHANCES = np.array([0.4, 0.05, 0.05, 0.05, 0.1, 0.1, 0.15, 0.1])
_FORGET_IN_S = 20.0
_USUAL_NOISE = 0.003
"""The squared change between two readings of a still user, over their power, if each repeats to -28 dB."""
_READINGS_TO_LEARN_NOISE = 8
_TAIL = 8
"""Degrees of freedom."""
_TAG_DOUBT, _SLOWEST_SEEN_BY_TAG = 0.01, 0.1
_USUAL_STAY_S, _USUAL_STAY_WEIGHT = 60.0, 0.5
"""Before anything has been seen of a user, they count as having made half a stay of a minute."""
_FIRST_STAY_WEIGHT = 0.3
"""Only the end of a user's first stay is seen."""
_STAY_MEMORY = 0.7
"""Each stay that ends leaves the earlier ones this much of their weight."""
_BRIEF_MOVE_S = 5.0
"""A change of seat takes less than this."""


class Pace:
    def __init__(self, time: float) -> None:
        self.chances = _USUAL_CHANCES.copy()
        """Of each of SPEEDS_M_PER_S."""
        self._time = self._settled_at = time
        self._stays, self._stayed_s = _USUAL_STAY_WEIGHT, _USUAL_STAY_WEIGHT * _USUAL_STAY_S
        self._noise, self._noise_readings = 0.0, 0
        self._has_been_lost = False
        self._rested_s = self._moved_s = 0.0

    @property
    def is_at_rest(self) -> bool:
        """Or too slow for a phase to change within a dwell."""
        return bool(self.chances[:2].sum() > 0.5)

    def advance(self, time: float) -> None:
        elapsed_s, self._time = max(time - self._time, 0), max(time, self._time)
        if self.is_at_rest:
            self._rested_s += elapsed_s
            self._moved_s *= np.exp(-elapsed_s / _FORGET_IN_S)
        else:
            self._rested_s, self._moved_s = 0.0, self._moved_s + elapsed_s
        forgotten = -np.expm1(-elapsed_s / (_FORGET_IN_S + self._moved_s))
        self.chances += forgotten * (_USUAL_CHANCES - self.chances)

    def note_change(self, change: float, radians_per_m_per_s: float, sensitivity: float) -> None:
        """Two readings of one grant differed by `change`: their squared difference, over their power.

        A user who had gone far between them would give twice the `sensitivity`, on average.
        """
        noise = _USUAL_NOISE
        if self._noise_readings >= _READINGS_TO_LEARN_NOISE:
            noise = max(noise, self._noise)
        decorrelation = -np.expm1(-((radians_per_m_per_s * SPEEDS_M_PER_S) ** 2) / 4)
        expected = noise + 2 * sensitivity * decorrelation
        # A step has one direction, and may happen to change little. So take a Student's t of its size.
        self.chances *= (1 + change / (_TAIL * expected)) ** (-(_TAIL + 1) / 2) / np.sqrt(expected)
        self.chances /= self.chances.sum()

    def note_noise(self, change: float) -> None:
        """The same of a user whose plan still holds, and who therefore cannot be going anywhere."""
        self._noise_readings = min(self._noise_readings + 1, 4 * _READINGS_TO_LEARN_NOISE)
        self._noise += (change - self._noise) / self._noise_readings

    def note_speed(self, speed_m_per_s: float) -> None:
        """From reported positions, which cannot tell a slow creep from rest."""
        nearest = np.abs(SPEEDS_M_PER_S - max(speed_m_per_s, _SLOWEST_SEEN_BY_TAG)).argmin()
        self.chances = (1 - _TAG_DOUBT) * np.eye(len(SPEEDS_M_PER_S))[nearest] + _TAG_DOUBT * _USUAL_CHANCES

    def note_found(self, time: float) -> None:
        self._settled_at = time

    def note_lost(self, time: float, was_gradual: bool = False) -> None:
        """A creep will go on as it has, whatever is usual."""
        if was_gradual:
            self._stays, self._stayed_s, self._has_been_lost = 0.0, 0.0, True
        weight = 1.0 if self._has_been_lost else _FIRST_STAY_WEIGHT
        self._stayed_s = _STAY_MEMORY * self._stayed_s + time - self._settled_at
        self._stays = _STAY_MEMORY * self._stays + weight
        self._settled_at, self._has_been_lost = time, True

    def time_to_go_s(self, distance_m: float) -> float:
        """How long the user is expected to stay within that distance of where they are now."""
        # One who has long been on the move, and now seems still, has probably not sat down.
        usual_stay_s = self._stayed_s / self._stays * np.exp(-((self._moved_s / _BRIEF_MOVE_S) ** 2))
        # A creep is too slow to see, so a quiet spell proves less with each stay that has ended.
        quiet_s = min(self._rested_s, self._time - self._settled_at) / (1 + self._stays)
        stay_s = max(usual_stay_s, quiet_s, 1e-3)
        times_s: Floats = distance_m / np.maximum(SPEEDS_M_PER_S, distance_m / stay_s)
        return float(self.chances @ times_s)

    def time_to_walk_s(self, distance_m: float) -> float:
        """The same for a distance that no shift in a seat would cover."""
        return float(self.chances @ (distance_m / np.maximum(SPEEDS_M_PER_S, distance_m / _USUAL_STAY_S)))
