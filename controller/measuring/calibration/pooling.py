"""Draws noisy curves towards what the rig's other shutters show.

A slot far from the probe is measured poorly, yet it may be another user's strongest. Shutters are built
alike, so the others say much about it. Each curve moves as far as its own noise outweighs the true spread
between shutters, and one that plainly differs from the rest keeps its own shape.
"""

from collections.abc import Sequence

import numpy as np

from controller.arrays import Floats
from controller.measuring.calibration.stored import Curve

ERROR_PER_RESIDUAL = 0.45
"""A smooth curve through two dozen readings is this much surer than each of them."""
_BACKLASH_ERROR_PER_RESIDUAL = 0.35
"""As a share of the travel."""
_FEWEST_TO_POOL = 8
_FAINTEST = 0.1
"""Below this amplitude, a curve's phase is extended from larger readings."""
_OUTLIER_DEVIATIONS = 3.0
"""A curve that is this many standard deviations from the mean, as an rms, keeps its own shape."""
_ROUNDS = 20


def pooled(curves: Sequence[Curve], fresh: set[int]) -> list[Curve]:
    """Only the curves of the `fresh` actuators change. The others have been pooled before."""
    alike = [each for each in curves if each.findings <= {"reversed", "unverified"} and each.residual]
    alike = [each for each in alike if len(each.positions) == len(alike[0].positions)]
    if len(alike) < _FEWEST_TO_POOL:
        return list(curves)
    residuals = np.array([[each.residual] for each in alike])
    errors = ERROR_PER_RESIDUAL * residuals
    travels = np.array([[np.ptp(each.positions)] for each in alike])
    amplitudes = np.maximum.accumulate(_shrunk(np.array([each.amplitudes for each in alike]), errors), axis=1)
    phase_errors = np.degrees(errors / np.maximum(amplitudes.mean(0), _FAINTEST))
    phases = _shrunk(np.array([each.phases_deg for each in alike]), phase_errors)
    plays = np.array([[each.backlash or 0] for each in alike]) / travels
    backlashes = _shrunk(plays, _BACKLASH_ERROR_PER_RESIDUAL * residuals) * travels

    changed = {}
    for row, each in enumerate(alike):
        update: dict[str, object] = {"amplitudes": amplitudes[row].round(5).tolist()}
        if all(other.has_phase for other in alike):
            update["phases_deg"] = phases[row].round(2).tolist()
        if all(other.backlash is not None for other in alike):
            update["backlash"] = float(backlashes[row, 0])
        if each.actuator in fresh:
            changed[each.actuator] = each.model_copy(update=update)
    return [changed.get(each.actuator, each) for each in curves]


def _shrunk(values: Floats, errors: Floats) -> Floats:
    """`values` is curves × points. `errors` are their standard errors, and broadcast to that."""
    noise = np.broadcast_to(errors**2, values.shape)
    spread = values.var(0)
    for _ in range(_ROUNDS):  # The mean and the spread each depend on the other.
        weights = 1 / (noise + spread)
        mean = np.average(values, 0, weights)
        spread = np.maximum(np.average((values - mean) ** 2 - noise, 0, weights**2), 0)
    oddness = np.mean((values - mean) ** 2 / (noise + spread), axis=1, keepdims=True)
    own_spread = np.where(oddness > _OUTLIER_DEVIATIONS**2, oddness * (noise + spread), spread)
    return mean + (values - mean) * own_spread / (own_spread + noise)
