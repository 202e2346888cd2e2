"""Tells a change of the shutters from a change at one user, by what the receivers read in every dwell.

A user who moves changes their own readings. A shutter that stops changes those of several users at once.
"""

from collections import deque
from collections.abc import Mapping

import numpy as np

from controller.arrays import Floats, Ints
from controller.measuring.roll_call import rms

FEWEST_RECEIVERS = 2
_FRAMES_KEPT = 12
_FRAMES_TO_LAST = 2
"""A step must last for this many, or it may be someone walking past."""
_LEAST_STEP = 0.06
"""A share of the reading: half a decibel."""
_LEAST_STEP_OF_LOUDEST = 0.005
"""A share of that receiver's loudest reading. Fainter steps may be noise that is not yet known."""
_OVER_SCATTER = 3.0


class LevelSteps:
    def __init__(self) -> None:
        self._heard: dict[int, tuple[Ints, deque[Mapping[int, Floats]]]] = {}
        """For each user's dwell: its positions, and each receiver's magnitudes in the latest frames."""

    @property
    def loudest(self) -> dict[int, float]:
        """For each receiver, the highest level among the oldest readings that are kept."""
        found: dict[int, float] = {}
        for _, frames in self._heard.values():
            for receiver, values in frames[0].items():
                found[receiver] = max(found.get(receiver, 0), rms(values))
        return found

    def hear(self, user: int, positions: Ints, readings: Mapping[int, Floats]) -> list[int]:
        """Take the readings of that user's dwell. Gives the receivers that have stepped together, if any."""
        if user not in self._heard or not np.array_equal(self._heard[user][0], positions):
            self._heard[user] = (positions, deque(maxlen=_FRAMES_KEPT))
        frames, loudest = self._heard[user][1], self.loudest if self._heard[user][1] else {}
        frames.append(readings)
        steps: dict[int, list[int]] = {}
        for receiver in readings:
            if all(len(frame.get(receiver, ())) == len(readings[receiver]) for frame in frames):
                levels = np.array([frame[receiver] for frame in frames])
                if begins := _step_in(levels, _LEAST_STEP_OF_LOUDEST * loudest.get(receiver, 0)):
                    steps.setdefault(begins, []).append(receiver)
        return next((each for each in steps.values() if len(each) >= FEWEST_RECEIVERS), [])


def _step_in(levels: Floats, least: float) -> int | None:
    """The frame from which steady levels became other steady ones, if any. `levels` is frames × cases."""
    least = max(least, _LEAST_STEP * rms(levels[0]))
    if rms(np.ptp(levels, axis=0)) <= least:
        return None
    for begins in range(1, len(levels) - _FRAMES_TO_LAST + 1):
        before, after = levels[:begins], levels[begins:]
        deviations = np.concatenate([before - before.mean(0), after - after.mean(0)])
        scatter = rms(deviations) * np.sqrt(len(levels) / (len(levels) - 2))
        if rms(after.mean(0) - before.mean(0)) > max(least, _OVER_SCATTER * scatter):
            return begins
    return None
