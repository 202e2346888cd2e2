"""What a receiver does to the field at its antenna."""

import numpy as np

from simulator.cable import Complexes
from simulator.settings import EmulatedReceiverSettings

_DRIFT_PERIOD_S = 3600
"""A receiver's drift sets off at its stated rate, and swings back over this time."""
_AUTOMATIC_LEVEL = 1e-3
"""The amplitude gain that automatic gain aims at."""


class FrontEnd:
    def __init__(
        self, settings: EmulatedReceiverSettings, snr_db: float, drifts: bool, rng: np.random.Generator
    ) -> None:
        self._settings, self._drifts, self._rng = settings, drifts, rng
        self._noise_rms = 10 ** (-snr_db / 20) / np.sqrt(settings.pilots)

    def reading(self, fields: Complexes, since_start_s: float) -> Complexes:
        settings = self._settings
        if self._drifts:
            angle = since_start_s / _DRIFT_PERIOD_S * 2 * np.pi
            minutes = np.sin(angle) * (_DRIFT_PERIOD_S / 60) / (2 * np.pi)
            fields = fields * 10 ** (settings.drift_db_per_min * minutes / 20)
            fields = fields * np.exp(1j * np.radians(settings.drift_deg_per_min * minutes))
        fields = self._bent(fields)
        if settings.unlocked:
            fields = fields * np.exp(2j * np.pi * self._rng.random())
        noise = self._unit_noise(len(fields)) * self._noise_rms
        if settings.repeatability_db is not None:
            fields = fields * (1 + self._unit_noise(len(fields)) * 10 ** (settings.repeatability_db / 20))
        return fields + noise

    def _bent(self, fields: Complexes) -> Complexes:
        settings = self._settings
        if settings.automatic_gain and (level := np.sqrt(np.mean(np.abs(fields) ** 2))):
            fields = fields * (_AUTOMATIC_LEVEL / level) ** settings.automatic_gain
        if settings.compresses_at_db is not None:  # Rapp's model, at its softest.
            fields = fields / np.hypot(1, np.abs(fields) / 10 ** (settings.compresses_at_db / 20))
        if settings.clips_at_db is not None:
            fields = fields / np.maximum(np.abs(fields) / 10 ** (settings.clips_at_db / 20), 1)
        return fields

    def _unit_noise(self, count: int) -> Complexes:
        return self._rng.normal(size=2 * count).view(complex) / np.sqrt(2)
