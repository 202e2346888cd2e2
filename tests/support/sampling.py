"""Goodput and radiated power from the emulator's true blades, through each grant. It shares no scoring."""

import numpy as np

MOVING_STEP_S, STILL_STEP_S = 0.001, 0.02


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
        is_moving, length_s = getattr(grant, "moving", False), stop_s - grant.start_s
        if length_s <= 0:
            return
        start, shutters = (
            self._events.epoch + grant.start_s,
            [each.shutters for each in self._emulator.devices],
        )
        count = int(np.ceil(length_s / (MOVING_STEP_S if is_moving else STILL_STEP_S)))
        times = start + (np.arange(count) + 0.5) * length_s / count
        channel = np.atleast_2d(self._emulator.channels[grant.user])
        for time in times:
            amplitudes = np.concatenate([each.amplitudes(time) for each in shutters])
            amplitudes = np.repeat(amplitudes, channel.shape[1] // len(amplitudes))
            rate = np.log2(1 + self._snr * grant.feed_gain * np.abs(channel @ amplitudes) ** 2).mean()
            self.bits += rate * length_s / count
            self.most_radiated = max(self.most_radiated, grant.feed_gain * np.sum(np.abs(amplitudes) ** 2))
            self.worst_shortfall = max(self.worst_shortfall, grant.expected_rate * turns - rate)
        if not is_moving:
            edge_s = min(MOVING_STEP_S, length_s) / 2
            for time in (start + edge_s, *times, start + length_s - edge_s):
                self.moving_under_still_grants += any(each.moving(time).any() for each in shutters)
