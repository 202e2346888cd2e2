"""The best vector for each user alone, over several cases or beside a background.

No sort finds this one. At an optimum with ‖x‖ = 1, x ∝ max(0, Re Σ conj(z)·h/(1 + |z|²)), where the sum
is over the cases and z = hᵀx + b. Many starts move towards that fixed point together.
"""

import numpy as np

from controller.arrays import TINY, Complexes, Floats
from controller.planning.solvers.dynamic import best_weights

_PHASES = 12
_SINGLE_SLOTS = 3
"""Over a wide band or a large area, the best vector lies near one strong slot."""
_SAMPLED_CASES = 5
_ROUNDS = ((16, 4), (60, 1))
"""Steps to take, and how many starts to keep after them."""
_STEP, _MOMENTUM = 0.5, 0.5


def best_weights_over_cases(channels: Complexes, background: Complexes) -> Floats:
    """Unit vectors x ≥ 0, users × slots, each at least as good as its user's best single slot.

    `channels` is users × cases × slots and `background` users × cases, scaled so that |z|² is the SNR.
    """
    basis = np.concatenate([channels.real, channels.imag], axis=1)
    offsets = np.concatenate([background.real, background.imag], axis=1)[:, None]
    x = _starts(channels, background)
    for steps, kept in _ROUNDS:
        x, worth = _climb(basis, offsets, x, steps)
        x = np.take_along_axis(x, np.argsort(-worth, axis=1, kind="stable")[:, :kept, None], axis=1)
    return x[:, 0]


def unit(x: Floats) -> Floats:
    return x / np.sqrt(np.einsum("...i,...i->...", x, x) + TINY)[..., None]


def _starts(channels: Complexes, background: Complexes) -> Floats:
    """Users × starts × slots."""
    users, cases, slots = channels.shape
    alone = np.log1p(np.abs(channels + background[..., None]) ** 2).mean(1)
    singles = np.argsort(-alone, axis=1, kind="stable")[:, :_SINGLE_SLOTS, None] == np.arange(slots)
    turns = np.exp(2j * np.pi * np.arange(_PHASES) / _PHASES)[:, None]
    turned = np.maximum((turns * channels[:, None, cases // 2]).real, 0)
    sampled = channels[:, np.unique(np.linspace(0, cases - 1, _SAMPLED_CASES).astype(int))]
    tuned = best_weights(sampled.reshape(-1, slots)).reshape(users, -1, slots)
    return unit(np.concatenate([singles, turned, tuned], axis=1))


def _worth_and_pull(basis: Floats, offsets: Floats, x: Floats) -> tuple[Floats, Floats]:
    """Σ ln(1 + |z|²) over the cases, and half of its gradient. Real parts come before imaginary ones."""
    parts = (x @ basis.mT + offsets).reshape(*x.shape[:2], 2, -1)
    snr = parts[:, :, 0] ** 2 + parts[:, :, 1] ** 2
    return np.log1p(snr).sum(2), (parts / (1 + snr[:, :, None])).reshape(*x.shape[:2], -1) @ basis


def _climb(basis: Floats, offsets: Floats, x: Floats, steps: int) -> tuple[Floats, Floats]:
    """The best point that each start passes, and its worth."""
    previous, best, best_worth = x, x.copy(), np.full(x.shape[:2], -np.inf)
    for _ in range(steps):
        worth, pull = _worth_and_pull(basis, offsets, x)
        better = (worth > best_worth) & x.any(2)
        best[better], best_worth[better] = x[better], worth[better]
        pull /= np.linalg.norm(np.maximum(pull, 0), axis=2, keepdims=True) + 1e-100
        previous, x = x, unit(np.maximum(x + _STEP * (pull - x) + _MOMENTUM * (x - previous), 0))
    return best, best_worth
