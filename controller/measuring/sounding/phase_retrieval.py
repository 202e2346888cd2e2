"""Phase retrieval: complex gains x from powers |Ax|² + c, where A is real and c is a noise floor.

Two searches propose candidates, because each finds some that the other misses. Message passing
learns how strong each stretch of the cable is, which lets it succeed with fewer readings than
unknowns. The reflection method assumes nothing. Damped Gauss-Newton then fits each candidate.
"""

import math
from typing import NamedTuple

import numpy as np

from controller.arrays import Complexes, Floats
from controller.measuring.sounding.held_out import HeldOutErrors, caution, fresh_patterns

# The search. The readings are scaled to a mean power of 1 throughout.
_ROUNDS = 4
_FEWEST_STARTS, _MOST_STARTS = 2, 8
_UNKNOWNS_AT_MOST_STARTS = 60
"""With more unknowns than this, each start costs more, and fewer are made."""
_REFLECTION_STARTS = 3
"""For each start of message passing."""
_REFINED_PER_SEARCH = 3
_FIRST_FLOOR = 0.8
"""The first guess of the noise floor, over the weakest reading, which is close to it."""
_BACKGROUND_SCALE = 0.3
"""The size that is expected of the background, over that of a slot's gain."""
_AMPLE_READINGS = 2.4
"""For each complex unknown. With more, the search may stop early."""
_AGREEING_MISFIT = 1.02
"""Candidates agree if their misfits are within this ratio."""
_CLOSE_MISFIT = 1e-3

# The prior.
_LOCAL_WEIGHT, _MEAN_WEIGHT = 0.9, 0.1
"""Of a gain's neighbourhood and of the whole cable, in its prior variance."""
_LEAST_MISFIT_WEIGHT = 4
"""In readings. It lets the misfit count even if no reading is spare."""

# Message passing.
_MESSAGE_STEPS = 120
_FIRST_GUESS_SIZE = 0.2
"""Of the random gains that it starts from, over the prior's."""
_MESSAGE_DAMPING, _PRIOR_DAMPING = 0.5, 0.3
"""The share of each update that is applied."""
_LEAST_VARIANCE_RATIO, _MOST_VARIANCE_RATIO = 0.02, 0.95
"""Bounds on the share of a variance that a half-step leaves. Messages are divided by 1 less that share."""
_LEAST_MESSAGE_VARIANCE, _MOST_MESSAGE_VARIANCE = 1e-4, 100

# Reflections.
_REFLECTION_STEPS = 1200
_RELAXATION = 0.5

# Refinement.
_REFINE_STEPS = 25
_FIRST_DAMPING, _LEAST_DAMPING = 1e-2, 1e-9
_DAMPING_FACTOR = 5
_TRIES_PER_STEP = 10
_LEAST_PROGRESS = 1e-4
"""It stops when a step lowers the cost by less than this share."""
_EXACT_COST = 1e-22
_MOST_NOISE = 0.01
"""A worse fit is a wrong one, and must not be mistaken for noise and shrunk away."""
_FLOOR_PRECISION = 100
"""One over the prior variance of the noise floor."""
_LEAST_MAGNITUDE = 0.01
"""Bounds the slope against the floor, which would be infinite at a magnitude of 0."""

# The errors.
_FEWEST_FOLDS, _MOST_FOLDS = 8, 24
_STEPS_PER_FOLD = 10
_RIVAL_WITHIN = 7.0
"""A candidate is a rival unless the readings make it e to this power times less likely than the best."""


class _Fit(NamedTuple):
    x: Complexes
    floor: float
    misfit: float
    """The mean squared error in magnitude."""


def retrieve(design: Floats, powers: Floats) -> tuple[Complexes, float, HeldOutErrors]:
    """The gains, background last; the noise floor; and the errors."""
    powers = np.maximum(powers, 0)
    level = powers.mean()
    scales = np.append(np.ones(design.shape[1] - 1), _BACKGROUND_SCALE) / np.abs(design).max()
    matrix, magnitudes = np.ascontiguousarray(design * scales), np.sqrt(powers / level)
    fits = _search(matrix, magnitudes)
    best = fits[0]
    return best.x * scales * np.sqrt(level), best.floor * level, _errors(matrix, magnitudes, fits)


def _search(matrix: Floats, magnitudes: Floats) -> list[_Fit]:
    """Refined candidates, the most plausible first."""
    readings, unknowns = matrix.shape
    floor = _FIRST_FLOOR * float(magnitudes.min()) ** 2
    above_floor = np.sqrt(magnitudes**2 - floor)  # Only the refinement models the floor.
    rng = np.random.default_rng(0)
    affordable = _MOST_STARTS * (_UNKNOWNS_AT_MOST_STARTS / unknowns) ** 2
    starts = int(np.clip(affordable, _FEWEST_STARTS, _MOST_STARTS))

    fits: list[_Fit] = []
    for _ in range(_ROUNDS):
        for found in (
            _pass_messages(matrix, above_floor, starts, rng),
            _reflect(matrix, above_floor, _REFLECTION_STARTS * starts, rng),
        ):
            misfits = ((np.abs(found @ matrix.T) - above_floor) ** 2).sum(1)
            closest = found[misfits.argsort()[:_REFINED_PER_SEARCH]]
            fits += [_refine(matrix, magnitudes, x.copy(), floor) for x in closest]
        fits.sort(key=lambda fit: _implausibility(fit, readings))
        if readings > _AMPLE_READINGS * unknowns and _best_three_agree_closely(fits):
            break
    return fits


def _best_three_agree_closely(fits: list[_Fit]) -> bool:
    limit = _AGREEING_MISFIT * fits[0].misfit + 1e-12
    return fits[2].misfit < limit < _CLOSE_MISFIT


def _variances(energy: Floats) -> Floats:
    """A prior for each gain: its neighbourhood's power, drawn a little towards the mean."""
    smooth = energy.copy()
    smooth[..., 1:-1] = (energy[..., :-2] + 2 * energy[..., 1:-1] + energy[..., 2:]) / 4
    return _LOCAL_WEIGHT * smooth + _MEAN_WEIGHT * energy.mean(-1, keepdims=True) + 1e-12


def _implausibility(fit: _Fit, readings: int) -> float:
    """Minus the log posterior, roughly. Where few readings let many candidates fit, the prior decides."""
    unexplained = max(readings - 2 * len(fit.x), 0) + _LEAST_MISFIT_WEIGHT
    variances = _variances(np.abs(fit.x) ** 2)
    variances /= min(variances.sum(), 1)  # Gains too small to explain the mean power earn nothing for it.
    return unexplained / 2 * np.log(fit.misfit + 1e-9) + float(np.log(variances).sum())


def _pass_messages(matrix: Floats, magnitudes: Floats, starts: int, rng: np.random.Generator) -> Complexes:
    """Vector approximate message passing (Schniter, Rangan and Fletcher, 2016), one row per start.

    The magnitudes and the linear model take turns to estimate the complex field of each reading. Each hands
    the other what it has added, as a mean and a variance.
    """
    readings, unknowns = matrix.shape
    gram = matrix.T @ matrix
    prior = np.full((starts, unknowns), readings / np.trace(gram))
    random_gains = np.sqrt(prior) * (rng.normal(size=(starts, unknowns, 2)) @ np.array([1, 1j]))
    guess, guess_variance = _FIRST_GUESS_SIZE * random_gains @ matrix.T, np.ones((starts, 1))
    heard, heard_variance = np.zeros_like(guess), np.zeros_like(guess_variance)
    for step in range(_MESSAGE_STEPS):
        field, variance = _message_from_magnitudes(magnitudes, guess, guess_variance)
        damping = _MESSAGE_DAMPING if step else 1.0
        heard += damping * (field - heard)
        heard_variance += damping * (variance - heard_variance)

        x, x_variances = _gains_given(heard, heard_variance, prior, matrix, gram)
        ratio = np.minimum(
            (unknowns - (x_variances / prior).sum(1, keepdims=True)) / readings, _MOST_VARIANCE_RATIO
        )
        guess = (x @ matrix.T - ratio * heard) / (1 - ratio)
        variance = heard_variance * ratio / (1 - ratio) + 1e-12
        misfit = ((np.abs(guess) - magnitudes) ** 2).mean(1, keepdims=True)
        guess_variance = np.minimum(np.maximum(variance, variance / 2 + misfit), _MOST_MESSAGE_VARIANCE)
        prior += _PRIOR_DAMPING * (_variances(np.abs(x) ** 2 + x_variances) - prior)
    return x


def _message_from_magnitudes(
    magnitudes: Floats, guess: Complexes, variance: Floats
) -> tuple[Complexes, Floats]:
    """What the magnitudes add to a guess of the fields. Given both, each phase follows a von Mises law."""
    size = np.abs(guess) + 1e-12
    sureness = _bessel_ratio(2 * magnitudes * size / variance)
    variance_left = (magnitudes**2 * (1 - sureness**2)).mean(1, keepdims=True)
    ratio = np.clip(variance_left / variance, _LEAST_VARIANCE_RATIO, _MOST_VARIANCE_RATIO)
    field = guess * (magnitudes * sureness / size - ratio) / (1 - ratio)
    return field, variance * ratio / (1 - ratio) + _LEAST_MESSAGE_VARIANCE


def _bessel_ratio(kappa: Floats) -> Floats:
    """An approximation to I1/I0, the size of the mean phasor under a von Mises law."""
    return kappa / (0.5 + np.sqrt(kappa**2 + 2.25 * np.exp(-kappa / 4) + 0.25))


def _gains_given(
    fields: Complexes, variance: Floats, prior: Floats, matrix: Floats, gram: Floats
) -> tuple[Complexes, Floats]:
    """The posterior mean and variance of each gain, as starts × unknowns."""
    starts, unknowns = prior.shape
    covariance = np.linalg.inv(gram / variance[:, :, None] + np.eye(unknowns) / prior[:, :, None])
    pull = fields @ matrix / variance
    x = (covariance @ pull.view(float).reshape(starts, unknowns, 2)).view(complex)[..., 0]
    return x, np.einsum("sii->si", covariance)


def _reflect(matrix: Floats, magnitudes: Floats, starts: int, rng: np.random.Generator) -> Complexes:
    """Relaxed reflections between the measured magnitudes and the range of the matrix (Elser's RRR)."""
    inverse = np.linalg.pinv(matrix, rcond=1e-8)
    wanted = magnitudes[:, None]
    field = wanted * np.exp(2j * np.pi * rng.random((len(wanted), starts)))
    for _ in range(_REFLECTION_STEPS):
        measured = field * (wanted / (np.abs(field) + 1e-12))
        x = inverse @ (2 * measured - field).view(float)
        field += _RELAXATION * ((matrix @ x).view(complex) - measured)
    return (inverse @ measured).T


def _refine(
    matrix: Floats, magnitudes: Floats, x: Complexes, floor: float, steps: int = _REFINE_STEPS
) -> _Fit:
    """Levenberg-Marquardt on the magnitudes, with a weak pull towards the prior that fades with the noise."""
    point = np.append(x.view(float), floor)
    error = _predict(matrix, point).magnitudes - magnitudes
    damping = _FIRST_DAMPING
    for _ in range(steps):
        penalty = _penalty(point, error)
        cost = error @ error + penalty @ point**2
        jacobian = _jacobian(matrix, point)
        curvature, slope = jacobian.T @ jacobian, jacobian.T @ error + penalty * point
        if point[-1] == 0 and slope[-1] > 0:  # The floor is at its bound, so hold it there.
            curvature[-1], curvature[:, -1], slope[-1] = 0, 0, 0
        for _ in range(_TRIES_PER_STEP):
            tried = point - np.linalg.solve(curvature + np.diag(penalty + damping), slope)
            tried[-1] = max(tried[-1], 0)
            new_error = _predict(matrix, tried).magnitudes - magnitudes
            new_cost = new_error @ new_error + penalty @ tried**2
            if new_cost < cost:
                break
            damping *= _DAMPING_FACTOR
        else:
            break  # No step lowers the cost.
        point, error = tried, new_error
        damping = max(damping / _DAMPING_FACTOR, _LEAST_DAMPING)
        if new_cost > (1 - _LEAST_PROGRESS) * cost or new_cost < _EXACT_COST:
            break
    return _Fit(point[:-1].view(complex), float(point[-1]), float(error @ error / len(matrix)))


class _Prediction(NamedTuple):
    fields: Complexes
    magnitudes: Floats
    """With the noise floor."""


def _predict(matrix: Floats, point: Floats) -> _Prediction:
    """A point holds the real and the imaginary part of each gain in turn, and then the noise floor."""
    fields = matrix @ point[:-1].view(complex)
    return _Prediction(fields, np.sqrt(fields.real**2 + fields.imag**2 + point[-1] + 1e-18))


def _jacobian(matrix: Floats, point: Floats) -> Floats:
    """Of each predicted magnitude, against each entry of the point."""
    fields, magnitudes = _predict(matrix, point)
    against_gains = (matrix * (fields / magnitudes)[:, None]).view(float)
    return np.column_stack([against_gains, 0.5 / np.maximum(magnitudes, _LEAST_MAGNITUDE)])


def _penalty(point: Floats, error: Floats) -> Floats:
    """The weight in the cost of each entry's square: the noise, over that entry's prior variance."""
    x, readings = point[:-1].view(complex), len(error)
    noise = min(float(error @ error) / max(readings - 2 * len(x), readings / 4), _MOST_NOISE)
    return np.append(np.repeat(noise / _variances(np.abs(x) ** 2), 2), noise * _FLOOR_PRECISION)


def _held_out_misfit(matrix: Floats, magnitudes: Floats, fit: _Fit) -> float | None:
    """Refit without each fold in turn, from the full fit. That needs readings to spare."""
    readings, unknowns = matrix.shape
    spare = readings - 2 * unknowns
    folds = math.ceil(2 * readings / max(spare, 1))  # Each then takes about half of the spare readings.
    folds = min(max(folds, _FEWEST_FOLDS), _MOST_FOLDS, readings)
    if math.ceil(readings / folds) > spare:
        return None
    total = 0.0
    for fold in range(folds):
        held = np.arange(readings) % folds == fold
        part = _refine(matrix[~held], magnitudes[~held], fit.x, fit.floor, steps=_STEPS_PER_FOLD)
        total += ((np.sqrt(np.abs(matrix[held] @ part.x) ** 2 + part.floor) - magnitudes[held]) ** 2).sum()
    return total / readings


def _errors(matrix: Floats, magnitudes: Floats, fits: list[_Fit]) -> HeldOutErrors:
    """Noise blurs the best fit. Beyond that, a quite different one may fit the readings about as well."""
    best, fresh = fits[0], fresh_patterns(matrix)
    spare = max(len(matrix) - 2 * matrix.shape[1], 1)
    noise = max(best.misfit * len(matrix) / spare, 1e-9)
    covariance = _covariance(matrix, best.x, noise)
    slopes, predicted = _slopes(fresh, best.x), np.abs(fresh @ best.x)
    fresh_error = noise + np.einsum("ij,ij->", slopes @ covariance, slopes) / len(fresh)
    gains_error = np.abs(np.diag(covariance)[:-2]).sum()
    for rival in fits[1:]:
        if spare / 2 * np.log((rival.misfit + 1e-9) / (best.misfit + 1e-9)) < _RIVAL_WITHIN:
            fresh_error = max(fresh_error, np.mean((np.abs(fresh @ rival.x) - predicted) ** 2))
    return HeldOutErrors(
        _held_out_misfit(matrix, magnitudes, best),
        float(fresh_error / (np.mean(predicted**2) + 1e-18)),
        float(gains_error / (np.linalg.norm(best.x[:-1]) ** 2 + 1e-18)),
        caution(spare),
    )


def _slopes(matrix: Floats, x: Complexes) -> Floats:
    """Of each magnitude, against the real and imaginary part of each gain."""
    field = matrix @ x
    return (matrix * (field / (np.abs(field) + 1e-9))[:, None]).view(float)


def _covariance(matrix: Floats, x: Complexes, noise: float) -> Floats:
    """Of the gains, with their common phase held fixed."""
    slopes, turning = _slopes(matrix, x), (1j * x).view(float)
    information = slopes.T @ slopes + len(matrix) * np.outer(turning, turning) / (turning @ turning + 1e-18)
    return np.linalg.inv(information / max(noise, 1e-6) + np.eye(len(turning)))
