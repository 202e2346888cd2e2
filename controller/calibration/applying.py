"""Puts a stored calibration into the controller's model of the actuators."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from controller.calibration.pooling import ERROR_PER_RESIDUAL
from controller.calibration.stored import Calibration, Curve, MoveTime, RigIdentity
from controller.config.layout import Layout
from controller.config.schema import Config
from controller.errors import InputError, listed
from controller.scheduling.actuators import Actuators

UNCALIBRATED_ERROR = 0.2
"""About how far a square law or an S-curve lies from a straight line."""
UNTIMED_DOUBT = 0.125
"""A servo that accelerates for half of its move strays this far from a steady one."""
_TIMED_DOUBT = 0.03
_LEAST_ERROR = 0.015
"""Leakage and dead band, which a sweep with its baseline subtracted does not show."""
_LEAKAGE = 0.01
"""A shut slot is taken to be at least 40 dB down."""
_LEAST_SCATTER = 0.005
"""Dead band, and backlash that is not quite taken up."""
_LEAST_SCATTER_BY_POWER = 0.01
"""Without phase, the baseline is not subtracted quite truly, and that bends every curve alike."""

_TREATMENT = {
    "weak": "too weak to measure, so the median curve stands in, or a straight line if there is none",
    "stuck": "stuck, and planned around",
    "reversed": "mounted the other way from the config, and driven as measured; flip `reversed` there",
    "non-monotone": "non-monotone, and used up to the peak",
    "unverified": "unverified, and used all the same",
    "leaky": "found not to shut, so `run` is refused",
}


def belongs_to(calibration: Calibration, rig: RigIdentity, name: str) -> tuple[bool, list[str]]:
    """Whether it can be used at all, and warnings for the user."""
    highest = max(
        [each.actuator for each in calibration.actuators] + [each.actuator for each in calibration.timings]
    )
    if highest > len(rig.sizes) or (calibration.rig and calibration.rig.sizes != rig.sizes):
        return False, [
            f"{name} is from another rig, with other slots or groups, and is ignored; calibrate this one"
        ]
    if not calibration.rig:
        return True, [f"{name} is not tied to any rig; fit it with --config, so that a mix-up is noticed"]
    if differences := calibration.rig.differences(rig):
        return True, [
            f"{name} is from another rig (it differs in {', '.join(differences)}); calibrate this one"
        ]
    return True, []


def with_timings(model: Actuators, timings: Sequence[MoveTime], name: str) -> tuple[Actuators, list[str]]:
    """One that was not timed is taken to be as slow as the slowest, or as the config if that is slower."""
    by_row = {each.actuator - 1: each for each in timings}
    slowest = max(timings, key=lambda each: each.ms(model.travel[each.actuator - 1]))
    cruise_s, ramp_s, lag_s = np.empty((3, len(model.rows)))
    for row in model.rows.tolist():
        timing = by_row.get(row, slowest)
        cruise_s[row] = model.travel[timing.actuator - 1] / timing.counts_per_s
        ramp_s[row], lag_s[row] = timing.ramp_ms / 1e3, timing.lag_ms / 1e3
        if row not in by_row:
            cruise_s[row] = max(cruise_s[row], model.cruise_s[row] - ramp_s[row] - lag_s[row])
    warnings = []
    if untimed := [row + 1 for row in model.rows.tolist() if row not in by_row]:
        warnings.append(f"{name} has no timing for {listed('actuator', untimed)}, so the slowest is assumed")
    doubt = np.where(np.isin(model.rows + 1, untimed), UNTIMED_DOUBT, _TIMED_DOUBT)
    return replace(model, cruise_s=cruise_s, ramp_s=ramp_s, lag_s=lag_s, timing_doubt=doubt), warnings


def with_curves(layout: Layout, config: Config, calibration: Calibration) -> tuple[Actuators, list[str]]:
    """The model, and warnings for the user."""
    name, count = config.calibration.file, len(layout.sizes)
    curves = {curve.actuator - 1: curve for curve in calibration.actuators}
    warnings = []
    if missing := [row + 1 for row in range(count) if row not in curves]:
        warnings.append(f"{name} lacks {listed('actuator', missing)}, taken as linear; add them with --slots")
    measured_layout = as_measured(layout, calibration.actuators)
    for status, treatment in _TREATMENT.items():
        numbers = [curve.actuator for curve in curves.values() if curve.status == status]
        if status == "reversed":  # Against the config as it is now, which may have been put right.
            numbers = (np.flatnonzero(measured_layout.shut != layout.shut) + 1).tolist()
        if numbers:
            warnings.append(f"{name}: {listed('actuator', numbers)}: {treatment}")

    backlash, shut = np.zeros(count), measured_layout.shut
    for row, curve in curves.items():
        backlash[row] = curve.backlash or 0
        _check_overlap(curve, layout, str(name))
    model = Actuators.build(measured_layout, config, {row: curve.at for row, curve in curves.items()})
    stuck = {
        row: int(
            np.clip(
                shut[row] if curve.stuck_at is None else curve.stuck_at, layout.low[row], layout.high[row]
            )
        )
        for row, curve in curves.items()
        if curve.status == "stuck"
    }
    measured = [curve.residual for curve in curves.values() if curve.residual is not None]
    error = (
        float(np.hypot(_LEAST_ERROR, np.median(measured)))
        if 2 * len(measured) >= count
        else UNCALIBRATED_ERROR
    )
    has_phase = any(any(curve.phases_deg or ()) for curve in curves.values())
    least_scatter = _LEAST_SCATTER if has_phase else _LEAST_SCATTER_BY_POWER
    scatter = float(np.hypot(least_scatter, ERROR_PER_RESIDUAL * np.median(measured or [0])))
    model = replace(
        model,
        timing_doubt=UNTIMED_DOUBT,
        backlash=backlash,
        error=min(error, UNCALIBRATED_ERROR),
        leakage=_LEAKAGE,
        scatter=scatter,
    )
    return model.pinned(stuck), warnings


def as_measured(layout: Layout, curves: Iterable[Curve]) -> Layout:
    """The layout, with shut and open swapped wherever a curve runs the other way."""
    shut, opened = layout.shut.copy(), layout.open.copy()
    for curve in curves:
        row = curve.actuator - 1
        if (curve.positions[-1] > curve.positions[0]) != (opened[row] > shut[row]):
            shut[row], opened[row] = opened[row], shut[row]
    return replace(layout, shut=shut, open=opened)


def _check_overlap(curve: Curve, layout: Layout, name: str) -> None:
    low, high = layout.low[curve.actuator - 1], layout.high[curve.actuator - 1]
    if np.ptp(np.abs(curve.at(np.array([low, high])))) < 0.25:
        raise InputError(
            f"{name}: actuator {curve.actuator} was measured from {curve.positions[0]:g} "
            f"to {curve.positions[-1]:g}, "
            f"but the config lets it travel from {low} to {high}; set min_position and max_position to suit"
        )
