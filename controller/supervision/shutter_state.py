"""What the controller believes about the shutters now: where they are, and which are stuck or slow."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from controller.arrays import Floats, Ints
from controller.planning.actuators import Actuators, Bounds

_HALF_A_COUNT = 0.5
"""A blade this near to its position is there already, since positions are whole counts."""


class Motion(NamedTuple):
    """A move as it will really be commanded, with backlash taken up."""

    before: Floats
    shafts: Floats
    delays_s: Floats
    travel_s: Floats
    guard_s: float
    positions: Ints
    """As asked for. A negative one is left alone."""


class Unresponsive(NamedTuple):
    """A servo that has stopped, on a board that cannot tell."""

    position: int
    """The likeliest. It is sent there, so that it does not push."""
    bounds: Bounds


class ShutterState:
    def __init__(self, healthy: Actuators) -> None:
        self.healthy = self.model = healthy
        self.stuck: dict[int, int] = {}
        self._bounds: dict[int, Bounds] = {}
        """For each that is stuck, where it could really be."""
        self.unresponsive: dict[int, Unresponsive] = {}
        self.shafts = np.full(len(healthy.rows), np.nan)
        """As they will be once every accepted move is over. NaN where unknown."""
        self._blades = self.shafts.copy()
        self._asked = healthy.layout.shut.copy()
        self._slowed = np.ones(len(healthy.rows))

    def prepare(self, positions: Ints) -> Motion:
        """A blade lags its shaft by half the backlash, so the shaft goes that much further."""
        model = self.model
        low, high = model.layout.low, model.layout.high
        unknown = np.isnan(self.shafts)
        ahead = positions - np.where(unknown, model.layout.shut, self._blades)
        shafts = np.clip(np.rint(positions + np.sign(ahead) * model.backlash / 2), low, high)
        shafts = np.where((np.abs(ahead) <= _HALF_A_COUNT) & ~unknown, self.shafts, shafts)
        shafts[list(self.stuck)] = list(self.stuck.values())
        travel_s = model.travel_s(np.where(unknown, model.travel, shafts - self.shafts))
        travel_s[list(self.stuck)] = 0
        left_alone = positions < 0
        shafts[left_alone] = self.shafts[left_alone]
        travel_s[left_alone] = 0
        guard_s = float(model.guard_s(travel_s))
        return Motion(
            self.shafts.copy(), shafts, model.start_delays_s(travel_s), travel_s, guard_s, positions
        )

    def commit(self, motion: Motion) -> None:
        play = self.model.backlash / 2
        blades = np.where(np.isnan(self._blades), self.model.layout.shut, self._blades)
        self._blades = np.clip(blades, motion.shafts - play, motion.shafts + play)
        self.shafts = motion.shafts.copy()
        self._asked = np.where(motion.positions < 0, self._asked, motion.positions)

    @property
    def positions(self) -> Ints:
        """Where each shutter is held, without the extra travel that takes up backlash."""
        positions = self._asked.copy()
        positions[list(self.stuck)] = list(self.stuck.values())
        return positions

    def is_at(self, positions: Ints) -> bool:
        return not np.isnan(self.shafts).any() and np.array_equal(self.positions, positions)

    def observe(self, span: slice, positions: Floats) -> None:
        """Take a board's word for where its shafts are. One outside its travel has an unknown way to go."""
        layout = self.model.layout
        inside = (positions >= layout.low[span]) & (positions <= layout.high[span])
        self.shafts[span] = self._blades[span] = np.where(inside, positions, np.nan)
        self._asked[span] = np.rint(np.where(inside, positions, layout.shut[span]))
        self.shafts[list(self.stuck)] = list(self.stuck.values())

    def pin(
        self, span: slice, positions: dict[int, float], unseen: Mapping[int, Bounds] | None = None
    ) -> None:
        """Of one board's actuators, plan around just these, by their indexes on it.

        One whose position is unknown is taken as shut. Those that are `unseen` could be anywhere within
        their bounds.
        """
        layout = self.model.layout
        stuck = {row: at for row, at in self.stuck.items() if not span.start <= row < span.stop}
        bounds = {row: self._bounds[row] for row in stuck}
        for index, position in positions.items():
            row = span.start + index
            known = layout.shut[row] if np.isnan(position) else position
            stuck[row] = round(np.clip(known, layout.low[row], layout.high[row]))
            bounds[row] = (unseen or {}).get(index, (stuck[row], stuck[row]))
            self.shafts[row] = self._blades[row] = stuck[row]
        if (stuck, bounds) != (self.stuck, self._bounds):
            self.stuck, self._bounds = stuck, bounds
            self._revise()

    def set_unresponsive(self, servos: Mapping[int, Unresponsive]) -> None:
        """Plan around just these. Unlike those that are `stuck`, they are still sent moves."""
        self.unresponsive = dict(servos)
        self._revise()

    def slow_down(self, row: int, factor: float) -> None:
        self._slowed[row] *= factor
        self._revise()

    def restore_speed(self, span: slice) -> None:
        if (self._slowed[span] > 1).any():
            self._slowed[span] = 1
            self._revise()

    def retime(self, healthy: Actuators) -> None:
        """Take a model that allows for the boards' measured delays."""
        self.healthy = healthy
        self._revise()

    @property
    def degraded(self) -> bool:
        return bool(self.stuck or self.unresponsive) or bool((self._slowed > 1).any())

    def _revise(self) -> None:
        positions = {row: each.position for row, each in self.unresponsive.items()} | self.stuck
        bounds = dict(self._bounds)
        for row, each in self.unresponsive.items():
            ends = (*each.bounds, *bounds.get(row, ()))
            bounds[row] = (min(ends), max(ends))
        self.model = self.healthy.slowed(self._slowed).pinned(positions).bounded(bounds)
