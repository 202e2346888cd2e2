"""A slot whose curve is known less well than the rest has a margin of its own in the feed gain."""

from dataclasses import replace

import numpy as np
import pytest

from controller.measuring.calibration.applying import with_curves
from controller.measuring.calibration.stored import Calibration, Curve
from tests.support.rigs import parts, problem

RIG = {"cable__slots": 7, "room__length_m": 7}


def curve(actuator, middle=0.5, residual=0.0, phase=1.0, **more):
    shape = {"positions": [1000, 1500, 2000], "amplitudes": [0, middle, 1], "phases_deg": [phase, 0, 0]}
    return Curve(actuator=actuator, status="good", residual=residual, **shape, **more)


def test_it_grows_with_noise_more_so_by_power_and_is_largest_with_no_curve():
    loaded = parts(**RIG).loaded
    curves = [
        curve(1, 0.45),
        curve(2, 0.55),
        curve(3, 0.45),
        curve(4, 0.55, 0.04),
        curve(5, 0.5, 0.04, phase=0),
    ]
    curves.append(curve(6, residual=None, borrowed=True))
    model, _ = with_curves(loaded.layout, loaded.config, Calibration(rig=None, actuators=curves))
    errors = [0.005] * 3 + [np.hypot(0.005, 0.018), 0.014 + 0.06, np.hypot(0.005, 0.05), 0.2]
    assert model.own_margins == pytest.approx(2 * (np.array(errors) - 0.005), abs=1e-3)


@pytest.mark.parametrize(("aperture", "most"), [(0, 0), (0.05, 0.1), (0.5, 0.6), (0.95, 1), (1, 1)])
def test_it_counts_only_for_its_own_slot_and_not_at_either_end(aperture, most):
    usual = problem(**RIG)
    doubtful = replace(usual, actuators=replace(usual.actuators, own_margins=0.1 * np.eye(7)[0]))
    assert doubtful.let_out(np.full(7, aperture)) == pytest.approx([most] + [aperture] * 6)
