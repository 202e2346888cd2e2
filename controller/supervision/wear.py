"""Counts what each servo has been told to do."""

from typing import TypedDict

import numpy as np

from controller.arrays import Floats
from controller.config.layout import Layout


class Wear(TypedDict):
    """Each list has an entry for each actuator. `travel` is in whole strokes."""

    moves: list[int]
    reversals: list[int]
    travel: list[float]


class WearCounter:
    def __init__(self, layout: Layout) -> None:
        self._stroke = layout.high - layout.low
        self._last_goals = layout.shut.astype(float)
        self._last_ways = np.zeros(len(self._stroke))
        self._moves, self._reversals = np.zeros((2, len(self._stroke)), int)
        self._counts = np.zeros(len(self._stroke))

    def note(self, origins: Floats, goals: Floats) -> None:
        """A shaft whose origin is NaN is taken to set out from its last goal. One whose goal is stays put."""
        origins = np.where(np.isnan(origins), self._last_goals, origins)
        self._last_goals = np.where(np.isnan(goals), origins, goals)
        changes = self._last_goals - origins
        ways = np.sign(changes)
        self._moves += ways != 0
        self._reversals += ways * self._last_ways < 0
        self._counts += np.abs(changes)
        self._last_ways = np.where(ways, ways, self._last_ways)

    def totals(self) -> Wear:
        travel = (self._counts / self._stroke).round(4)
        return Wear(moves=self._moves.tolist(), reversals=self._reversals.tolist(), travel=travel.tolist())
