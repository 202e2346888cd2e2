"""Fits a servo's top speed, ramp and lag to what was seen during its moves (docs/timing.md).

Waiting for a reading to stop changing is not enough. A slowing shaft takes a tenth of its time over the last
hundredth of its way, and a probe's noise hides that. So the whole of every move is fitted.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from controller.arrays import Floats
from controller.planning.actuators import ramped_progress, ramped_s

_CURVE_KNOTS = 13
"""A probe's reading is any line through this many evenly spaced points. A position is a straight one."""
_MOST_UNEXPLAINED = 0.3
"""The rms misfit, over the rms variation of the readings. Noise or drift alone gives nearly 1."""
_MOST_DOUBT = 0.06
"""The standard error of a stroke's time, as a share of it."""
_STANDARD_ERRORS = 2.0
"""How many of them are added to the time that is allowed."""
_MARGIN = 1.02
"""For a warmer servo, or a weaker supply."""
_UNSETTLED_OVER_NOISE = 6.0
"""A reading this far from its final value shows a shaft that is still moving."""
_LEAST_NOISE = 0.002
"""As a share of the swing: a position is only known to the nearest count."""
_USUAL_PLAY, _MOST_PLAY = 0.005, 0.15
"""Half of the backlash, as a share of the travel."""
_USUAL_RAMP = 0.2
"""The first guess of the ramp time, over the cruise time."""
_TOLERANCE = 1e-4
_CRUISE_GUESSES = (0.5, 1.0, 2.0)
"""Multiples of the caller's guess. The fit starts from whichever is closest."""
_MOST_CRUISE_FACTOR = 50
"""The fitted cruise time stays within this factor of the caller's guess, either way."""
_MOST_RAMP_DIVISOR, _MOST_RAMP_FACTOR = 500, 10
"""The fitted ramp time stays between the guess over the first, and the guess times the second."""
_FEWEST_FOR_QUARTERS = 8
"""Readings of a move: two for each quarter of its watch."""
_TAIL_MARGIN_S = 0.005
"""A servo bus begins to confirm a move a few milliseconds before its guard ends."""
_STILL_CHANGING = 0.03
"""Of the swing, over the last quarter of a watch. Drift alone, spread over twelve moves, gives less."""


class MoveTrace(NamedTuple):
    """One move, between two shares of the travel. Times are from when it was due to begin."""

    origin: float
    target: float
    times_s: Floats
    values: np.ndarray
    """Positions, or a probe's amplitudes."""
    flagged: np.ndarray
    """Whether the board itself said that the shaft was moving."""

    def blanked(self) -> "MoveTrace":
        """The same move, with its readings thrown away."""
        return self._replace(times_s=self.times_s[:0], values=self.values[:0], flagged=self.flagged[:0])


class MotionFit(NamedTuple):
    cruise_s: float
    """What a whole stroke would take at top speed."""
    ramp_s: float
    lag_s: float

    def seconds(self, share: float) -> float:
        return self.lag_s + float(ramped_s(np.array(share * self.cruise_s), self.ramp_s))


def covered(elapsed_s: Floats, distance: Floats, cruise_s: float, ramp_s: float) -> Floats:
    """The share of the travel that a shaft has covered, on a move of that share."""
    return ramped_progress(elapsed_s, distance * cruise_s, ramp_s) / cruise_s


def fit_motion(
    traces: Sequence[MoveTrace], by_probe: bool, guess_s: float, delay_s: float, settle_s: float
) -> MotionFit | None:
    """The time to allow for moves, or None if the traces do not show it.

    The traces follow one another, and the shaft came down to the first one's origin. Guards add the board's
    longest delay, `delay_s`, and `settle_s`, so neither is counted here.
    """
    model = _Model(traces, _CURVE_KNOTS if by_probe else 2)
    if not model.swing:
        return None
    best = _fit_with_one_lag(model, guess_s, delay_s)
    if by_probe and delay_s:
        best = _fit_with_jitter(model, best, guess_s, delay_s)
    noise = float(np.sqrt(np.mean(best.fun**2)))
    found = _as_fit(best.x)
    doubt_s = _standard_error_s(best.x, best.jac, noise)
    if noise > _MOST_UNEXPLAINED * model.variation or not doubt_s < _MOST_DOUBT * found.seconds(1):
        return None

    # The fitted lag holds the board's mean delay, which is at most half its longest away from the worst.
    lag_s = max(found.lag_s - delay_s / 2, min(found.lag_s, 0)) + _STANDARD_ERRORS * doubt_s
    allowed = MotionFit(_MARGIN * found.cruise_s, _MARGIN * found.ramp_s, max(lag_s, 0))
    tail_s = _tail_s(traces, allowed, delay_s + settle_s, max(noise, _LEAST_NOISE) * model.swing)
    return allowed._replace(lag_s=allowed.lag_s + tail_s)


def outlasts_its_watch(traces: Sequence[MoveTrace]) -> bool:
    """Whether the reading was plainly still changing at the end of more than one move."""
    traces = [trace for trace in traces if len(trace.values) >= _FEWEST_FOR_QUARTERS]
    if not traces:
        return False
    values = np.concatenate([trace.values for trace in traces])
    swing = np.hypot(np.ptp(values.real), np.ptp(values.imag))
    noise = np.median(np.abs(np.diff(values, 2)))
    unfinished = 0
    for trace in traces:
        *_, earlier, last = np.array_split(trace.values, 4)
        least = max(_STILL_CHANGING * swing, _UNSETTLED_OVER_NOISE * noise / np.sqrt(len(last)))
        if abs(last.mean() - earlier.mean()) > least:
            unfinished += 1
    return unfinished > 1


def _bounds(guess_s: float, delay_s: float) -> tuple[list[float], list[float]]:
    """The unknowns are the logarithms of the cruise and ramp times, then the lag, and the play."""
    low = [np.log(guess_s / _MOST_CRUISE_FACTOR), np.log(guess_s / _MOST_RAMP_DIVISOR), -guess_s, 0]
    high = [
        np.log(guess_s * _MOST_CRUISE_FACTOR),
        np.log(guess_s * _MOST_RAMP_FACTOR),
        guess_s + delay_s,
        _MOST_PLAY,
    ]
    return low, high


def _fit_with_one_lag(model: "_Model", guess_s: float, delay_s: float) -> "scipy.optimize.OptimizeResult":
    guesses = [
        np.array([np.log(factor * guess_s), np.log(_USUAL_RAMP * factor * guess_s), delay_s / 2, _USUAL_PLAY])
        for factor in _CRUISE_GUESSES
    ]
    start = min(guesses, key=lambda guess: float(np.sum(model.misfit(guess) ** 2)))
    scales = [1, 1, guess_s, _MOST_PLAY]
    return scipy.optimize.least_squares(
        model.misfit, start, bounds=_bounds(guess_s, delay_s), x_scale=scales, ftol=_TOLERANCE
    )


def _fit_with_jitter(
    model: "_Model", first: "scipy.optimize.OptimizeResult", guess_s: float, delay_s: float
) -> "scipy.optimize.OptimizeResult":
    """Let each move have a start of its own. A servo waits for its next pulse, and that blurs the ramps."""
    shared = len(first.x)
    low, high = _bounds(guess_s, delay_s)
    weight = np.sqrt(np.mean(first.fun**2)) / (delay_s / 2)

    def misfit(unknowns: Floats) -> Floats:
        jitters_s = unknowns[shared:]
        return np.append(model.misfit(unknowns[:shared], jitters_s - jitters_s.mean()), weight * jitters_s)

    most_s = [delay_s] * model.moves
    return scipy.optimize.least_squares(
        misfit,
        np.append(first.x, np.zeros(model.moves)),
        bounds=([*low, *np.negative(most_s)], [*high, *most_s]),
        x_scale=[1, 1, guess_s, _MOST_PLAY, *most_s],
        ftol=_TOLERANCE,
    )


class _Model:
    """The response to position is linear in its knots, so it is solved for at each guess of the motion."""

    def __init__(self, traces: Sequence[MoveTrace], knots: int) -> None:
        counts = [len(trace.times_s) for trace in traces]
        ways = np.sign([trace.target - trace.origin for trace in traces])
        self._times_s = np.concatenate([trace.times_s for trace in traces])
        self._origins = np.repeat([trace.origin for trace in traces], counts)
        self._distances = np.repeat([abs(trace.target - trace.origin) for trace in traces], counts)
        self._ways = np.repeat(ways, counts)
        self._earlier_ways = np.repeat([-1, *ways[:-1]], counts)
        self.moves = len(traces)
        self._move_of = np.repeat(np.arange(len(traces)), counts)
        self._knots = np.linspace(0, 1, knots)
        values = np.concatenate([trace.values for trace in traces])
        self.swing = float(np.hypot(np.ptp(values.real), np.ptp(values.imag)))
        parts = [values.real, values.imag] if np.iscomplexobj(values) else [values]
        self._values = np.column_stack(parts) / (self.swing or 1)
        self.variation = float(np.sqrt(self._values.var(0).mean()))

    def misfit(self, unknowns: Floats, jitters_s: Floats | None = None) -> Floats:
        cruise_s, ramp_s, lag_s = _as_fit(unknowns)
        play = unknowns[3]
        elapsed_s = self._times_s - lag_s
        if jitters_s is not None:
            elapsed_s -= jitters_s[self._move_of]
        shafts = self._origins + self._ways * covered(elapsed_s, self._distances, cruise_s, ramp_s)
        blades = np.clip(self._origins - self._earlier_ways * play, shafts - play, shafts + play)
        basis = np.maximum(1 - np.abs(blades[:, None] - self._knots) * (len(self._knots) - 1), 0)
        response = np.linalg.solve(basis.T @ basis + 1e-9 * np.eye(len(self._knots)), basis.T @ self._values)
        return (basis @ response - self._values).ravel()


def _as_fit(unknowns: Floats) -> MotionFit:
    return MotionFit(float(np.exp(unknowns[0])), float(np.exp(unknowns[1])), float(unknowns[2]))


def _stroke_time_gradient(unknowns: Floats) -> Floats:
    """Of the time of a whole stroke that reaches top speed, with respect to the unknowns."""
    cruise_s, ramp_s, _ = _as_fit(unknowns)
    gradient = np.zeros(len(unknowns))
    gradient[:3] = cruise_s, ramp_s, 1
    return gradient


def _standard_error_s(unknowns: Floats, jacobian: Floats, noise: float) -> float:
    """Of the time of a whole stroke."""
    gradient = _stroke_time_gradient(unknowns)
    information = jacobian.T @ jacobian / max(noise, _LEAST_NOISE) ** 2
    return float(np.sqrt(gradient @ np.linalg.solve(information + np.eye(len(unknowns)), gradient)))


def _tail_s(traces: Sequence[MoveTrace], allowed: MotionFit, besides_s: float, noise: float) -> float:
    """How much longer to wait if the shaft was seen creeping or ringing after its guard would have ended.

    One such move alone may be a knock on the parts, or someone passing the probe.
    """
    unsettled_until, settled_by = [], []
    for trace in traces:
        if not len(trace.times_s):
            continue
        late_s = trace.times_s - allowed.seconds(abs(trace.target - trace.origin)) - besides_s
        last = trace.values[late_s >= min(late_s[-1], late_s[-1] / 2)]
        threshold = _UNSETTLED_OVER_NOISE * max(noise, last.std())  # Noise may grow with the reading.
        unsettled = np.flatnonzero((np.abs(trace.values - last.mean()) > threshold) | trace.flagged)
        if len(unsettled) and late_s[unsettled[-1]] > 0:
            unsettled_until.append(late_s[unsettled[-1]])
            settled_by.append(late_s[min(unsettled[-1] + 1, len(late_s) - 1)])
    if len(unsettled_until) < 2:
        return 0.0
    return float(max(*unsettled_until, min(settled_by))) + _TAIL_MARGIN_S
