"""Between which positions each of a board's shafts must be, whatever has happened since it was last seen."""

import numpy as np

from controller.arrays import Floats, Ints


class PositionBounds:
    """A shaft moves only towards a goal, and may lose its power anywhere on the way. NaN says nothing."""

    def __init__(self, low: Ints, high: Ints) -> None:
        self.low: Floats = low.astype(float)
        self.high: Floats = high.astype(float)

    def narrow_to(self, positions: Floats) -> None:
        is_known = ~np.isnan(positions)
        np.copyto(self.low, positions, where=is_known)
        np.copyto(self.high, positions, where=is_known)

    def include(self, goals: Floats) -> None:
        np.fmin(self.low, goals, out=self.low)
        np.fmax(self.high, goals, out=self.high)
