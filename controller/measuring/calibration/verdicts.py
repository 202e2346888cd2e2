"""Turns sweeps into curves, and lists what is found wrong with each."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from controller.measuring.calibration.fitting import (
    LEAST_SWING_OVER_NOISE,
    PLAIN_OVER_NOISE,
    CurveFit,
    Sweep,
    fit_sweep,
    noise_of,
)
from controller.measuring.calibration.monotone import GRID
from controller.measuring.calibration.pooling import pooled
from controller.measuring.calibration.reversal import find_reversed
from controller.measuring.calibration.stored import Curve, Finding

_LEAST_SWING_OVER_BASELINE, _SURE_SWING_OVER_BASELINE = 3.0, 12.0
"""Without phase the baseline cannot truly be subtracted, at a cost of up to half its ratio to the swing."""
_MOST_CHECK_ERROR = 0.05
_MOST_BASELINE_JUMP = 0.2
"""Both are shares of the swing."""
_NOISE_ALLOWANCE = 4
"""Each of those two limits is raised by this many times the noise."""
_FEWEST_TO_CHECK = 7
"""Positions, for some to be left out as checks."""
_CHECK_EVERY = 4
_FLAT_SWING = 1e-3
"""A swing below this share of the baseline is no response, however small the noise."""
_AMPLE_SWING_OVER_NOISE = 5 * LEAST_SWING_OVER_NOISE
_STORED = slice(None, None, 2)
"""The points of GRID that go into the file."""
_LEAST_NET_SWING = 0.45
"""A blade that floats above its slot passes as much at either end, and dips only in between."""
_MANY_FLOATING = 1 / 3
"""A share of the sweeps."""
_FAINT_SWING = 0.2
"""A share of the baseline."""
_FEWEST_TO_JUDGE_LEAKAGE = 7
_MOST_BASELINE = 2.5
"""Over the norm of all the swings. Shutters that pass 0.8 when shut give about 4."""


def judge(sweeps: Sequence[Sweep], kept: Sequence[Curve] = (), common_baseline: bool = False) -> list[Curve]:
    """Curves for `sweeps`, merged with any `kept` from before, in order of actuator.

    `common_baseline` is for a live sweep, in which all began from the same state of the rig.
    """
    usual_swing = float(np.median([np.abs(sweep.changes).max() for sweep in sweeps]))
    reversals = find_reversed(sweeps, common_baseline)
    # A few slots say nothing of how much leakage the whole cable should have.
    is_explained = reversals.baseline_explained or len(sweeps) < max(len(kept) / 2, 2)
    sure_of_ends = is_explained or reversals.shapes_show_ends  # The baseline may be a direct path.
    curves = {curve.actuator: curve for curve in kept}
    all_leak = common_baseline and not is_explained and _baseline_swamps(sweeps, reversals.indexes)
    turned = {
        each.actuator: each.turned_round() if index in reversals.indexes else each
        for index, each in enumerate(sweeps)
    }
    for number, sweep in turned.items():
        curves[number] = _curve(sweep, usual_swing, sure_of_ends, checks_planned=common_baseline)
    clear = [each for each in sweeps if _responds(turned[each.actuator])]
    for sweep in clear if all_leak else _floating(clear):
        curves[sweep.actuator] = _leaky(sweep, turned[sweep.actuator], usual_swing)
    merged = pooled(list(curves.values()), fresh={each.actuator for each in sweeps})
    return sorted(_with_gaps_filled(merged), key=lambda curve: curve.actuator)


def _with_gaps_filled(curves: list[Curve]) -> list[Curve]:
    """A working actuator that could not be measured borrows the median curve, if there is one."""
    measured = [curve for curve in curves if curve.residual is not None]
    lenders = [curve for curve in measured if curve.findings <= {"reversed"}]
    if not lenders:
        lenders = [curve for curve in measured if curve.findings <= {"reversed", "unverified"}]
    if not lenders:
        return curves

    def has_none(curve: Curve) -> bool:
        return curve.residual is None and not curve.findings & {"stuck", "leaky"}

    return [_borrow(curve, lenders) if has_none(curve) else curve for curve in curves]


def _baseline_swamps(sweeps: Sequence[Sweep], reversed_indexes: set[int]) -> bool:
    left = np.mean([each.baseline for each in sweeps]) + sum(sweeps[n].full_change for n in reversed_indexes)
    swings = [np.abs(each.changes).max() for each in sweeps]
    is_too_large = bool(abs(left) > _MOST_BASELINE * np.linalg.norm(swings))
    return is_too_large and len(sweeps) >= _FEWEST_TO_JUDGE_LEAKAGE


def _floating(sweeps: list[Sweep]) -> list[Sweep]:
    """Those that end where they began.

    One faint slot can do so by delaying the wave of a baseline or a reference. Many cannot.
    """
    found = [each for each in sweeps if _ends_where_it_began(each)]
    if len(found) >= max(_MANY_FLOATING * len(sweeps), 2):
        return found
    return [
        each
        for each in found
        if not each.had_references and np.abs(each.changes).max() > _FAINT_SWING * abs(each.baseline)
    ]


def _ends_where_it_began(sweep: Sweep) -> bool:
    """Seen at several positions and with a steady baseline, so that it is no passing disturbance."""
    sizes = np.abs(sweep.changes)
    is_plain = np.count_nonzero(sizes > sizes.max() / 2) > 2 and sweep.baseline_jump < sizes.max() / 2
    return bool(is_plain and abs(sweep.full_change) < _LEAST_NET_SWING * sizes.max())


def _curve(sweep: Sweep, usual_swing: float, sure_of_ends: bool, checks_planned: bool) -> Curve:
    """Its own, or a straight line where the readings or their fit cannot be used."""
    findings = _found_in_readings(sweep, usual_swing)
    if findings - {"reversed"}:
        return _straight(sweep).with_findings(findings)
    fit = _checked_fit(sweep)
    findings |= _found_in_fit(sweep, fit, checks_planned)
    if sweep.probe_is_in_doubt or not sure_of_ends:
        findings.add("unverified")
    is_usable = "weak" not in findings and not _is_bent_by_references(sweep, fit)
    return (_stored(sweep, fit) if is_usable else _straight(sweep)).with_findings(findings)


def _leaky(as_swept: Sweep, turned: Sweep, usual_swing: float) -> Curve:
    """It has no curve to check. If it passes as much at either end, the sweep cannot tell which is shut."""
    sweep = as_swept if _ends_where_it_began(as_swept) else turned
    return _straight(sweep).with_findings(_found_in_readings(sweep, usual_swing) | {"leaky"})


def _found_in_readings(sweep: Sweep, usual_swing: float) -> set[Finding]:
    noise, swing = noise_of(sweep), float(np.abs(sweep.changes).max())
    responds = _responds(sweep)
    is_stuck = not responds and _is_stuck(sweep, swing, usual_swing, noise)
    # It did not shut again, or the probe moved.
    baseline_jumped = sweep.baseline_jump > _MOST_BASELINE_JUMP * swing + _NOISE_ALLOWANCE * noise
    tests: dict[Finding, bool] = {
        "stuck": is_stuck,
        "weak": not responds and not is_stuck,
        "unverified": responds and (baseline_jumped or sweep.is_out_of_phase),
        "reversed": sweep.backwards,
    }
    return {finding for finding, is_found in tests.items() if is_found}


def _found_in_fit(sweep: Sweep, fit: CurveFit, checks_planned: bool) -> set[Finding]:
    tolerance = _MOST_CHECK_ERROR + _NOISE_ALLOWANCE * noise_of(sweep) / np.abs(sweep.changes).max()
    # A live sweep holds no reading out only if it has visited every position that the actuator has.
    is_exhaustive = checks_planned and not sweep.held_out.any()
    is_unchecked = fit.check_error is None and not is_exhaustive
    missed_check = (fit.check_error or 0) > tolerance
    misfits = 2 * fit.residual > tolerance
    is_muddied = not sweep.has_phase and fit.swing < _SURE_SWING_OVER_BASELINE * abs(sweep.baseline)
    is_bent = _is_bent_by_references(sweep, fit)
    falls = fit.reach < 1 or not (fit.monotone or is_muddied)
    tests: dict[Finding, bool] = {
        # The fit may show more noise than the readings seemed to have, unless it misses them at a dip.
        "weak": LEAST_SWING_OVER_NOISE * fit.residual > 1 and not (misfits and falls),
        "non-monotone": falls and not is_bent,
        "unverified": is_unchecked or missed_check or misfits or is_muddied or is_bent,
    }
    return {finding for finding, is_found in tests.items() if is_found}


def _responds(sweep: Sweep) -> bool:
    """Whether the shaft went all the way, and the readings stand clear of the noise and the baseline."""
    is_clear = np.abs(sweep.changes).max() > LEAST_SWING_OVER_NOISE * noise_of(sweep)
    is_drowned = sweep.changes.real.max() < _LEAST_SWING_OVER_BASELINE * abs(sweep.baseline)
    return bool(sweep.stuck_at is None and is_clear and (sweep.has_phase or not is_drowned))


def _is_bent_by_references(sweep: Sweep, fit: CurveFit) -> bool:
    """A reference that is out of phase gives the same shape as a shutter that is not monotone."""
    return sweep.had_references and (fit.reach < 1 or not fit.monotone)


def _is_stuck(sweep: Sweep, swing: float, usual_swing: float, noise: float) -> bool:
    """No response, where the others show that one would have been plain to see, means no motion."""
    if sweep.stuck_at is not None:
        return True
    baseline = abs(sweep.baseline)
    is_flat = swing <= max(PLAIN_OVER_NOISE * noise, _FLAT_SWING * baseline)
    would_show = (
        max(usual_swing, baseline) > _AMPLE_SWING_OVER_NOISE * noise and baseline >= PLAIN_OVER_NOISE * noise
    )
    return is_flat and would_show and not sweep.seen_to_move


def _checked_fit(sweep: Sweep) -> CurveFit:
    """If the sweep holds no readings out, a second fit leaves some out, to give the check error."""
    fit = fit_sweep(sweep)
    if (
        fit.check_error is None
        and len(np.unique(sweep.shares[sweep.shares <= fit.reach])) >= _FEWEST_TO_CHECK
    ):
        rank = sweep.shares.argsort().argsort()
        held_out = (
            (rank % _CHECK_EVERY == _CHECK_EVERY // 2) & (sweep.shares > 0) & (sweep.shares < fit.reach)
        )
        return fit._replace(check_error=fit_sweep(replace(sweep, held_out=held_out)).check_error)
    return fit


def _stored(sweep: Sweep, fit: CurveFit) -> Curve:
    positions = sweep.shut + GRID[_STORED] * fit.reach * (sweep.open - sweep.shut)
    return Curve(
        actuator=sweep.actuator,
        status="good",
        positions=[float(f"{x:.12g}") for x in positions],
        amplitudes=fit.amplitudes[_STORED].round(5).tolist(),
        phases_deg=fit.phases_deg[_STORED].round(2).tolist(),
        backlash=fit.backlash,
        residual=fit.residual,
        check_error=fit.check_error,
    )


def _straight(sweep: Sweep) -> Curve:
    ends = {"positions": [sweep.shut, sweep.open], "amplitudes": [0, 1], "phases_deg": [0, 0]}
    return Curve.model_validate(
        {"actuator": sweep.actuator, "status": "good", "stuck_at": sweep.stuck_at, **ends}
    )


def _borrow(weak: Curve, good: list[Curve]) -> Curve:
    shares = GRID[_STORED]
    values = np.array([curve.at(np.interp(shares, [0, 1], _ends(curve))) for curve in good])
    phases = [np.interp(shares, np.linspace(0, 1, len(each.phases_deg)), each.phases_deg) for each in good]
    plays = [curve.backlash / np.ptp(curve.positions) for curve in good if curve.backlash is not None]
    update = {
        "borrowed": True,
        "positions": np.interp(shares, [0, 1], _ends(weak)).tolist(),
        "amplitudes": np.median(np.abs(values), 0).round(5).tolist(),
        "phases_deg": np.median(phases, 0).round(2).tolist(),
        "backlash": float(np.median(plays) * np.ptp(weak.positions)) if plays else None,
    }
    return weak.model_copy(update=update)


def _ends(curve: Curve) -> list[float]:
    return [curve.positions[0], curve.positions[-1]]
