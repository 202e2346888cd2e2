"""The dwells that have been dispatched and are not over: their grants, withdrawals and final scores."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from controller.arrays import Floats
from controller.config.schema import Config
from controller.frames.events import DwellEnded, Events, Grant, Withdrawal
from controller.scheduling.plan import Dwell
from controller.solvers.metrics import goodputs, over_cases, rates

Judge = Callable[[int, float, float, float], tuple[Floats, float, float]]
"""Given a user, a start, a stop and a feed gain, the truth: the power gain in each case, the seconds
disturbed by motion, and the radiated power over the nominal."""

_ROUNDING_DB = 1e-6
_ROUNDING_S = 1e-9


@dataclass
class Airtime:
    """Times are the host's. The guard lasts from `start` until it `opens`."""

    number: int
    frame: int
    plan: int
    users: int
    dwell: Dwell
    start: float
    opens: float
    closes: float
    granted_at: float | None = None
    withdrawn_at: float | None = None
    measured_rate: float | None = None


class Ledger:
    def __init__(self, config: Config, events: Events, judge: Judge | None) -> None:
        self._config, self._events, self._judge = config, events, judge
        self._clock = events.clock
        self._dwell_s = config.schedule.dwell_ms / 1e3
        self._open: deque[Airtime] = deque()
        self._count = 0

    @property
    def users(self) -> set[int]:
        return {airtime.dwell.user for airtime in self._open}

    def enter(self, frame: int, plan: int, users: int, dwell: Dwell, start: float) -> Airtime:
        self._count += 1
        airtime = Airtime(self._count, frame, plan, users, dwell, start, start, start + self._dwell_s)
        self._open.append(airtime)
        return airtime

    def grant(self, airtime: Airtime) -> None:
        """Does nothing if it has been withdrawn already."""
        if airtime.withdrawn_at is None:
            airtime.granted_at = self._clock.now()
            dwell, epoch = airtime.dwell, self._events.epoch
            window = (airtime.opens - epoch, airtime.closes - epoch)
            self._events.emit(
                Grant(airtime.number, airtime.frame, dwell.user, *window, dwell.feed_gain, dwell.rate)
            )

    def withdraw(self, airtime: Airtime, reason: str) -> None:
        if airtime.withdrawn_at is None:
            airtime.withdrawn_at = self._clock.now()
            self._events.emit(Withdrawal(self._events.now_s(), airtime.number, reason))

    def withdraw_all(self, reason: str) -> None:
        for airtime in self._open:
            if airtime.closes > self._clock.now():
                self.withdraw(airtime, reason)

    async def sleep_until(self, when: float) -> None:
        """Meanwhile, score each dwell that ends."""
        while self._open and self._open[0].closes <= when + _ROUNDING_S:
            await self._clock.sleep_until(self._open[0].closes)
            self._events.emit(self._score(self._open.popleft()))
        await self._clock.sleep_until(when)

    def _score(self, airtime: Airtime) -> DwellEnded:
        dwell, min_rate = airtime.dwell, self._config.schedule.min_rate
        until = airtime.closes if airtime.withdrawn_at is None else airtime.withdrawn_at
        rate = usable_s = disturbed_s = over_db = 0.0
        if airtime.granted_at is not None and until > airtime.opens:
            rate, usable_s = dwell.rate, until - airtime.opens
            if self._judge:
                gains, disturbed_s, radiated = self._judge(dwell.user, airtime.opens, until, dwell.feed_gain)
                over_db = 10 * math.log10(max(radiated, 1))
                rate = float(rates(over_cases(gains * 10 ** (self._config.radio.snr_db / 10)), airtime.users))

        def goodput(rate: float, seconds: float) -> float:
            return airtime.users * float(goodputs(rate, min_rate, seconds / self._dwell_s))

        return DwellEnded(
            airtime.number,
            airtime.frame,
            airtime.plan,
            airtime.users,
            dwell.user,
            start_s=airtime.start - self._events.epoch,
            guard_ms=(airtime.opens - airtime.start) * 1e3,
            notice_ms=None if airtime.granted_at is None else (airtime.opens - airtime.granted_at) * 1e3,
            missed=airtime.withdrawn_at is not None,
            planned_rate=dwell.rate,
            delivered_rate=rate,
            planned_goodput=goodput(dwell.rate, self._dwell_s - dwell.guard_s),
            goodput=goodput(rate, usable_s - disturbed_s),
            disturbed_ms=disturbed_s * 1e3 if self._judge else None,
            over_radiation_db=over_db if over_db > _ROUNDING_DB else None,
            measured_rate=airtime.measured_rate,
        )
