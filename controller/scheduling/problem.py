"""Everything that a plan depends on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from controller.arrays import Bools, Complexes, Floats, Ints
from controller.config.schema import Radio, Schedule
from controller.scheduling.actuators import Actuators
from controller.solvers import merge_slots
from controller.solvers.metrics import needed_snr

_MARGIN_PER_ERROR = 5.0
_DEVIATIONS = 4.0
"""About one vector in 30,000 lies further out than this."""


@dataclass(frozen=True)
class Problem:
    users: tuple[int, ...]
    channels: Complexes
    """Users × slots."""
    actuators: Actuators
    schedule: Schedule
    radio: Radio
    link_s: float = 0.0
    """The time that the slowest link needs to carry one move and confirm it."""
    with_margin: bool = True

    @property
    def dwell_s(self) -> float:
        return self.schedule.dwell_ms / 1e3

    @cached_property
    def merged(self) -> Complexes:
        """Users × actuators, scaled so that a gain is an SNR."""
        return merge_slots(self.channels, self.actuators.layout.actuator_of) * 10 ** (self.radio.snr_db / 20)

    @cached_property
    def sizes(self) -> Floats:
        return self.actuators.layout.sizes.astype(float)

    @cached_property
    def min_norm(self) -> float:
        """The smallest ‖α‖² that the radio has the feed power for."""
        return 1 / self.radio.max_feed_gain

    @cached_property
    def stray_norm(self) -> float:
        """What amplitude errors add to ‖α‖². It makes small apertures dearer than large ones.

        Static and dynamic mode keep to the paper's objective, and leave it out.
        """
        return self.actuators.error**2 * float(self.sizes.sum()) * (self.schedule.mode == "auto")

    @cached_property
    def floor(self) -> float:
        """The SNR to aim at: the minimum rate's, plus a margin that grows with the amplitude error."""
        needed = needed_snr(self.schedule.min_rate, len(self.users))
        return needed * (1 + 1e-9 + _MARGIN_PER_ERROR * self.actuators.error * self.with_margin)

    @cached_property
    def length_error(self) -> float:
        """The most by which errors in the curves are taken to lengthen a vector."""
        return _DEVIATIONS * self.actuators.scatter * float(np.sqrt(self.sizes.max()))

    def fits(self, longest_guards_s: Floats) -> Bools:
        """Whether the shutters and the link can keep to frames with these longest guards."""
        return (longest_guards_s == 0) | (np.maximum(longest_guards_s, self.link_s) < self.dwell_s - 1e-9)

    def norms(self, levels: Ints) -> Floats:
        """‖α‖² for each vector of levels, with leakage."""
        return self.actuators.radiated[self.actuators.rows, levels] @ self.sizes

    def at_most(self, norms: Floats) -> Floats:
        """What those vectors may really radiate, with curves that are a little off. It sets the feed gain.

        Independent errors add their power on average, and their part along the vector moves its length.
        """
        if not (scatter := self.actuators.scatter):
            return norms
        return (np.sqrt(np.maximum(norms, 0)) + self.length_error) ** 2 + scatter**2 * self.sizes.sum()

    def powers(self, user_rows: Ints, levels: Ints) -> Floats:
        """The SNR of each of those users under its row of `levels`, at a feed gain of 1."""
        amplitudes = self.actuators.amplitudes[self.actuators.rows, levels]
        return np.abs((self.merged[user_rows] * amplitudes).sum(-1)) ** 2
