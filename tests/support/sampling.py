"""Goodput and radiated power from the emulator's true blades, each millisecond. It shares no scoring."""

import numpy as np


class Sampler:
    def __init__(self, run):
        self._emulator, self._events = run.parts.emulator, run.control.events
        self._snr, self._grants = 10 ** (run.parts.config.radio.snr_db / 10), {}
        self.bits = self.most_radiated = self.worst_shortfall = 0.0
        self.moving_under_still_grants = 0
        run.listen(self._hear)

    def _hear(self, event):
        if event.type == "grant":
            self._grants[event.number] = (event, event.stop_s)
        elif event.type == "withdrawal" and event.number in self._grants:
            grant, stop_s = self._grants[event.number]
            self._grants[event.number] = (grant, min(stop_s, event.time_s))
        elif event.type == "dwell":
            for number, (grant, stop_s) in list(self._grants.items()):
                if getattr(grant, "dwell", number) == event.number:
                    del self._grants[number]
                    self._sample(grant, stop_s, event.turns)

    def _sample(self, grant, stop_s, turns):
        count = int(np.ceil((stop_s - grant.start_s) * 1e3))
        channel = np.atleast_2d(self._emulator.channels[grant.user])
        for step in range(count):
            time = self._events.epoch + grant.start_s + (step + 0.5) * (stop_s - grant.start_s) / count
            shutters = [device.shutters for device in self._emulator.devices]
            amplitudes = np.concatenate([each.amplitudes(time) for each in shutters])
            amplitudes = np.repeat(amplitudes, channel.shape[1] // len(amplitudes))
            rate = np.log2(1 + self._snr * grant.feed_gain * np.abs(channel @ amplitudes) ** 2).mean()
            self.bits += rate * (stop_s - grant.start_s) / count
            self.most_radiated = max(self.most_radiated, grant.feed_gain * np.sum(np.abs(amplitudes) ** 2))
            self.worst_shortfall = max(self.worst_shortfall, grant.expected_rate * turns - rate)
            if not getattr(grant, "moving", False):
                self.moving_under_still_grants += any(each.moving(time).any() for each in shutters)
