"""The fits' hand-written derivatives, against finite differences."""

import numpy as np
from scipy.optimize import approx_fprime

from controller.measuring.calibration import fitting, motion
from controller.measuring.calibration.monotone import GRID


def test_the_slope_of_a_reading_against_backlash():
    curve = GRID**2 * (3 - 2 * GRID)
    shafts, directions = np.tile(np.linspace(0.2, 0.8, 7), 2), np.repeat([1.0, -1.0], 7)
    play, step = 0.06, 0.02  # The step spans several cells of the grid.

    def readings(play):
        return np.interp(fitting._blade_positions(shafts, directions, play), GRID, curve)

    slopes = fitting._slopes_against_play(
        curve, fitting._blade_positions(shafts, directions, play), directions
    )
    np.testing.assert_allclose(
        slopes, (readings(play + step) - readings(play - step)) / (2 * step), atol=2e-3
    )


def test_the_gradient_of_a_strokes_time():
    unknowns = np.array([np.log(0.2), np.log(0.05), 0.01, 0.005])
    expected = approx_fprime(unknowns, lambda point: motion._as_fit(point).seconds(1))
    np.testing.assert_allclose(motion._stroke_time_gradient(unknowns), expected, atol=1e-6)
