"""Phase retrieval's hand-written derivatives, against finite differences."""

import numpy as np
from scipy.optimize import approx_fprime

from controller.measuring.sounding import phase_retrieval


def test_the_jacobian_of_the_magnitudes_against_the_gains_and_the_floor():
    rng = np.random.default_rng(0)
    matrix, point = rng.random((12, 4)), np.append(rng.normal(size=8), 0.1)
    expected = approx_fprime(point, lambda each: phase_retrieval._predict(matrix, each).magnitudes)
    np.testing.assert_allclose(phase_retrieval._jacobian(matrix, point), expected, atol=1e-5)


def test_the_slopes_from_which_the_errors_are_estimated():
    rng = np.random.default_rng(1)
    matrix, parts = rng.random((12, 4)), rng.normal(size=8)
    expected = approx_fprime(parts, lambda each: np.abs(matrix @ each.view(complex)))
    np.testing.assert_allclose(phase_retrieval._slopes(matrix, parts.view(complex)), expected, atol=1e-5)
