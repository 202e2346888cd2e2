"""A frame as a list of dwells, priced at its quantized positions."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from controller.arrays import Floats, Ints
from controller.planning.cycles import HOUR_S, cycles_per_frame
from controller.planning.gliding.glide_pieces import Glide
from controller.planning.problem import Problem
from controller.planning.solvers.metrics import goodputs, rates, snr_under_feed


@dataclass(frozen=True)
class Dwell:
    user: int
    length_s: float
    turns: float
    """How many dwells of this length would fill the frame."""
    min_rate: float
    guard_s: float
    positions: Ints
    apertures: Floats
    """One per actuator: the amplitudes that `positions` give."""
    feed_gain: float
    """The radio feeds this times its nominal power, so that the cable radiates at most the nominal power."""
    rate: float
    """Bit/s/Hz over the whole frame, with the shutters still and before the guard is taken off."""
    goodput: float
    """The same after the guard or the glides. It is 0 for a user in outage."""
    glide: Glide | None = None
    """The move into it, if that is to be made with the radio on."""
    is_over_cap: bool = False
    """Whether a fixed feed would radiate too much, so that it may not be granted."""


class DwellMetrics(NamedTuple):
    """One value per dwell, for any number of frames along the leading axes."""

    guards_s: Floats
    norms: Floats
    """‖α‖²."""
    powers: Floats
    """The SNR at a feed gain of 1, with one more axis for the cases."""

    @classmethod
    def of(cls, problem: Problem, order: Ints, levels: Ints) -> "DwellMetrics":
        """`order` holds the user's row for each dwell, and `levels` is dwells × actuators."""
        actuators = problem.actuators
        positions = actuators.positions[actuators.rows, levels]
        guards_s = actuators.guard_between_s(np.roll(positions, 1, axis=-2), positions)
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
        guards_s, norms, powers = DwellMetrics.of(problem, order, levels)
        feed_gains = problem.feed_gains(norms)
        is_over_cap = problem.is_capped & ~problem.allows(norms)
        user_rates = rates(snr_under_feed(powers, feed_gains * ~is_over_cap), problem.turns[order])
        earned = goodputs(user_rates, problem.min_rates[order], 1 - guards_s / problem.dwells_s[order])
        positions = actuators.positions[actuators.rows, levels]
        dwells = [
            Dwell(
                problem.users[row],
                length_s=float(problem.dwells_s[row]),
                turns=float(problem.turns[row]),
                min_rate=float(problem.min_rates[row]),
                guard_s=float(guards_s[n]),
                positions=positions[n],
                apertures=actuators.apertures[actuators.rows, levels[n]],
                feed_gain=float(feed_gains[n]),
                rate=float(user_rates[n]),
                goodput=float(earned[n]),
                is_over_cap=bool(is_over_cap[n]),
            )
            for n, row in enumerate(order.tolist())
        ]
        return cls(dwells, float(earned.sum()), _moved(positions).sum(0) / actuators.travel, reason)

    def dwell_after(self, user: int) -> Dwell:
        index = next(n for n, dwell in enumerate(self.dwells) if dwell.user == user)
        return self.dwells[(index + 1) % len(self.dwells)]

    @property
    def longest_guard_s(self) -> float:
        return max(dwell.guard_s for dwell in self.dwells)

    @property
    def cycles_per_hour(self) -> Floats:
        """For each actuator."""
        cycles = cycles_per_frame(np.array([dwell.positions for dwell in self.dwells]))
        return cycles * HOUR_S / sum(dwell.length_s for dwell in self.dwells)

    @property
    def outage(self) -> int:
        return sum(dwell.rate < dwell.min_rate for dwell in self.dwells)

    def fits(self, problem: Problem) -> bool:
        """Whether the shutters and the link can keep to it."""
        order = np.array([problem.users.index(dwell.user) for dwell in self.dwells])
        return bool(problem.fits(order, np.array([dwell.guard_s for dwell in self.dwells])))


def _moved(positions: Ints) -> Ints:
    return np.abs(positions - np.roll(positions, 1, axis=-2))
