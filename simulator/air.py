"""From the slots to the users: what a receiver reads, and what a radio's signal is worth."""

from dataclasses import dataclass, field

import numpy as np

from simulator.cable import Complexes, Floats, LoadedCable
from simulator.room import band_offsets_hz


@dataclass
class Air:
    channels: dict[int, Complexes]
    """Each user's true channel: one gain per slot, or cases × slots spread evenly over the band."""
    backgrounds: dict[int, Complexes] = field(default_factory=dict)
    """What reaches a user with every slot shut, in each case. A user who is not listed gets nothing."""
    bandwidth_hz: float = 0.0
    cable: LoadedCable | None = None
    """None for a cable that does not notice its own shutters."""

    def fields(self, user: int, amplitudes: Complexes, openings: Floats | None) -> tuple[Complexes, Floats]:
        """In each case: the amplitude gain from the feed, and the power radiated over that fed.

        `amplitudes` are what each slot would let through alone. A loaded cable also needs their `openings`.
        """
        gains = np.atleast_2d(self.channels[user])
        if self.cable and openings is not None:
            amplitudes = amplitudes * self.cable.waves(openings, self.offsets_hz(user)).drives
        radiated = np.vecdot(amplitudes, amplitudes).real
        return (gains * amplitudes).sum(1) + self.backgrounds.get(user, 0), radiated

    def offsets_hz(self, user: int) -> Floats:
        return band_offsets_hz(self.bandwidth_hz, len(np.atleast_2d(self.channels[user])))
