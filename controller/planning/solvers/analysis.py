"""The paper's single-user analysis. Channels are users × slots."""

import numpy as np

from controller.arrays import TINY, Bools, Complexes, Floats


def coherence(channels: Complexes) -> Floats:
    """|Σh|²/(K·Σ|h|²): 1 where all slots are equal and in phase, and near 1/K where they are not."""
    return np.abs(channels.sum(1)) ** 2 / np.maximum(channels.shape[1] * (np.abs(channels) ** 2).sum(1), TINY)


def gain_bound(channels: Complexes) -> Floats:
    """The most that any apertures can add to all open, in bit/s/Hz before the 1/N. Infinite if it cancels."""
    with np.errstate(divide="ignore"):
        return -np.log2(np.minimum(coherence(channels), 1))


def can_improve(channels: Complexes, patterns: Floats, sizes: Floats | float = 1.0) -> Bools:
    """Whether part-opening a shut actuator, or part-shutting an open one, raises each user's rate at once."""
    fields = (channels * patterns).sum(1, keepdims=True)
    projections = (fields * channels.conj()).real / sizes
    level = np.abs(fields) ** 2 / (patterns * sizes).sum(-1, keepdims=True)
    slack = 1e-12 * np.abs(fields) * np.abs(channels).max(1, keepdims=True)
    # Where the field cancels exactly, the paper's conditions are silent, but any change is for the better.
    cancels = (fields[:, 0] == 0) & channels.any(1)
    return np.where(patterns > 0, projections < level - slack, projections > slack).any(1) | cancels
