"""Emulated runs on the virtual clock, with every event and every true move kept."""

import json
from functools import partial

import numpy as np

from controller import devices
from controller.control.assembly import LoadedConfig, RigParts
from controller.control.control import Control
from controller.hardware.receivers.receiver import Signal
from controller.planning.problem import Problem
from controller.serving.events import DwellEnded, Fault, Grant, PlanAdopted

DRIVERS = list(devices.DRIVERS)
CARRIER = Signal(3.5e9, np.zeros(1), feed_w=0.1)
SMALL = {"cable__slots": 8, "room__length_m": 8, "room__width_m": 4, "schedule__mode": "dynamic"}


def overrides(**settings):
    """schedule__mode="static" stands for --set schedule.mode=static."""
    return [f"{key.replace('__', '.')}={toml(value)}" for key, value in settings.items()]


def options(**settings):
    return [word for override in overrides(**settings) for word in ("--set", override)]


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml, value)) + "]"
    return json.dumps(value if isinstance(value, bool | int | float) else str(value))


def parts(config=None, **settings):
    return RigParts(LoadedConfig.load(config, overrides(**{"clock": "virtual", **settings})))


def problem(**settings):
    loaded = LoadedConfig.load(None, overrides(**{"emulator__ideal": True, **settings}))
    users = tuple(range(1, len(loaded.channels) + 1))
    return Problem(
        users,
        loaded.channels,
        loaded.actuators,
        loaded.config.schedule,
        loaded.config.radio,
        needs=loaded.config.user,
    )


def now(run):
    return run.parts.clock.now()


def is_shut(run):
    layout = run.parts.loaded.layout
    return np.allclose(
        run.parts.emulator.positions(), layout.shut, rtol=0, atol=0.02 * (layout.high - layout.low).max()
    )


class Recording:
    def __init__(self, config=None, **settings):
        self.parts = parts(config, **settings)
        self.events, self.moves = [], []
        self.control = Control(self.parts)
        self.listen(self.events.append)
        for board, device in zip(self.parts.loaded.layout.boards, self.parts.emulator.devices, strict=True):
            device.shutters.on_command = partial(self._note, board.span, device.shutters)

    def _note(self, span, shutters, time, cause, commanded, resting):
        if cause == "move" and not (np.abs(commanded - shutters.shafts(time)) > 0.5).any():
            cause = "hold"  # Shafts are told to stay where they are.
        self.moves.append((time, cause, span, commanded))

    def run(self, frames):
        self.summary = self.parts.clock.run(self.control.run(frames))
        return self

    async def run_forever(self):
        return await self.control.run(None)

    def listen(self, listener):
        self.control.events.listeners.append(listener)

    def of(self, kind):
        return [event for event in self.events if isinstance(event, kind)]

    plans = property(lambda self: self.of(PlanAdopted))
    dwells = property(lambda self: self.of(DwellEnded))
    grants = property(lambda self: self.of(Grant))
    faults = property(lambda self: self.of(Fault))

    def wrong_positions(self):
        """True moves, once frames began, that were not to the positions of the dwell in which they fell."""
        dwells, plans = self.dwells, {plan.number: plan for plan in self.plans}
        dwell_s = self.parts.config.schedule.dwell_ms / 1e3
        starts = np.array([dwell.start_s for dwell in dwells]) + self.control.events.epoch
        wrong = []
        for time, cause, span, commanded in self.moves:
            if cause == "move" and starts[0] < time < starts[-1] + dwell_s:
                dwell = dwells[np.searchsorted(starts, time) - 1]
                plan = plans[dwell.plan]
                wanted = np.array(plan.positions[plan.users.index(dwell.user)])[span]
                if (np.abs(commanded - wanted) > 0).any():
                    wrong.append((time, dwell.number))
        return wrong
