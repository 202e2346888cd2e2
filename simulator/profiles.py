"""Moves that a bus servo's registers hold below the pace of its motor.

As in a real servo, a set point runs ahead along the profile and the shaft follows it. So a jam or a slow
motor still acts on top.
"""

from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from simulator.shutters import Shutters

_TICK_S = 0.01
"""Short beside a stroke, and long enough that the shutters' history still covers several seconds."""


class MotionLimits(NamedTuple):
    """Limits, in counts and seconds. A speed of 0 holds the shaft still."""

    speed: float = inf
    acceleration: float = inf

    @property
    def is_free(self) -> bool:
        return self.speed == inf and self.acceleration == inf


class _Profile(NamedTuple):
    origin: float
    target: float
    began: float
    top_speed: float
    ramp_s: float

    @property
    def ends(self) -> float:
        return self.began + abs(self.target - self.origin) / self.top_speed + self.ramp_s

    def set_point(self, time: float) -> float:
        elapsed_s, left_s = max(time - self.began, 0), self.ends - time
        if left_s <= 0:
            return self.target
        velocity = self.top_speed if self.target > self.origin else -self.top_speed
        if elapsed_s < self.ramp_s:
            return self.origin + velocity * elapsed_s**2 / (2 * self.ramp_s)
        if left_s < self.ramp_s:
            return self.target - velocity * left_s**2 / (2 * self.ramp_s)
        return self.origin + velocity * (elapsed_s - self.ramp_s / 2)


class Profiles:
    def __init__(self, shutters: Shutters) -> None:
        self._shutters = shutters
        self._running: dict[int, _Profile] = {}
        self._held: set[int] = set()
        self._next_tick = 0.0

    def start(self, index: int, origin: float, target: float, pace: MotionLimits, now: float) -> None:
        if pace.speed == 0:
            self._held.add(index)
            here = np.where(np.arange(self._shutters.count) == index, origin, np.nan)
            self._shutters.command(here, now, "profile")
            return
        if not self._running:
            self._next_tick = now + _TICK_S
        top_speed = min(pace.speed, sqrt(abs(target - origin) * pace.acceleration))
        self._running[index] = _Profile(origin, target, now, top_speed, top_speed / pace.acceleration)

    def cancel(self, index: int) -> None:
        self._running.pop(index, None)
        self._held.discard(index)

    def is_moving(self, index: int) -> bool:
        return index in self._running

    def is_unfinished(self, index: int) -> bool:
        """Whether the shaft has a goal that its registers have not yet let it reach."""
        return index in self._running or index in self._held

    def advance(self, now: float) -> None:
        while self._running and self._next_tick <= now:
            tick, set_points = self._next_tick, np.full(self._shutters.count, np.nan)
            for index, profile in list(self._running.items()):
                set_points[index] = profile.set_point(tick)
                if tick >= profile.ends:
                    del self._running[index]
            self._shutters.command(set_points, tick, "profile")
            self._next_tick += _TICK_S
