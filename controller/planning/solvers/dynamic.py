"""The exact best aperture vector for each user alone."""

import numpy as np

from controller.arrays import Bools, Complexes, Floats, Ints


def best_weights(channels: Complexes) -> Floats:
    """Maximise |hᵀx|²/‖x‖² over x ≥ 0 for each row, in O(K log K). The scale of x is arbitrary.

    The optimum is x = max(0, |h|·sin(ψ - arg h)) for some ψ, and is worth ‖x‖². As ψ makes half a
    turn, each slot opens or shuts once, at its angle modulo π. Between two such angles the value is
    (Σ|h|² - Re(e^(-2jψ)·Σh²))/2 over the open slots. The other half-turn opens the complementary
    sets. So one sort and two running sums give the best of every arc.
    """
    users, slots = channels.shape
    angle = np.arctan2(channels.imag, channels.real)
    starts_open = angle < 0
    angle += np.pi * starts_open
    order = angle.argsort(1)
    order += slots * np.arange(users)[:, None]  # So that it indexes the flattened array.
    edges = np.zeros((users, 1, slots + 2))
    edges[:, 0, 1:-1], edges[:, 0, -1] = angle.take(order), np.pi

    square, power = _sums_over_open_slots(channels, starts_open, order)
    peak = np.arctan2(square.imag, square.real)
    psi = np.minimum(np.maximum((peak + np.pi) / 2, edges[..., :-1]), edges[..., 1:])
    best = (power - np.abs(square) * np.cos(2 * psi - peak)).reshape(users, -1).argmax(1)
    in_second_half = best > slots
    turn = psi.reshape(users, -1)[np.arange(users), best] + np.pi * in_second_half
    return np.maximum((np.exp(1j * turn)[:, None] * channels.conj()).imag, 0)


def _sums_over_open_slots(channels: Complexes, starts_open: Bools, order: Ints) -> tuple[Complexes, Floats]:
    """Σh² and Σ|h|², each as users × half-turns × arcs. The slots change state in `order`."""
    users, slots = channels.shape
    squares = channels * channels
    terms = np.array([squares, np.abs(squares)])
    sums = np.zeros((2, users, 2, slots + 1), complex)
    first_half, second_half = sums[:, :, 0], sums[:, :, 1]
    changes = np.where(starts_open, -terms, terms)
    changes.reshape(2, -1).take(order, 1).cumsum(-1, out=first_half[..., 1:])
    np.subtract(first_half[..., -1:], first_half, out=second_half)
    sums += (terms * starts_open).sum(-1)[..., None, None]
    return sums[0], sums[1].real
