"""Reads each user's receiver during their grants, to set what is measured beside what was planned."""

import asyncio
from collections.abc import Mapping

import numpy as np

from controller.clock import Clock
from controller.config.schema import Config
from controller.errors import CallbackError, InputError, RigError
from controller.faults import FaultKind
from controller.frames.airtime import Airtime
from controller.hardware.receivers import Receiver
from controller.solvers.metrics import over_cases, rates, snr_db_of
from controller.supervision.shafts import Report

SHORTFALL_DB = 2.0
"""A sound plan is within half a decibel, and one reading may be off by as much again."""
_SLOW_IN_A_ROW = 3


class GrantChecker:
    """It takes no airtime and delays nothing: a reading that outlasts its grant is thrown away."""

    def __init__(self, config: Config, clock: Clock, report: Report) -> None:
        self._config, self._clock, self._report = config, clock, report
        self._receivers: dict[int, Receiver] = {}
        self._tells_of_shortfalls = True
        self._tasks: set[asyncio.Task[None]] = set()
        self._reading: set[int] = set()
        self._told_in_plan: dict[int, int] = {}
        self._too_slow: dict[int, int] = {}
        self._failure: Exception | None = None

    def use(self, receivers: Mapping[int, Receiver], tell_of_shortfalls: bool) -> None:
        if self._config.sounding.during_grants:
            self._receivers, self._tells_of_shortfalls = dict(receivers), tell_of_shortfalls

    def check(self, airtime: Airtime) -> None:
        if airtime.dwell.user in self._receivers:
            task = asyncio.create_task(self._measure(airtime))
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)

    def stop(self) -> None:
        for task in self._tasks:
            task.cancel()

    def raise_if_broken(self) -> None:
        if self._failure:
            raise self._failure

    async def _measure(self, airtime: Airtime) -> None:
        user = airtime.dwell.user
        await self._clock.sleep_until(airtime.opens)
        if user in self._reading or user not in self._receivers or airtime.withdrawn_at is not None:
            return
        receiver = self._receivers[user]
        self._reading.add(user)
        try:
            values = await receiver.read_band()
        except (RigError, InputError) as error:
            if isinstance(error, CallbackError):
                self._failure = error
            return self._give_up(user, str(error))
        finally:
            self._reading.discard(user)
        if self._clock.now() > airtime.still_until:
            self._too_slow[user] = self._too_slow.get(user, 0) + 1
            if self._too_slow[user] == _SLOW_IN_A_ROW:
                self._give_up(user, "its readings outlast a grant; average less, or lengthen the dwell")
        elif airtime.withdrawn_at is None:
            self._too_slow[user] = 0
            self._note(airtime, np.abs(values) ** 2 if receiver.has_phase else np.maximum(values.real, 0))

    def _note(self, airtime: Airtime, powers: np.ndarray) -> None:
        dwell, settings = airtime.dwell, self._config.receivers
        if not (dwell.user <= len(settings) and settings[dwell.user - 1].fed_by_radio):
            powers = powers * dwell.feed_gain
        snr = over_cases(powers * 10 ** (self._config.radio.snr_db / 10))
        airtime.measured_rate = float(rates(snr, dwell.turns))
        shortfall_db = snr_db_of(dwell.rate, dwell.turns) - snr_db_of(airtime.measured_rate, dwell.turns)
        is_news = self._tells_of_shortfalls and self._told_in_plan.get(dwell.user) != airtime.plan
        if shortfall_db > SHORTFALL_DB and is_news:
            self._told_in_plan[dwell.user] = airtime.plan
            self._report(
                FaultKind.SHORTFALL,
                f"user {dwell.user} measures {min(shortfall_db, 99):.1f} dB below the plan; sound again, "
                "and check the calibration and the receiver's gain_db",
            )

    def _give_up(self, user: int, why: str) -> None:
        self._receivers.pop(user, None)
        self._report(FaultKind.UNCHECKED, f"user {user} is no longer measured during grants: {why}")
