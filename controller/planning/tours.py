"""Orders in which to serve the users, and which neighbours in the order share a vector."""

import math
from itertools import permutations
from typing import NamedTuple

import numpy as np

from controller.arrays import TINY, Bools, Floats, Ints

_EVERY_ORDER_UP_TO = 4
"""Users. Five have 24 orders, which would take most of a plan's time."""
_CYCLES_TRIED = 4
_SHARES_THAT_MOVE = (1, 0.75, 0.5, 0.25, 0)


class Tours(NamedTuple):
    """Both are tours × dwells."""

    order: Ints
    """The user's row for each dwell."""
    moves: Bools
    """Whether the dwell begins with a move. The first always does."""


def propose(apertures: Floats, rates: Floats, most: int) -> Tours:
    """At most `most` tours, from a move for every user down to two moves a frame.

    `apertures` are the users' own best vectors at a common scale. Users with similar ones are made
    neighbours, and share a vector first. Of those who share, the slowest takes the guard.
    """
    users = len(apertures)
    gaps = np.array([np.abs(apertures - row).max(1) for row in apertures])
    unlike = 1 - apertures @ apertures.T / (np.einsum("ij,ij->i", apertures, apertures).max() + TINY)
    if users <= _EVERY_ORDER_UP_TO:
        orders = [np.array([0, *rest]) for rest in permutations(range(1, users))]
    else:
        orders = [
            _short_cycle(gaps + unlike, start) for start in range(0, users, math.ceil(users / _CYCLES_TRIED))
        ]
    orders.sort(key=lambda order: (gaps + unlike)[order, np.roll(order, 1)].sum())
    counts = sorted({max(round(users * share), 2) for share in _SHARES_THAT_MOVE}, reverse=True)

    found: dict[tuple[tuple[int, ...], ...], None] = {}
    for order in orders:
        for count in counts:
            found[_in_blocks(order, count, unlike, rates)] = None
    tours = list(found)[:most]
    return Tours(
        np.array([[user for block in tour for user in block] for tour in tours]),
        np.array([[place == 0 for block in tour for place in range(len(block))] for tour in tours]),
    )


def _in_blocks(order: Ints, count: int, unlike: Floats, rates: Floats) -> tuple[tuple[int, ...], ...]:
    """Cut a cycle between its least alike neighbours. Equal tours come out equal, wherever they began."""
    cuts = np.sort(np.argsort(-unlike[order, np.roll(order, 1)], kind="stable")[:count])
    parts = np.split(np.roll(order, -cuts[0]), cuts[1:] - cuts[0])
    blocks = [tuple(sorted(part.tolist(), key=rates.__getitem__)) for part in parts]
    first = min(range(count), key=lambda index: min(blocks[index]))
    return tuple(blocks[first:] + blocks[:first])


def _short_cycle(distance: Floats, start: int) -> Ints:
    """Nearest neighbour, then reversals of stretches for as long as one shortens the cycle."""
    path = [start]
    while len(path) < len(distance):
        visited = np.isin(np.arange(len(distance)), path)
        path.append(int(np.where(visited, np.inf, distance[path[-1]]).argmin()))
    order = np.array(path)
    while True:
        after = np.roll(order, -1)
        edges = distance[order, after]
        saving = np.triu(
            edges[:, None] + edges - distance[np.ix_(order, order)] - distance[np.ix_(after, after)], 1
        )
        first, last = np.unravel_index(saving.argmax(), saving.shape)
        if saving[first, last] < 1e-9:
            return order
        order[first + 1 : last + 1] = order[first + 1 : last + 1][::-1]
