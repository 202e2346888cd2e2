"""How often a repeating frame sends each servo out and back, and how to make that less."""

from math import floor

import numpy as np

from controller.arrays import TINY, Floats, Ints
from controller.planning import rounding
from controller.planning.problem import Problem

HOUR_S = 3600
STILLNESS_MAY_COST = 0.01
"""The share of the goodput that is given up to spare servos moves that earn little."""
_TURNS_PER_CYCLE = 2


def cycles_per_frame(frames: Floats | Ints) -> Ints:
    """For each actuator, from dwells × actuators along the last two axes. A cycle is two reversals."""
    ways = np.moveaxis(np.sign(frames - np.roll(frames, 1, axis=-2)), -2, 0)
    last_way, peaks = np.zeros_like(ways[0]), np.zeros(ways[0].shape, int)
    for way in ways:  # The frame before.
        last_way = np.where(way, way, last_way)
    for way in ways:
        peaks += (way < 0) & (last_way > 0)
        last_way = np.where(way, way, last_way)
    return peaks


def most_per_frame(problem: Problem) -> float:
    cap = problem.actuators.max_cycles_per_hour
    return np.inf if cap is None else floor(cap * problem.dwells_s.sum() / HOUR_S + 1e-9)


def is_within_cap(problem: Problem, levels: Ints) -> np.ndarray | bool:
    """For each frame of levels."""
    most, actuators = most_per_frame(problem), problem.actuators
    return most == np.inf or cycles_per_frame(actuators.positions[actuators.rows, levels]).max(-1) <= most


def brought_within_cap(problem: Problem, levels: Ints) -> Ints:
    """One frame, without the smallest cycles of each actuator that has too many."""
    if is_within_cap(problem, levels):
        return levels
    most, actuators = most_per_frame(problem), problem.actuators
    apertures = actuators.apertures[actuators.rows, levels]
    for path in apertures.T:
        while cycles_per_frame(path[:, None])[0] > most:
            _flatten_smallest_cycle(path)
    # One scale for every dwell makes up the least norm, and adds no reversal.
    shortfall = rounding.NORM_OVER_LEAST * problem.min_norm / ((apertures**2 @ problem.sizes).min() + TINY)
    return problem.levels_within_cap(apertures * np.sqrt(max(shortfall, 1)))


def _flatten_smallest_cycle(path: Floats) -> None:
    """The strokes before and after the shortest one each span it, so the three become one."""
    arrivals = np.flatnonzero(path != np.roll(path, 1))
    values = path[arrivals]
    turns = arrivals[(values - np.roll(values, 1)) * (np.roll(values, -1) - values) < 0]
    if len(turns) <= _TURNS_PER_CYCLE:
        path[:] = path.mean()
        return
    shortest = int(np.abs(np.roll(path[turns], -1) - path[turns]).argmin())
    before, first, second, after = turns.take(shortest + np.arange(-1, 3), mode="wrap")
    low, high = sorted((path[first], path[second]))
    between = (np.arange(len(path)) - before - 1) % len(path) < (after - before - 1) % len(path)
    path[between & (low <= path) & (path <= high)] = (low + high) / 2
