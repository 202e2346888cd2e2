"""A rising curve through noisy points.

Few points and 1% noise leave little room for a free-form fit. So a family of plausible shutter
curves is averaged by likelihood first, a smooth correction is added only as far as the residuals
call for one, and the sum is made monotone.
"""

from functools import cache
from itertools import product

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import betainc

from controller.arrays import Floats

GRID = np.linspace(0, 1, 129)
_MOST_POINTS = 200
_LEAST_REACH = 0.05
_UNLIKELY = 15.0
"""Shapes that are e to this power times less likely than the best add nothing to the average."""


@cache
def _family() -> tuple[Floats, Floats]:
    """Beta distribution curves between two dead ends, as grid × shapes, and the log of a prior on them.

    The prior leans to no dead end and to round exponents: lines, squares, cubes and the plain S.
    """
    starts, ends = np.arange(0, 0.51, 0.025), 1 - np.array([0, 0.03, 0.06, 0.1, 0.15, 0.2, 0.3])
    rises, falls = (
        np.array([0.7, 1, 1.25, 1.5, 1.75, 2, 2.25, 2.5, 3, 3.5, 4, 5]),
        np.array([0.7, 0.85, 1, 1.25, 1.5, 2, 2.5, 3, 4]),
    )
    start, end, rise, fall = np.array(list(product(starts, ends, rises, falls))).T
    shapes = betainc(rise, fall, np.clip((GRID[:, None] - start) / (end - start), 0, 1))
    return shapes, 3.0 * (start == 0) + 2.0 * (end == 1) + 1.5 * (rise % 1 == 0) + 1.5 * (fall % 1 == 0)


def fit_rising(x: Floats, y: Floats) -> Floats:
    """The curve's values on GRID, for points with x in 0..1 and y in roughly 0..1."""
    if len(np.unique(x)) < 5:
        knots, which = np.unique(x, return_inverse=True)
        return isotonic_regression(np.interp(GRID, knots, np.bincount(which, y) / np.bincount(which))).x
    if len(x) > _MOST_POINTS:
        bins = np.array_split(np.argsort(x), _MOST_POINTS)
        x, y = (np.array([values[part].mean() for part in bins]) for values in (x, y))
    shapes, log_prior = _family()
    cell = np.minimum((x * (len(GRID) - 1)).astype(int), len(GRID) - 2)
    beyond = (x * (len(GRID) - 1) - cell)[:, None]
    basis = shapes[cell] * (1 - beyond) + shapes[cell + 1] * beyond
    squares = basis * basis

    # Noise may be the same everywhere, as a receiver's is, or grow with the signal, as a gain error does.
    evidence, curves = [], []
    for variances in (np.ones(len(x)), 0.02 + np.clip(y, 0, 1) ** 2):
        weights = 1 / variances / (1 / variances).sum()
        means, level = weights @ basis, weights @ y
        covariance = (weights * (y - level)) @ basis
        gain = np.maximum(covariance, 0) / (np.maximum(weights @ squares - means**2, 0) + 1e-12)
        misfit = np.maximum(weights @ (y - level) ** 2 - gain * covariance, 1e-12)
        score = log_prior - (len(x) - 2) / 2 * np.log(misfit)
        likely = np.flatnonzero(score > score.max() - _UNLIKELY)
        belief = np.exp(score[likely] - score.max())
        mix = belief / belief.sum() * gain[likely]
        curve = shapes[:, likely] @ mix + level - means[likely] @ mix
        # The family may miss by as much everywhere, or in proportion to the amplitude.
        for reach in (np.ones(len(GRID)), _LEAST_REACH + np.clip(curve, 0, 1)):
            correction, likelihood = _correct(x, y - np.interp(x, GRID, curve), variances, reach)
            evidence.append(likelihood)
            curves.append(curve + correction)
    return isotonic_regression(curves[int(np.argmax(evidence))]).x


def _correct(x: Floats, residuals: Floats, variances: Floats, reach: Floats) -> tuple[Floats, float]:
    """A Gaussian-process fit of the residuals, with its strength chosen by likelihood. That may be none."""

    def kernel(at: Floats) -> Floats:
        distance = np.abs(at[:, None] - x) / 0.12
        return (
            (1 + distance)
            * np.exp(-distance)
            * np.outer(np.interp(at, GRID, reach), np.interp(x, GRID, reach))
        )

    root = np.sqrt(variances)
    spectrum, modes = np.linalg.eigh(kernel(x) / np.outer(root, root))
    parts = modes.T @ (residuals / root)
    strengths = np.append(0, np.geomspace(0.03, 1e4, 24))[:, None] * variances.mean()
    totals = 1 + strengths * np.maximum(spectrum, 0)
    spread = np.maximum((parts**2 / totals).mean(1), 1e-24)
    likelihoods = -(len(x) * np.log(spread) + np.log(totals).sum(1) + np.log(variances).sum()) / 2
    best = int(likelihoods.argmax())
    return strengths[best] * kernel(GRID) @ (modes @ (parts / totals[best]) / root), float(likelihoods[best])
