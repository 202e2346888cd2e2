"""Each hand-written gradient, against central differences of its own value."""

from dataclasses import replace

import numpy as np
import pytest

from controller.planning.objective import Objective, TravelCurves
from controller.planning.solvers.cases import _worth_and_pull
from controller.planning.solvers.static import _AscentOnSphere
from controller.planning.tours import Tours
from tests.support.rigs import problem

STEP = 1e-7


def differences(function, x):
    steps = STEP * np.eye(x.size).reshape(-1, *x.shape)
    return np.reshape([function(x + step) - function(x - step) for step in steps], x.shape) / (2 * STEP)


def gaussian(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j]


@pytest.mark.parametrize("rest_s", [None, 0.01, 0.47])
def test_of_goodput_with_guards_and_with_glides(rest_s):
    rng = np.random.default_rng(0)
    posed = problem(
        cable__slots=10,
        actuators__groups=2,
        radio={"bandwidth_hz": 6e6, "margin_db": 0.3},
        user={2: {"share": 2}},
    )
    amplitudes = posed.actuators.amplitudes
    curved = amplitudes**2 * np.exp(0.4j * amplitudes.real)
    actuators = replace(posed.actuators, amplitudes=curved, scatter=0.01, leakage=0.02, error=0.03)
    posed = replace(posed, actuators=actuators, background=1e-4 * gaussian(rng, 4, 3))
    tours = Tours(np.array([[0, 2, 1, 3]]), np.array([[True, True, False, True]]))
    objective, weights = Objective(posed, TravelCurves(actuators), tours, rest_s), rng.uniform(0.5, 2, (1, 4))
    apertures = rng.uniform(0.05, 0.95, (1, 4, 5))

    expected = differences(lambda x: np.sum(weights * objective.value(x).earned), apertures)
    found = objective.gradient(objective.value(apertures), weights, sharpness=1e4)
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_of_the_mean_rate_over_cases():
    rng = np.random.default_rng(1)
    basis, offsets, x = rng.normal(size=(2, 6, 5)), rng.normal(size=(2, 1, 6)), rng.random((2, 3, 5))
    expected = differences(lambda x: _worth_and_pull(basis, offsets, x)[0].sum(), x)
    np.testing.assert_allclose(2 * _worth_and_pull(basis, offsets, x)[1], expected, atol=1e-6)


def test_of_the_static_sum_rate():
    rng = np.random.default_rng(2)
    channels, background, x = gaussian(rng, 3, 2, 5), gaussian(rng, 3, 2), rng.random((1, 5))
    search = _AscentOnSphere(channels, background, 0.0, 1.0)

    def powers(x):
        return np.abs(channels @ x[0] + background) ** 2

    search._stepped = lambda x, previous, pull, *_: pull
    found = 2 * search.look(x)[1](x, 1 / (1 + powers(x))[None])
    np.testing.assert_allclose(found, differences(lambda x: np.log1p(powers(x)).sum(), x), atol=1e-6)
