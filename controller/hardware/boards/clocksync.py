"""Maps host time to a board's wrapping, drifting microsecond counter."""

from collections import deque

import numpy as np

from firmware_protocol.messages import TICKS_PER_WRAP, ticks_between

_PROBES_KEPT = 32
_TIMESTAMP_NOISE_S = 20e-6
"""The error that even the fastest probe is taken to have, which keeps its weight finite."""
_LIKELY_DRIFT = 5e-3
"""A ceramic resonator, as on an Arduino, may be this far off."""


class ClockSync:
    """A weighted line through recent probes. It does no I/O: feed it with `add`.

    A probe's error is at most half of its round trip's excess over the fastest one, so a delayed
    probe counts for next to nothing.
    """

    def __init__(self) -> None:
        self._probes: deque[tuple[float, float, float]] = deque(maxlen=_PROBES_KEPT)
        self.drift = 0.0
        """How much faster the board's clock runs: 1e-4 is 100 ppm."""
        self._host_s = 0.0
        self._board_s = 0.0

    def add(self, sent_s: float, received_s: float, board_us: int) -> None:
        host_s = (sent_s + received_s) / 2
        predicted_us = self._unwrapped_us(host_s) if self._probes else 0
        board_s = (predicted_us + ticks_between(predicted_us, board_us)) / 1e6
        self._probes.append((host_s, board_s - host_s, received_s - sent_s))
        self._fit_line()

    def _fit_line(self) -> None:
        """Weighted least squares. The slope stays near zero until the probes span enough time to show it."""

        times, offsets, trips = np.array(self._probes).T
        weights = 1 / (((trips - trips.min()) / 2) ** 2 + _TIMESTAMP_NOISE_S**2)
        centre = weights @ times / weights.sum()
        offset = weights @ offsets / weights.sum()
        spread = times - centre
        covariance = weights @ (spread * (offsets - offset))
        variance = weights @ spread**2
        self.drift = float(covariance / (variance + _LIKELY_DRIFT**-2))
        self._host_s, self._board_s = float(centre), float(centre + offset)

    def board_us(self, host_s: float) -> int:
        return self._unwrapped_us(host_s) % TICKS_PER_WRAP

    def _unwrapped_us(self, host_s: float) -> int:
        return round((self._board_s + (host_s - self._host_s) * (1 + self.drift)) * 1e6)
