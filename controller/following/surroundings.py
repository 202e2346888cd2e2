"""How a real room differs from the bare geometry, as far as one user's measured strengths show it."""

from typing import NamedTuple

import numpy as np

from controller.arrays import Floats
from controller.following.geometry import Geometry

_FIT_STEPS, _FIT_ROUNDS = 9, 3
_FLOORS = np.array([0, 0.01, 0.03, 0.1, 0.3])
"""To try, as shares of the strongest direct ray's power."""
_MOST_FADING = 0.5
"""Two equal rays fade about as badly as any number do."""
_FADING_PER_MISFIT = 2.5
"""Half of an echo's power changes a gain's size, and the fit absorbs a little of that."""


class Surroundings(NamedTuple):
    scale: float = 1.0
    """The direct rays' power, over the geometry's."""
    floor: float = 0.0
    """The power that echoes bring from any slot, however far, before the cable's loss."""
    fading: float = 0.05
    """The share of a slot's power that comes by echoes, and so changes with the smallest step."""

    def strengths(self, geometry: Geometry, places: Floats) -> Floats:
        """Places × actuators: the local mean power gains."""
        return self.scale * geometry.strengths(places) + self.floor * geometry.guided_powers


def find_seat(geometry: Geometry, strengths: Floats) -> tuple[Floats, Surroundings]:
    """The place that best explains measured strengths. Either side of the cable would do, so y is positive.

    A strength of 0 was not measured.
    """
    if not strengths.any():
        return np.zeros(2), Surroundings()
    peak_x_m = np.average(geometry.actuators_x_m, weights=(strengths / strengths.max()) ** 2)
    quarter_m = geometry.floor_m[1] / 4
    place, reach_m = np.array([peak_x_m, quarter_m]), np.array([geometry.height_m + quarter_m, quarter_m])
    steps = np.linspace(-1, 1, _FIT_STEPS)
    grid = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    for _ in range(_FIT_ROUNDS):  # Each looks more closely around the best of the last.
        places = place + reach_m * grid
        places[:, 1] = np.abs(places[:, 1])
        place, surroundings = best_of(geometry, strengths, places)
        reach_m = reach_m * 3 / _FIT_STEPS
    return place, surroundings


def best_of(geometry: Geometry, strengths: Floats, places: Floats) -> tuple[Floats, Surroundings]:
    """Of these places, by least squares on the sizes of the gains."""
    measured, direct = strengths > 0, geometry.strengths(places)
    floors = _FLOORS[:, None] * (direct / geometry.guided_powers).max(1)
    shapes = np.sqrt(direct + floors[..., None] * geometry.guided_powers)[..., measured]
    lengths = np.linalg.norm(shapes, axis=-1) + 1e-150
    matches = shapes @ np.sqrt(strengths[measured]) / lengths
    best = np.unravel_index(matches.argmax(), matches.shape)
    scale = float((matches[best] / lengths[best]) ** 2)
    misfit = 1 - matches[best] ** 2 / strengths.sum()
    fading = float(np.clip(_FADING_PER_MISFIT * misfit, Surroundings().fading, _MOST_FADING))
    return places[best[1]], Surroundings(scale, scale * float(floors[best]), fading)
