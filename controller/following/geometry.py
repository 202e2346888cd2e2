"""What the cable's geometry alone says of a user at some place: the direct ray from each slot."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from controller.arrays import Complexes, Floats, Ints

_LIGHT_M_PER_S = 299_792_458.0


@dataclass(frozen=True)
class Geometry:
    """The cable runs along x at y = 0, `height_m` above the users. Places are rows of x and y, in metres."""

    slots_x_m: Floats
    height_m: float
    loss_db_per_m: float
    permittivity: float
    frequencies_hz: Floats
    """The carrier is the middle one."""
    floor_m: Floats
    """The room's length and width. Its centre is the origin."""
    sizes: Ints
    """How many slots each actuator moves."""

    @cached_property
    def wavenumber(self) -> float:
        """At the carrier, in radians per metre."""
        return 2 * np.pi * float(np.median(self.frequencies_hz)) / _LIGHT_M_PER_S

    def by_actuator(self, by_slot: np.ndarray) -> np.ndarray:
        """Sums over each actuator's slots, along the last axis."""
        return np.add.reduceat(by_slot, self.sizes.cumsum() - self.sizes, axis=-1)

    def by_slot(self, gains: Complexes) -> Complexes:
        """Slots that move together share their actuator's gain equally."""
        return np.repeat(gains / self.sizes, self.sizes, axis=-1)

    def strengths(self, places: Floats) -> Floats:
        """Places × actuators: the local mean power gain of each, when fully open."""
        return self.by_actuator(self._amplitudes(self._squared_distances(places)) ** 2)

    def gains(self, place: Floats) -> Complexes:
        """Frequencies × actuators."""
        squared = self._squared_distances(place[None])[0]
        paths_m = np.sqrt(self.permittivity) * self._along_m + np.sqrt(squared)
        turns = self.frequencies_hz[:, None] * paths_m / _LIGHT_M_PER_S
        return self.by_actuator(self._amplitudes(squared) * np.exp(-2j * np.pi * turns))

    def turns(self, origin: Floats, places: Floats) -> Floats:
        """Places × actuators: by how many radians each direct ray turns, on the way there from `origin`."""
        return self.wavenumber * (self.distances_m(origin[None]) - self.distances_m(places))

    def distances_m(self, places: Floats) -> Floats:
        """Places × actuators."""
        return np.sqrt((places[:, :1] - self.actuators_x_m) ** 2 + places[:, 1:] ** 2 + self.height_m**2)

    def directions(self, place: Floats) -> Floats:
        """Actuators × (x, y): the level part of the unit vector from a place towards each."""
        offsets = np.column_stack([self.actuators_x_m - place[0], np.full(len(self.sizes), -place[1])])
        return offsets / np.sqrt(np.sum(offsets**2, axis=1, keepdims=True) + self.height_m**2)

    @cached_property
    def guided_powers(self) -> Floats:
        """What the cable's own loss leaves to each actuator's slots."""
        return self.by_actuator(10 ** (-self.loss_db_per_m * self._along_m / 10))

    @cached_property
    def actuators_x_m(self) -> Floats:
        return self.by_actuator(self.slots_x_m) / self.sizes

    @cached_property
    def _along_m(self) -> Floats:
        return self.slots_x_m - self.slots_x_m[0]

    def _squared_distances(self, places: Floats) -> Floats:
        return (places[:, :1] - self.slots_x_m) ** 2 + places[:, 1:] ** 2 + self.height_m**2

    def _amplitudes(self, squared_distances: Floats) -> Floats:
        """Free space, times a slot's pattern, which is the sine of the downward angle."""
        guided = 10 ** (-self.loss_db_per_m * self._along_m / 20)
        return guided * self.height_m / (2 * self.wavenumber * squared_distances)


def apart_m(places: Floats, other: Floats) -> Floats:
    """As the cable sees it, which cannot tell one side from the other."""
    return np.hypot(places[:, 0] - other[0], np.abs(places[:, 1]) - abs(other[1]))
