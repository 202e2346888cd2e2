"""Reads users' receivers at set moments of a run. The frame loop never waits for a reading."""

import asyncio
from collections.abc import Coroutine, Mapping
from typing import Any, TypeVar

import numpy as np

from controller.arrays import Complexes
from controller.clock import Clock
from controller.errors import CallbackError, InputError, RigError
from controller.faults import FaultKind
from controller.hardware.receivers.receiver import Receiver
from controller.supervision.shafts import Report

T = TypeVar("T")

_UNKNOWN_READING_S = 0.05
_MARGIN, _MARGIN_S = 1.1, 0.001
_EASING = 0.2
"""The time allowed for a reading rises at once to that of a slow one, and falls back by this share."""


class ReceiverPool:
    def __init__(self, clock: Clock, report: Report) -> None:
        self.receivers: dict[int, Receiver] = {}
        self._clock, self._report = clock, report
        self._tasks: set[asyncio.Task[Any]] = set()
        self._busy: set[int] = set()
        self._took_s: dict[int, float] = {}
        self._failure: BaseException | None = None

    def use(self, receivers: Mapping[int, Receiver]) -> None:
        self.receivers = dict(receivers)

    def reading_s(self, user: int) -> float:
        """How long to allow for one."""
        return _MARGIN * self._took_s.get(user, _UNKNOWN_READING_S) + _MARGIN_S

    def start(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """Do that beside the frame loop, until `stop`."""
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._note_end)
        return task

    def stop(self) -> None:
        for task in self._tasks:
            task.cancel()

    def raise_if_broken(self) -> None:
        if self._failure:
            raise self._failure

    async def read(self, user: int) -> Complexes | None:
        """As `Receiver.read_band`. None if the receiver is busy, or has failed."""
        if user in self._busy or user not in self.receivers:
            return None
        self._busy.add(user)
        began = self._clock.now()
        try:
            values = await self.receivers[user].read_band()
            if not np.isfinite(values).all():
                raise RigError("its reading is not a finite number")
        except (RigError, InputError) as error:
            if isinstance(error, CallbackError):
                self._failure = error
            self.give_up(user, str(error))
            return None
        finally:
            self._busy.discard(user)
        took_s = self._clock.now() - began
        usual_s = self._took_s.get(user, took_s)
        self._took_s[user] = max(took_s, usual_s + _EASING * (took_s - usual_s))
        return values

    def give_up(self, user: int, why: str) -> None:
        self.receivers.pop(user, None)
        self._report(FaultKind.UNCHECKED, f"user {user} is no longer measured during grants: {why}")

    def _note_end(self, task: asyncio.Task[Any]) -> None:
        self._tasks.discard(task)
        if not task.cancelled():
            self._failure = self._failure or task.exception()
