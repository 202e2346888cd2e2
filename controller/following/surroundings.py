"""How a real room differs from the bare geometry, as far as one user's measured strengths show it."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from controller.arrays import TINY, Floats
from controller.following.geometry import Geometry

_FIT_STEPS, _FIT_ROUNDS = 9, 3
_FLOORS = np.array([0, 0.01, 0.03, 0.1, 0.3])
"""To try, as shares of the strongest direct ray's power."""
_NEIGHBOURHOOD, _HOT = 7, 12.0
"""Fading alone puts one slot in a few hundred this far above the median of its neighbours."""
_FEWEST_TO_JUDGE = 8
"""Measured slots, before their strengths may contradict a reported position."""
_DEVIATIONS = 3.0
"""How many times its stated error a position may be out."""
_CLEAR_MISFIT = 0.05
"""A place that fits worse than the best by less than this is not ruled out."""
_LEAST_FADING, _MOST_FADING = 0.05, 0.5
"""Two equal rays fade about as badly as any number do."""
_FADING_PER_MISFIT = 2.5
"""Half of an echo's power changes a gain's size, and the fit absorbs a little of that."""


class Surroundings(NamedTuple):
    scale: float = 1.0
    """The direct rays' power, over the geometry's."""
    floor: float = 0.0
    """The power that echoes bring from any slot, however far, before the cable's loss."""
    misfit: float = 0.0
    """The share of the measured power that those two leave unexplained."""
    hot_spots: Floats | None = None
    """For each actuator, the further power at 1 m from a reflector that its slot lights up from close by."""

    @property
    def fading(self) -> float:
        """The share of a slot's power that comes by echoes, and so changes with the smallest step."""
        return min(max(_FADING_PER_MISFIT * self.misfit, _LEAST_FADING), _MOST_FADING)

    def strengths(self, geometry: Geometry, places: Floats) -> Floats:
        """Places × actuators: the local mean power gains."""
        strengths = self.scale * geometry.strengths(places) + self.floor * geometry.guided_powers
        if self.hot_spots is None:
            return strengths
        return strengths + self.hot_spots / geometry.distances_m(places) ** 2


def find_seat(geometry: Geometry, strengths: Floats) -> tuple[Floats, Surroundings]:
    """The place that best explains measured strengths. Either side of the cable would do, so y is positive.

    A strength of 0 was not measured.
    """
    if not strengths.any():
        return np.zeros(2), Surroundings()
    usual = _without_hot_spots(geometry, strengths)
    peak_x_m = np.average(geometry.actuators_x_m, weights=(usual / usual.max()) ** 2)
    quarter_m = geometry.floor_m[1] / 4
    place, reach_m = np.array([peak_x_m, quarter_m]), np.array([geometry.height_m + quarter_m, quarter_m])
    for _ in range(_FIT_ROUNDS):  # Each looks more closely around the best of the last.
        places = place + reach_m * _grid()
        places[:, 1] = np.abs(places[:, 1])
        place, surroundings = best_of(geometry, strengths, places)
        reach_m = reach_m * 3 / _FIT_STEPS
    return place, surroundings


def rules_out(geometry: Geometry, strengths: Floats, place: Floats, error_m: float) -> bool:
    """Whether these strengths clearly were not measured at that place.

    A group's slots add up in phase or not by chance, so only many single slots can show that.
    """
    if geometry.sizes.max() > 1 or np.count_nonzero(strengths) < _FEWEST_TO_JUDGE:
        return False
    at_best = find_seat(geometry, strengths)[1].misfit
    there = best_of(geometry, strengths, place + _DEVIATIONS * error_m * _grid())[1].misfit
    return there > at_best + max(2 * at_best, _CLEAR_MISFIT)


def _without_hot_spots(geometry: Geometry, strengths: Floats) -> Floats:
    """Groups differ that much by chance, so only single slots are judged."""
    around = np.median(
        sliding_window_view(np.pad(strengths, _NEIGHBOURHOOD // 2, "reflect"), _NEIGHBOURHOOD), axis=1
    )
    is_hot = (strengths > _HOT * around) & (around > 0) & (geometry.sizes == 1)
    return np.where(is_hot, around, strengths)


def _grid() -> Floats:
    """Rows of x and y, from -1 to 1."""
    steps = np.linspace(-1, 1, _FIT_STEPS)
    return np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)


def best_of(geometry: Geometry, strengths: Floats, places: Floats) -> tuple[Floats, Surroundings]:
    """Of these places, by least squares on the sizes of the gains."""
    as_measured, strengths = strengths, _without_hot_spots(geometry, strengths)
    measured, direct = strengths > 0, geometry.strengths(places)
    floors = _FLOORS[:, None] * (direct / (geometry.guided_powers + TINY)).max(1)
    shapes = np.sqrt(direct + floors[..., None] * geometry.guided_powers)[..., measured]
    lengths = np.linalg.norm(shapes, axis=-1) + 1e-150
    matches = shapes @ np.sqrt(strengths[measured]) / lengths
    best = np.unravel_index(matches.argmax(), matches.shape)
    scale = float((matches[best] / lengths[best]) ** 2)
    misfit = 1 - matches[best] ** 2 / strengths.sum()
    place = places[best[1]]
    hot_spots = (as_measured - strengths) * geometry.distances_m(place[None])[0] ** 2
    return place, Surroundings(
        scale, scale * float(floors[best]), float(misfit), hot_spots if hot_spots.any() else None
    )
