"""A frame as a list of dwells, priced at its quantized positions."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from controller.arrays import Floats, Ints
from controller.scheduling.problem import Problem
from controller.solvers.metrics import goodputs, over_cases, rates


@dataclass(frozen=True)
class Dwell:
    user: int
    start_s: float
    """From the start of the frame."""
    guard_s: float
    positions: Ints
    apertures: Floats
    """One per actuator: the amplitudes that `positions` give."""
    feed_gain: float
    """The radio feeds this times its nominal power, so that the cable radiates at most the nominal power."""
    rate: float
    """Bit/s/Hz with the 1/N, before the guard is taken off."""


class Figures(NamedTuple):
    """One value per dwell, for any number of frames along the leading axes."""

    guards_s: Floats
    norms: Floats
    """‖α‖²."""
    powers: Floats
    """The SNR at a feed gain of 1, with one more axis for the cases."""

    @classmethod
    def of(cls, problem: Problem, order: Ints, levels: Ints) -> "Figures":
        """`order` holds the user's row for each dwell, and `levels` is dwells × actuators."""
        actuators = problem.actuators
        moved = _moved(actuators.positions[actuators.rows, levels])
        guards_s = actuators.guard_s(actuators.travel_s(moved + actuators.backlash * (moved > 0)))
        return cls(guards_s, problem.norms(levels), problem.powers(order, levels))


@dataclass(frozen=True)
class Plan:
    """One frame, which repeats: the first dwell's guard covers the move from the last."""

    dwells: list[Dwell]
    goodput: float
    """The sum of each rate times its dwell's usable share, leaving out users in outage."""
    travel: Floats
    """For each actuator, strokes per frame."""
    reason: str

    @classmethod
    def price(cls, problem: Problem, order: Ints, levels: Ints, reason: str) -> "Plan":
        actuators = problem.actuators
        guards_s, norms, powers = Figures.of(problem, order, levels)
        feed_gains = 1 / np.maximum(problem.at_most(norms), problem.min_norm)
        user_rates = rates(over_cases(powers * feed_gains[:, None]), len(order))
        positions, apertures = (
            actuators.positions[actuators.rows, levels],
            actuators.apertures[actuators.rows, levels],
        )
        columns = zip(
            guards_s.tolist(), positions, apertures, feed_gains.tolist(), user_rates.tolist(), strict=True
        )
        dwells = [
            Dwell(problem.users[order[n]], n * problem.dwell_s, *rest) for n, rest in enumerate(columns)
        ]
        goodput = goodputs(user_rates, problem.schedule.min_rate, 1 - guards_s / problem.dwell_s).sum()
        return cls(dwells, float(goodput), _moved(positions).sum(0) / actuators.travel, reason)

    @property
    def longest_guard_s(self) -> float:
        return max(dwell.guard_s for dwell in self.dwells)


def _moved(positions: Ints) -> Ints:
    return np.abs(positions - np.roll(positions, 1, axis=-2))
