"""Runs in which servos stop behind the controller's back, some time after the frames have begun."""

import numpy as np

from controller.serving.events import DwellEnded, Grant
from tests.support.rigs import Recording

FRAME_S = 2.0


class Mishap(Recording):
    """`what` is given the run, `after_s` from its first grant."""

    def __init__(self, config, what, after_s, **settings):
        super().__init__(config, **{"sounding__at_start": True, **settings})
        self.at_s, self._what, self._after_s = None, what, after_s
        self.listen(self._hear)

    def _hear(self, event):
        if isinstance(event, Grant) and self.at_s is None:
            self.at_s = event.start_s + self._after_s
            self.parts.clock.loop.call_at(self.control.events.epoch + self.at_s, self._happen)

    def _happen(self):
        self.stopped_at = self.parts.emulator.positions()
        self._what(self)

    def told(self, kind):
        return [fault for fault in self.faults if fault.kind == kind]

    def delay_s(self, kind):
        return next((fault.time_s - self.at_s for fault in self.told(kind)), np.inf)

    @property
    def named(self):
        """The actuators that are planned around, from 1."""
        return sorted(row + 1 for row in self.control.rig.state.unresponsive)

    @property
    def last_frame(self):
        return [each for each in self.of(DwellEnded) if each.frame == self.dwells[-1].frame]

    @property
    def excess_db(self):
        """Radiated in the last frame."""
        return max(each.over_radiation_db or 0 for each in self.last_frame)

    @property
    def cost_db(self):
        """The excess, or the most that any user's SNR has fallen since the first frame."""
        first = {each.user: each for each in self.dwells if each.frame == 1}
        losses_db = [_snr_db(first[each.user]) - _snr_db(each) for each in self.last_frame]
        return max(self.excess_db, *losses_db)


def _snr_db(dwell):
    return 10 * np.log10(2 ** (dwell.users * dwell.delivered_rate) - 1 + 1e-12)


def jam(actuator, active=True):
    def happen(run):
        run.parts.emulator.advance()
        device, index = run.parts.emulator.locate(actuator)
        device.shutters.jam(index, active, run.parts.clock.now())

    return happen


def cut_power(actuators, active=True):
    def happen(run):
        run.parts.emulator.advance()
        for actuator in actuators:
            device, index = run.parts.emulator.locate(actuator)
            device.set_servo_power(slice(index, index + 1), not active, run.parts.clock.now())

    return happen


def step_aside(*users):
    def happen(run):
        channels, rng = run.parts.emulator.channels, np.random.default_rng(0)
        for user in users:
            channels[user] = channels[user] * np.exp(2j * np.pi * rng.random(channels[user].shape[-1]))

    return happen
