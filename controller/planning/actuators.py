"""The controller's model of the actuators: what each position gives, and how long a move takes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from controller.arrays import Complexes, Floats, Ints
from controller.config.layout import Layout
from controller.config.schema import Config
from controller.planning.supply import SupplyCaps

_MOST_LEVELS, _MOST_LEVELS_ON_LARGE_RIGS = 1024, 256
"""Finer actuators use this many of their positions, which keeps the tables small."""
_LARGE_RIG = 256
"""Actuators."""
_MOST_KNOWN_ERROR = 0.1
"""A calibration leaves far less than this in an amplitude, and the lack of one far more."""
_COARSE_STEP = 0.05
_ROW_LIFT = 4
"""More than any aperture that is looked up."""
_CURVE_POINTS = 129
_SHORTEST_RAMP_S = 1e-6

AmplitudeFunction = Callable[[Ints | Floats], Complexes]
"""An actuator's complex amplitude at positions; 1 when fully open."""
Bounds = tuple[float, float]
"""The lowest and the highest position at which a shaft could be."""


@dataclass(frozen=True)
class Actuators:
    """Per-actuator arrays, and tables of actuators × levels in order of rising amplitude.

    A planner picks a level for each actuator. Rows with fewer levels repeat their last one.
    """

    layout: Layout
    positions: Ints
    amplitudes: Complexes
    curves: Complexes
    """Actuators × evenly spaced points from the shut position to the open one, whatever the levels."""
    cruise_s: Floats
    """What a whole stroke would take at top speed."""
    ramp_s: Floats
    """The time to reach top speed, and again to stop from it."""
    lag_s: Floats
    """What every move takes besides."""
    backlash: Floats
    """Lost motion on reversal, in counts."""
    settle_s: float
    """Everything in a guard but travel: settling, the board's output delay, and clock skew."""
    caps: SupplyCaps
    stagger_s: float
    max_cycles_per_hour: float | None
    error: float = 0.0
    """The rms difference between a wanted amplitude and the real one."""
    leakage: float = 0.0
    """The most that a shut slot is taken to let through. A sweep subtracts it, and so cannot see it."""
    scatter: float = 0.0
    """The rms difference between a calibrated curve and the real one, either way."""
    own_margins: Floats | None = None
    """How much more each may let through, where its curve is known less well than `scatter` says."""
    timing_doubt: Floats | float = 0.0
    """The share of its move by which a shaft may be ahead of these times, or behind them."""
    slowness: Floats | float = 1.0
    """By how much these times have been stretched for shafts that were late. Those may well be quicker."""
    start_delay_s: float = 0.0
    """How late a move may begin. It is a part of `settle_s`."""
    widest: Floats | float = 0.0
    """For each that is out of our hands, the largest aperture that it could have. For the others, 0."""

    @classmethod
    def build(
        cls, layout: Layout, config: Config, curves: Mapping[int, AmplitudeFunction] | None = None
    ) -> "Actuators":
        """Where `curves` has none, amplitude is linear from the shut position to the open one."""
        most = _MOST_LEVELS if len(layout.levels) <= _LARGE_RIG else _MOST_LEVELS_ON_LARGE_RIGS
        counts = np.minimum(layout.levels, 2 if config.schedule.binary else most)[:, None]
        share = np.minimum(np.arange(counts.max()) / (counts - 1), 1)
        travel = (layout.open - layout.shut)[:, None]
        positions = np.rint(layout.shut[:, None] + share * travel).astype(np.int64)
        amplitudes = (positions - layout.shut[:, None]) / travel + 0j
        along = np.linspace(0, 1, _CURVE_POINTS)
        dense = np.tile(along + 0j, (len(positions), 1))
        for row, curve in (curves or {}).items():
            dense[row] = curve(layout.shut[row] + along * travel[row])
            positions[row], amplitudes[row] = _rising_part(positions[row], curve(positions[row]))
        settings = config.actuators
        settle_s = settings.settle_ms / 1e3 + 2 * config.skew_s
        none = np.zeros(len(positions))
        return cls(
            layout,
            positions,
            amplitudes,
            dense,
            cruise_s=layout.stroke_s,
            ramp_s=none,
            lag_s=none,
            backlash=none,
            settle_s=settle_s,
            start_delay_s=2 * config.skew_s,
            caps=SupplyCaps.of(layout, settings),
            max_cycles_per_hour=settings.max_cycles_per_hour,
            stagger_s=settings.stagger_ms / 1e3,
        )

    @cached_property
    def rows(self) -> Ints:
        return np.arange(len(self.positions))

    @cached_property
    def travel(self) -> Ints:
        return self.layout.high - self.layout.low

    @cached_property
    def apertures(self) -> Floats:
        return np.abs(self.amplitudes)

    @property
    def has_known_curves(self) -> bool:
        return self.error < _MOST_KNOWN_ERROR

    @cached_property
    def coarse(self) -> bool:
        """Whether rounding alone would lose enough to be worth a wider search."""
        return bool(np.diff(self.apertures).max() > _COARSE_STEP)

    @cached_property
    def _boundaries(self) -> Floats:
        """Midpoints between levels, with each row lifted clear of the last so that one search serves all."""
        return ((self.apertures[:, 1:] + self.apertures[:, :-1]) / 2 + _ROW_LIFT * self.rows[:, None]).ravel()

    def nearest_levels(self, apertures: Floats) -> Ints:
        found = np.searchsorted(self._boundaries, np.clip(apertures, 0, 2) + _ROW_LIFT * self.rows)
        return found - self.rows * (self.positions.shape[1] - 1)

    def per_actuator(self, apertures: Floats) -> Floats:
        """From one aperture per slot, along the last axis. A group gets the mean of its slots'."""
        sizes = self.layout.sizes
        return np.add.reduceat(apertures, sizes.cumsum() - sizes, axis=-1) / sizes

    def positions_for(self, apertures: Floats) -> Ints:
        """One position per actuator, from one aperture per slot."""
        return self.positions[self.rows, self.nearest_levels(self.per_actuator(apertures))]

    def apertures_at(self, positions: Ints) -> Floats:
        """One aperture per slot, from one position per actuator."""
        return np.abs(self.amplitudes_held_at(positions))[self.layout.actuator_of]

    def amplitudes_held_at(self, positions: Ints) -> Complexes:
        """One per actuator, at the levels nearest to these positions."""
        return self.amplitudes[self.rows, np.abs(self.positions - positions[:, None]).argmin(1)]

    def amplitudes_at(self, positions: Floats) -> Complexes:
        """At any positions, with the actuators along the last axis."""
        shares = (positions - self.layout.shut) / (self.layout.open - self.layout.shut)
        along = np.clip(shares, 0, 1) * (_CURVE_POINTS - 1 - 1e-9)
        cells = along.astype(np.int64)
        beyond = along - cells
        cells += self.rows * _CURVE_POINTS
        return self.curves.take(cells) * (1 - beyond) + self.curves.take(cells + 1) * beyond

    def open_or_shut(self) -> "Actuators":
        """A copy with only the first and the last level."""
        return replace(self, positions=self.positions[:, [0, -1]], amplitudes=self.amplitudes[:, [0, -1]])

    def pinned(self, stuck: Mapping[int, int]) -> "Actuators":
        """A copy in which each actuator in `stuck` has one level only: the position where it is."""
        if not stuck:
            return self
        positions, amplitudes = self.positions.copy(), self.amplitudes.copy()
        for row, position in stuck.items():
            amplitudes[row] = amplitudes[row, np.abs(positions[row] - position).argmin()]
            positions[row] = position
        return replace(self, positions=positions, amplitudes=amplitudes)

    def bounded(self, bounds: Mapping[int, Bounds]) -> "Actuators":
        """A copy in which these actuators radiate the most that any blade within their bounds could."""
        if not bounds:
            return self
        rows, ends = list(bounds), np.zeros((2, len(self.rows)))
        ends[:, rows] = np.transpose(list(bounds.values()))
        blades = np.linspace(ends[0] - self.backlash / 2, ends[1] + self.backlash / 2, _CURVE_POINTS)
        widest = np.abs(self.amplitudes_at(blades)).max(0)
        return replace(self, widest=np.where(np.isin(self.rows, rows), widest, 0.0))

    def slowed(self, factors: Floats) -> "Actuators":
        return replace(
            self,
            slowness=self.slowness * factors,
            cruise_s=self.cruise_s * factors,
            ramp_s=self.ramp_s * factors,
            lag_s=self.lag_s * factors,
        )

    def at_top_speed_s(self, counts: Floats | Ints) -> Floats:
        return np.abs(counts) / self.travel * self.cruise_s

    def travel_s(self, counts: Floats | Ints) -> Floats:
        """For moves of that many counts, with actuators along the last axis."""
        at_top_speed_s = self.at_top_speed_s(counts)
        if not self._accelerates:
            return at_top_speed_s
        return np.where(at_top_speed_s > 0, self.lag_s + ramped_s(at_top_speed_s, self.ramp_s), 0.0)

    @cached_property
    def stroke_s(self) -> Floats:
        return self.travel_s(self.travel)

    @cached_property
    def _accelerates(self) -> bool:
        return bool(self.ramp_s.any() or self.lag_s.any())

    def longest_move_s(self, span: slice = slice(None)) -> float:
        """For the slowest of these actuators to make a whole stroke and settle."""
        return float(self.stroke_s[span].max()) + self.settle_s

    def start_delays_s(self, travel_s: Floats) -> Floats:
        """When each actuator sets off, so that the supply's caps are kept."""
        return self.caps.waves(travel_s / self.stagger_s, self.settle_s / self.stagger_s) * self.stagger_s

    def guard_s(self, travel_s: Floats) -> Floats:
        """The radio's silence for a move, over the last axis. Zero if nothing moves."""
        longest = (self.start_delays_s(travel_s) + travel_s).max(-1)
        return np.where(longest > 0, longest + self.settle_s, 0.0)

    def guard_between_s(self, origin: Ints, target: Ints) -> Floats:
        """For a move between two sets of positions, allowing for every actuator to reverse."""
        counts = np.abs(target - origin)
        return self.guard_s(self.travel_s(counts + self.backlash * (counts > 0)))


def ramped_s(at_top_speed_s: Floats, ramp_s: Floats | float) -> Floats:
    """The time of a move that starts and ends at rest. A short one never reaches top speed."""
    return np.where(at_top_speed_s < ramp_s, 2 * np.sqrt(at_top_speed_s * ramp_s), at_top_speed_s + ramp_s)


def ramped_progress(elapsed_s: Floats, at_top_speed_s: Floats, ramp_s: Floats | float) -> Floats:
    """How much of such a move is done by then, as the time that it would have taken at top speed."""
    ramp_s = np.maximum(ramp_s, _SHORTEST_RAMP_S)
    total_s = ramped_s(at_top_speed_s, ramp_s)
    speeding_s, elapsed_s = np.minimum(ramp_s, total_s / 2), np.minimum(elapsed_s, total_s)

    def gained(seconds: Floats) -> Floats:
        return np.maximum(seconds, 0) ** 2 / (2 * ramp_s)

    # Acceleration is switched on, off, reversed and off again, and each switch adds one parabola.
    return gained(elapsed_s) - gained(elapsed_s - speeding_s) - gained(elapsed_s - total_s + speeding_s)


def _rising_part(positions: Ints, amplitudes: Complexes) -> tuple[Ints, Complexes]:
    """Keep the levels from the last shut one to the first fully open one: travel beyond buys nothing."""
    size = np.abs(amplitudes)
    last = int(size.argmax())
    first = int(np.flatnonzero(size[: last + 1] == size[: last + 1].min())[-1])
    keep = np.minimum(first + np.arange(len(size)), last)
    return positions[keep], amplitudes[keep]
