"""Tells a change of the shutters from a change at one user, by what the receivers read in every dwell.

A user who moves changes only their own readings, and most of all in their own dwell. A shutter that stops
changes those of several users at once, or makes one user hear more in the others' dwells.
"""

from collections import defaultdict, deque
from collections.abc import Mapping
from itertools import takewhile

import numpy as np

from controller.arrays import Floats, Ints, rms

_FRAMES_KEPT = 12
_FRAMES_TO_LAST = 2
"""A step must last for this many, or it may be someone walking past."""
_LEAST_STEP = 0.06
"""A share of the reading: half a decibel."""
_LEAST_STEP_OF_LOUDEST, _FRAMES_TO_KNOW_NOISE = 0.005, 6
"""A share of that receiver's loudest reading. In fewer frames than that, a fainter step may be noise."""
_LEAK_OF_LOUDEST = 0.1
"""A rise of this share counts at one receiver alone."""
_OVER_SCATTER = 3.0


class LevelSteps:
    def __init__(self, caution: float = 1.0) -> None:
        self.caution = caution
        """A step must be this many times as large as usual."""
        self._heard: dict[int, tuple[Ints, deque[Mapping[int, Floats]]]] = {}
        """For each user's dwell: its positions, and each receiver's magnitudes in the latest frames."""
        self._oldest_levels: dict[int, dict[int, float]] = {}
        """The rms of each of the oldest of those."""

    @property
    def loudest(self) -> dict[int, float]:
        """For each receiver, the highest level among the oldest readings that are kept."""
        found: dict[int, float] = {}
        for levels in self._oldest_levels.values():
            for receiver, level in levels.items():
                found[receiver] = max(found.get(receiver, 0), level)
        return found

    def hear(self, user: int, positions: Ints, readings: Mapping[int, Floats]) -> list[int]:
        """Take the readings of that user's dwell. Gives the receivers that show a stopped shutter, if any."""
        if user not in self._heard or not np.array_equal(self._heard[user][0], positions):
            self._heard[user] = (positions, deque(maxlen=_FRAMES_KEPT))
        frames = self._heard[user][1]
        frames.append(readings)
        self._oldest_levels[user] = {receiver: rms(values) for receiver, values in frames[0].items()}
        loudest, steps = self.loudest, defaultdict(list)
        for receiver in readings:
            levels = self._levels(user, receiver)
            least = (
                _LEAST_STEP_OF_LOUDEST * loudest.get(receiver, 0)
                if len(levels) < _FRAMES_TO_KNOW_NOISE
                else 0
            )
            begins = self._step_in(levels, least)
            if not begins:
                continue
            steps[begins].append(receiver)
            rise = rms(levels[begins:]) - rms(levels[:begins])
            is_leak = rise > self.caution * _LEAK_OF_LOUDEST * loudest.get(receiver, np.inf)
            if is_leak and self._is_still(receiver):
                return [receiver]
        return next((each for each in steps.values() if len(each) > 1), [])

    def _levels(self, user: int, receiver: int) -> Floats:
        """In that user's dwell: frames × cases, back to the last frame in which it was not read."""
        frames = self._heard[user][1] if user in self._heard else ()
        latest = list(takewhile(lambda frame: receiver in frame, reversed(frames)))
        return np.array([frame[receiver] for frame in reversed(latest)])

    def _is_still(self, user: int) -> bool:
        levels = self._levels(user, user)
        return len(levels) > 1 and rms(levels[-1] - levels[0]) < _LEAST_STEP * rms(levels[0])

    def _step_in(self, levels: Floats, least: float) -> int | None:
        """The frame from which steady levels became other steady ones, if any."""
        least = self.caution * max(least, _LEAST_STEP * rms(levels[0]))
        if rms(np.ptp(levels, axis=0)) <= least:
            return None
        for begins in range(1, len(levels) - _FRAMES_TO_LAST + 1):
            before, after = levels[:begins], levels[begins:]
            deviations = np.concatenate([before - before.mean(0), after - after.mean(0)])
            scatter = rms(deviations) * np.sqrt(len(levels) / (len(levels) - 2))
            if rms(after.mean(0) - before.mean(0)) > max(least, self.caution * _OVER_SCATTER * scatter):
                return begins
        return None
