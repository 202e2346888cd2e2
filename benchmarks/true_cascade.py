"""The best that a climb finds on the emulator's true cable, with code that the controller does not share."""

import numpy as np

OPENINGS = np.array([0, 0.3, 0.45, 0.6, 0.75, 0.9, 1])
"""That one step of the climb may give a shutter."""
HALF_PLANES = 24
FINALISTS = 4


class TrueCascade:
    """For one user of an emulator. Openings are one per actuator, along the last axis."""

    def __init__(self, emulator, actuator_of, user, most_cases=21):
        air, self.actuator_of = emulator.air, actuator_of
        gains = np.atleast_2d(air.channels[user])
        cases, stride = len(gains), max(len(gains) // most_cases, 1)
        picked = slice(stride // 2, None, stride)
        self.gains, self.background = gains[picked], np.atleast_1d(air.backgrounds[user])[picked]
        offsets_hz = air.bandwidth_hz * ((np.arange(cases) + 0.5) / cases - 0.5)
        self.table, self.round_trips = air.cable.table, air.cable.round_trips(offsets_hz)[picked]
        self.leakage = emulator.settings.leakage if "leakage" in emulator.settings.model_fields_set else 0

    def excitations(self, openings):
        """Cases × slots."""
        openings = openings[..., None, self.actuator_of]
        reflects, passes = self.table.two_ports(openings)
        beyond, s11 = np.zeros((*openings.shape[:-2], *self.gains.shape), complex), 0
        for slot in reversed(range(len(self.actuator_of))):
            beyond[..., slot] = echo = self.round_trips * s11
            s11 = reflects[..., slot] + passes[..., slot] ** 2 * echo / (1 - reflects[..., slot] * echo)
        onward = passes / (1 - reflects * beyond)
        leaving = onward.cumprod(-1)
        alone = self.leakage + (1 - self.leakage) * self.table.amplitudes(openings)
        return alone * (leaving / onward - beyond * leaving)

    def snr_db(self, openings, radio):
        """The steady SNR with the band's mean rate. A tracking feed may not go over radio.power_dbm."""
        excitations = self.excitations(openings)
        snrs = np.abs((excitations * self.gains).sum(-1) + self.background) ** 2 * 10 ** (radio.snr_db / 10)
        if not radio.is_fixed:
            snrs /= np.maximum((np.abs(excitations) ** 2).sum(-1).mean(-1, keepdims=True), 1)
        return 10 * np.log10(np.expm1(np.log1p(snrs).mean(-1)))

    def best_db(self, radio, more_starts):
        """From half-planes and from `more_starts`, change one shutter after another while that helps."""
        merged = np.bincount(self.actuator_of, self.gains[len(self.gains) // 2].real) + 1j * np.bincount(
            self.actuator_of, self.gains[len(self.gains) // 2].imag
        )
        delays = np.angle(self.table.s21[-1]) / 2 * np.bincount(self.actuator_of).cumsum()
        turns = np.exp(2j * np.pi * np.arange(HALF_PLANES) / HALF_PLANES)[:, None]
        along = np.maximum((turns * merged * np.exp(1j * delays * radio.is_fixed)).real, 0)
        shapes = along > 0 if radio.is_fixed else (along / (along.max(1, keepdims=True) + 1e-30)) ** 0.4
        starts = np.vstack([shapes, more_starts, np.ones(len(merged))])
        if len(self.gains) > 1:
            starts = starts[np.argsort(-self.snr_db(starts, radio))[: 2 * FINALISTS]]
        rough = self._climbed(starts, OPENINGS[[0, -1]] if radio.is_fixed else OPENINGS, radio)
        rough = np.unique(rough, axis=0)
        finalists = rough[np.argsort(-self.snr_db(rough, radio))[:FINALISTS]]
        return self.snr_db(self._climbed(finalists, OPENINGS, radio), radio).max()

    def _climbed(self, starts, openings, radio):
        points, rows = starts.astype(float), np.arange(len(starts))
        while True:
            before = self.snr_db(points, radio)
            for actuator in range(points.shape[1]):
                tried = np.repeat(points[:, None], len(openings) + 1, axis=1)
                tried[:, 1:, actuator] = openings
                points = tried[rows, self.snr_db(tried, radio).argmax(1)]
            if (self.snr_db(points, radio) < before + 1e-3).all():
                return points
