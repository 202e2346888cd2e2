"""Phase retrieval: complex gains x from powers |Ax|² + c, where A is real and c is a noise floor.

Two searches propose candidates, because each finds some that the other misses. Message passing
learns how strong each stretch of the cable is, which lets it succeed with fewer readings than
unknowns. The reflection method assumes nothing. Damped Gauss-Newton then fits each candidate.
"""

from typing import NamedTuple

import numpy as np

from controller.arrays import Complexes, Floats
from controller.sounding.errors import Errors, caution, fresh_patterns

_ROUNDS = 4
_FOLDS = 8
_MOST_NOISE = 0.01
"""A worse fit is a wrong one, and must not be mistaken for noise and shrunk away."""
_BACKGROUND_SCALE = 0.3
_RIVAL_WITHIN = 7.0
"""A candidate is a rival unless the readings make it e to this power times less likely than the best."""


class _Fit(NamedTuple):
    x: Complexes
    floor: float
    misfit: float
    """The mean squared error in magnitude."""


def retrieve(design: Floats, powers: Floats) -> tuple[Complexes, float, Errors]:
    """The gains, background last; the noise floor; and the errors."""
    powers = np.maximum(powers, 0)
    level = powers.mean()
    scales = np.append(np.ones(design.shape[1] - 1), _BACKGROUND_SCALE) / np.abs(design).max()
    matrix, magnitudes = np.ascontiguousarray(design * scales), np.sqrt(powers / level)
    readings, unknowns = matrix.shape
    # The weakest reading is close to the noise floor, which the searches do not model.
    floor = 0.8 * float(magnitudes.min()) ** 2
    above_floor = np.sqrt(magnitudes**2 - floor)
    rng = np.random.default_rng(0)
    starts = int(np.clip(8 * (60 / unknowns) ** 2, 2, 8))

    fits: list[_Fit] = []
    for _ in range(_ROUNDS):
        for found in (
            _pass_messages(matrix, above_floor, starts, rng),
            _reflect(matrix, above_floor, 3 * starts, rng),
        ):
            closest = ((np.abs(found @ matrix.T) - above_floor) ** 2).sum(1).argsort()[:3]
            fits += [_refine(matrix, magnitudes, x.copy(), floor) for x in found[closest]]
        fits.sort(key=lambda fit: _implausibility(fit, readings))
        if readings > 2.4 * unknowns and fits[2].misfit < 1.02 * fits[0].misfit + 1e-12 < 1e-3:
            break  # With readings to spare, three candidates that agree on a close fit settle it.
    best = fits[0]
    return best.x * scales * np.sqrt(level), best.floor * level, _errors(matrix, magnitudes, fits)


def _variances(energy: Floats) -> Floats:
    """A prior for each gain: its neighbourhood's power, drawn a little towards the mean."""
    smooth = energy.copy()
    smooth[..., 1:-1] = (energy[..., :-2] + 2 * energy[..., 1:-1] + energy[..., 2:]) / 4
    return 0.9 * smooth + 0.1 * energy.mean(-1, keepdims=True) + 1e-12


def _implausibility(fit: _Fit, readings: int) -> float:
    """Minus the log posterior, roughly. Where few readings let many candidates fit, the prior decides."""
    unexplained = max(readings - 2 * len(fit.x), 0) + 4
    variances = _variances(np.abs(fit.x) ** 2)
    variances /= min(variances.sum(), 1)  # Gains too small to explain the mean power earn nothing for it.
    return unexplained / 2 * np.log(fit.misfit + 1e-9) + float(np.log(variances).sum())


def _pass_messages(matrix: Floats, magnitudes: Floats, starts: int, rng: np.random.Generator) -> Complexes:
    """Vector approximate message passing (Schniter, Rangan and Fletcher, 2016), one row per start."""
    readings, unknowns = matrix.shape
    gram, identity = matrix.T @ matrix, np.eye(unknowns)
    prior = np.full((starts, unknowns), readings / np.trace(gram))
    guess = 0.2 * (np.sqrt(prior) * (rng.normal(size=(starts, unknowns, 2)) @ np.array([1, 1j]))) @ matrix.T
    doubt = np.ones((starts, 1))
    heard, noise = np.zeros_like(guess), np.zeros_like(doubt)
    for step in range(120):
        # What the magnitudes add to the guess: its phase follows a von Mises law.
        size = np.abs(guess) + 1e-12
        kappa = 2 * magnitudes * size / doubt
        sureness = kappa / (0.5 + np.sqrt(kappa**2 + 2.25 * np.exp(-kappa / 4) + 0.25))  # About I1/I0.
        kept = np.clip((magnitudes**2 * (1 - sureness**2)).mean(1, keepdims=True) / doubt, 0.02, 0.95)
        damping = 0.5 if step else 1.0
        heard += damping * (guess * (magnitudes * sureness / size - kept) / (1 - kept) - heard)
        noise += damping * (doubt * kept / (1 - kept) + 1e-4 - noise)

        # What the linear model adds to that.
        covariance = np.linalg.inv(gram / noise[:, :, None] + identity / prior[:, :, None])
        pull = heard @ matrix / noise
        x = (covariance @ pull.view(float).reshape(starts, unknowns, 2)).view(complex)[..., 0]
        spread = np.einsum("sii->si", covariance)
        used = np.minimum((unknowns - (spread / prior).sum(1, keepdims=True)) / readings, 0.95)
        guess = (x @ matrix.T - used * heard) / (1 - used)
        doubt = noise * used / (1 - used) + 1e-12
        doubt = np.maximum(doubt, doubt / 2 + ((np.abs(guess) - magnitudes) ** 2).mean(1, keepdims=True))
        doubt = np.minimum(doubt, 100)
        prior += 0.3 * (_variances(np.abs(x) ** 2 + spread) - prior)
    return x


def _reflect(matrix: Floats, magnitudes: Floats, starts: int, rng: np.random.Generator) -> Complexes:
    """Relaxed reflections between the measured magnitudes and the range of the matrix (Elser's RRR)."""
    inverse = np.linalg.pinv(matrix, rcond=1e-8)
    wanted = magnitudes[:, None]
    field = wanted * np.exp(2j * np.pi * rng.random((len(wanted), starts)))
    for _ in range(1200):
        measured = field * (wanted / (np.abs(field) + 1e-12))
        x = inverse @ (2 * measured - field).view(float)
        field += 0.5 * ((matrix @ x).view(complex) - measured)
    return (inverse @ measured).T


def _refine(matrix: Floats, magnitudes: Floats, x: Complexes, floor: float, steps: int = 25) -> _Fit:
    """Levenberg-Marquardt on the magnitudes, with a weak pull towards the prior that fades with the noise."""

    def errors(x: Complexes, floor: float) -> tuple[Complexes, Floats, Floats]:
        field = matrix @ x
        size = np.sqrt(field.real**2 + field.imag**2 + floor + 1e-18)
        return field, size, size - magnitudes

    readings, unknowns = matrix.shape
    field, size, error = errors(x, floor)
    damping = 1e-2
    for _ in range(steps):
        noise = min(error @ error / max(readings - 2 * unknowns, readings / 4), _MOST_NOISE)
        penalty = np.append(np.repeat(noise / _variances(np.abs(x) ** 2), 2), noise * 100)
        point = np.append(x.view(float), floor)
        jacobian = np.column_stack(
            [(matrix * (field / size)[:, None]).view(float), 0.5 / np.maximum(size, 0.01)]
        )
        curvature, slope = jacobian.T @ jacobian, jacobian.T @ error + penalty * point
        if floor == 0 and slope[-1] > 0:  # At its bound, so hold it there.
            curvature[-1], curvature[:, -1], slope[-1] = 0, 0, 0
        cost = error @ error + penalty @ point**2
        for _ in range(10):
            tried = point - np.linalg.solve(curvature + np.diag(penalty + damping), slope)
            tried[-1] = max(tried[-1], 0)
            outcome = errors(tried[:-1].view(complex), tried[-1])
            if (new_cost := outcome[2] @ outcome[2] + penalty @ tried**2) < cost:
                break
            damping *= 5
        else:
            break
        x, floor, (field, size, error) = tried[:-1].view(complex), float(tried[-1]), outcome
        damping = max(damping / 5, 1e-9)
        if new_cost > (1 - 1e-4) * cost or new_cost < 1e-22:
            break
    return _Fit(x, floor, float(error @ error / readings))


def _held_out_misfit(matrix: Floats, magnitudes: Floats, fit: _Fit) -> float | None:
    """Refit without each fold in turn, from the full fit. That needs readings to spare."""
    readings, unknowns = matrix.shape
    folds = min(max(_FOLDS, -(-2 * readings // max(readings - 2 * unknowns, 1))), 24, readings)
    if readings - -(-readings // folds) < 2 * unknowns:
        return None
    total = 0.0
    for fold in range(folds):
        held = np.arange(readings) % folds == fold
        part = _refine(matrix[~held], magnitudes[~held], fit.x, fit.floor, steps=10)
        total += ((np.sqrt(np.abs(matrix[held] @ part.x) ** 2 + part.floor) - magnitudes[held]) ** 2).sum()
    return total / readings


def _errors(matrix: Floats, magnitudes: Floats, fits: list[_Fit]) -> Errors:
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
    return Errors(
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
