"""Boards that do as a test says. Shutters are shut at 1000 and open at 2000, and a stroke takes 100 ms."""

import asyncio
from dataclasses import replace
from types import SimpleNamespace

import numpy as np

from controller.clock import VirtualClock
from controller.config.layout import lay_out
from controller.config.schema import Config
from controller.hardware.boards.board import Abilities, Board, BoardLimits, BoardStatus, Survey
from controller.planning.actuators import Actuators


def status(*positions, moving=(), dead=None, at=0.0):
    count = len(positions)
    is_moving = np.isin(np.arange(count), moving)
    return BoardStatus(np.array(positions, float), is_moving, dead or {}, sampled_at=np.full(count, at))


class ScriptedBoard(Board):
    """Its shafts arrive at once, unless `jammed`. `failures` lists what each call is to raise in turn."""

    abilities = Abilities(timed_moves=True, feedback=True, watchdog=True)

    def __init__(self, spec, clock, limits):
        super().__init__(spec, SimpleBus(clock), limits)
        self.positions = np.full(spec.count, 1000.0)
        self.calls, self.moves, self.failures, self.jammed = [], [], {}, []
        self.stopped = self.claimed = False

    def times(self, name):
        return [time for called, time in self.calls if called == name]

    def _call(self, name, goals=None):
        self.calls.append((name, self.link.clock.now()))
        if self.failures.get(name):
            raise self.error(self.failures[name].pop(0), f"{name} failed")
        if goals is not None:
            follows = goals >= 0
            follows[self.jammed] = False
            self.positions = np.where(follows, goals, self.positions)

    async def survey(self, patience_s):
        self._call("survey")
        return Survey("a script", [], [], self.claimed, self.stopped)

    async def connect(self, patience_s, insist=False):
        self._call("connect")
        if self.stopped and not insist:
            raise self.latched()

    async def move(self, positions, at):
        self._call("move", positions)
        self.moves.append((positions.tolist(), at))

    async def status(self):
        await asyncio.sleep(0)
        self._call("status")
        return status(*self.positions)._replace(stopped=self.stopped, sampled_at=None)

    async def stop(self, goals):
        self._call("stop", goals)
        self.stopped = True

    async def resume(self):
        self._call("resume")
        self.stopped = False

    async def release(self, goals):
        self._call("release", goals)


class SimpleBus:
    name, echoes, is_closed = "the bus", False, False

    def __init__(self, clock):
        self.clock = clock

    def wire_s(self, count):
        return 0.004

    async def open(self):
        pass

    async def close(self):
        self.is_closed = True


def bench(slots=2, boards=1, safety=None, **actuators):
    mounting = {"min_position": 1000, "max_position": 2000, "stroke_ms": 100, **actuators}
    config = Config.model_validate({"actuators": mounting, "safety": safety or {}, "boards": [{}] * boards})
    layout, clock = lay_out(config, slots), VirtualClock()
    safe = layout.safe(config.safety.state)

    def board(spec):
        own = None if safe is None else safe[spec.span]
        return ScriptedBoard(
            spec, clock, BoardLimits(layout.low[spec.span], layout.high[spec.span], own, 1.0)
        )

    model = replace(Actuators.build(layout, config), settle_s=0.01)
    return SimpleNamespace(config=config, clock=clock, model=model, boards=[*map(board, layout.boards)])
