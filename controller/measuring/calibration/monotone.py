"""A rising curve through noisy points.

Few points and 1% noise leave little room for a free-form fit. So a family of plausible shutter
curves is averaged by likelihood first, a smooth correction is added only as far as the residuals
call for one, and the sum is made monotone.
"""

from functools import cache
from itertools import product

import numpy as np
import scipy

from controller.arrays import Floats

GRID = np.linspace(0, 1, 129)
FEWEST_FOR_A_SHAPE = 5
"""Fewer positions than this are joined by straight lines."""
_MOST_POINTS = 200
"""More are averaged in bins, since the correction's cost grows with the cube of their number."""
_LEAST_VARIANCE = 0.02
"""Where noise grows with the signal: its variance at shut, against about 1 at open."""
_LEAST_ENVELOPE = 0.05
"""Where the correction grows with the amplitude: its size at shut, against about 1 at open."""
_CORRELATION_LENGTH = 0.12
"""Of the correction, as a share of the travel."""
_STRENGTHS = np.append(0, np.geomspace(0.03, 1e4, 24))
"""The variances that are tried for the correction, over that of the noise."""
_LOG_ODDS_OF_NO_DEAD_START, _LOG_ODDS_OF_NO_DEAD_END, _LOG_ODDS_OF_A_WHOLE_EXPONENT = 3.0, 2.0, 1.5
_UNLIKELY = 15.0
"""Shapes that are e to this power times less likely than the best add nothing to the average."""


@cache
def _family() -> tuple[Floats, Floats]:
    """Beta distribution curves between two dead ends, as grid × shapes, and the log of a prior on them.

    The prior leans to no dead end and to round exponents: lines, squares, cubes and the plain S.
    """
    starts = np.arange(0, 0.51, 0.025)
    ends = 1 - np.array([0, 0.03, 0.06, 0.1, 0.15, 0.2, 0.3])
    rises = np.array([0.7, 1, 1.25, 1.5, 1.75, 2, 2.25, 2.5, 3, 3.5, 4, 5])
    falls = np.array([0.7, 0.85, 1, 1.25, 1.5, 2, 2.5, 3, 4])
    start, end, rise, fall = np.array(list(product(starts, ends, rises, falls))).T
    shapes = scipy.special.betainc(rise, fall, np.clip((GRID[:, None] - start) / (end - start), 0, 1))
    log_prior = np.zeros(len(start))
    log_prior[start == 0] += _LOG_ODDS_OF_NO_DEAD_START
    log_prior[end == 1] += _LOG_ODDS_OF_NO_DEAD_END
    log_prior[rise % 1 == 0] += _LOG_ODDS_OF_A_WHOLE_EXPONENT
    log_prior[fall % 1 == 0] += _LOG_ODDS_OF_A_WHOLE_EXPONENT
    return shapes, log_prior


def fit_rising(x: Floats, y: Floats) -> Floats:
    """The curve's values on GRID, for points with x in 0..1 and y in roughly 0..1."""
    if len(np.unique(x)) < FEWEST_FOR_A_SHAPE:
        knots, which = np.unique(x, return_inverse=True)
        means = np.bincount(which, y) / np.bincount(which)
        return scipy.optimize.isotonic_regression(np.interp(GRID, knots, means)).x
    if len(x) > _MOST_POINTS:
        bins = np.array_split(np.argsort(x), _MOST_POINTS)
        x, y = (np.array([values[part].mean() for part in bins]) for values in (x, y))
    basis = _family_at(x)

    # Noise may be the same everywhere, as a receiver's is, or grow with the signal, as a gain error does.
    evidence, curves = [], []
    for variances in (np.ones(len(x)), _LEAST_VARIANCE + np.clip(y, 0, 1) ** 2):
        curve = _average_shape(basis, y, variances)
        # The family may miss by as much everywhere, or in proportion to the amplitude.
        for envelope in (np.ones(len(GRID)), _LEAST_ENVELOPE + np.clip(curve, 0, 1)):
            correction, likelihood = _correct(x, y - np.interp(x, GRID, curve), variances, envelope)
            evidence.append(likelihood)
            curves.append(curve + correction)
    return scipy.optimize.isotonic_regression(curves[int(np.argmax(evidence))]).x


def _family_at(x: Floats) -> Floats:
    """Every shape, interpolated at `x`, as points × shapes."""
    shapes, _ = _family()
    cell = np.minimum((x * (len(GRID) - 1)).astype(int), len(GRID) - 2)
    beyond = (x * (len(GRID) - 1) - cell)[:, None]
    return shapes[cell] * (1 - beyond) + shapes[cell + 1] * beyond


def _average_shape(basis: Floats, y: Floats, variances: Floats) -> Floats:
    """Fit a gain and an offset for each shape, and average the fits on GRID by how probable they are."""
    shapes, log_prior = _family()
    weights = 1 / variances / (1 / variances).sum()
    means, level = weights @ basis, weights @ y
    covariance = (weights * (y - level)) @ basis
    gain = np.maximum(covariance, 0) / (np.maximum(weights @ (basis * basis) - means**2, 0) + 1e-12)
    misfit = np.maximum(weights @ (y - level) ** 2 - gain * covariance, 1e-12)
    score = log_prior - (len(y) - 2) / 2 * np.log(misfit)
    likely = np.flatnonzero(score > score.max() - _UNLIKELY)
    belief = np.exp(score[likely] - score.max())
    mix = belief / belief.sum() * gain[likely]
    return shapes[:, likely] @ mix + level - means[likely] @ mix


def _correct(x: Floats, residuals: Floats, variances: Floats, envelope: Floats) -> tuple[Floats, float]:
    """A Gaussian-process fit of the residuals, on GRID, and its log likelihood.

    Its strength is chosen by likelihood, and may be none. `envelope` is its relative size along GRID.
    """

    def kernel(at: Floats) -> Floats:
        distance = np.abs(at[:, None] - x) / _CORRELATION_LENGTH
        matern = (1 + distance) * np.exp(-distance)
        return matern * np.outer(np.interp(at, GRID, envelope), np.interp(x, GRID, envelope))

    root = np.sqrt(variances)
    spectrum, modes = np.linalg.eigh(kernel(x) / np.outer(root, root))
    parts = modes.T @ (residuals / root)
    strengths = _STRENGTHS[:, None] * variances.mean()
    totals = 1 + strengths * np.maximum(spectrum, 0)
    spread = np.maximum((parts**2 / totals).mean(1), 1e-24)
    likelihoods = -(len(x) * np.log(spread) + np.log(totals).sum(1) + np.log(variances).sum()) / 2
    best = int(likelihoods.argmax())
    return strengths[best] * kernel(GRID) @ (modes @ (parts / totals[best]) / root), float(likelihoods[best])
