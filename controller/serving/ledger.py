"""The dwells that have been dispatched and are not over: their grants and withdrawals."""

from collections import deque
from collections.abc import Iterable

from controller.config.schema import Config
from controller.planning.gliding.gliding import Piece
from controller.planning.plan import Dwell
from controller.serving.airtime import Airtime, Span
from controller.serving.events import Events, GlideGrant, Grant, Withdrawal
from controller.serving.scoring import Truth, score

_ROUNDING_S = 1e-9


class Ledger:
    """Without gliding, a dwell has one grant, under the dwell's own number."""

    def __init__(self, config: Config, events: Events, truth: Truth | None) -> None:
        self._config, self._events, self._truth = config, events, truth
        self._clock = events.clock
        self._open: deque[Airtime] = deque()
        self._dwells = self._grants = 0

    @property
    def users(self) -> set[int]:
        return {airtime.dwell.user for airtime in self._open}

    def enter(self, frame: int, plan: int, users: int, dwell: Dwell, start: float) -> Airtime:
        self._dwells += 1
        closes = start + dwell.length_s
        self._open.append(Airtime(self._dwells, frame, plan, users, dwell, start, start, closes, closes))
        return self._open[-1]

    def grant(self, airtime: Airtime) -> None:
        """The part in which the shutters are still. Nothing is granted of a dwell that has been withdrawn."""
        self._issue(airtime, airtime.opens, airtime.still_until, airtime.dwell.feed_gain, airtime.dwell.rate)

    def grant_pieces(self, airtime: Airtime, boundary: float, pieces: Iterable[Piece]) -> None:
        for start_s, stop_s, feed_gain, rate in pieces:
            if boundary + start_s >= self._clock.now():
                self._issue(airtime, boundary + start_s, boundary + stop_s, feed_gain, rate, moving=True)

    def grant_the_rest(self, airtime: Airtime) -> None:
        """For when the move that was to end this dwell will not be made."""
        start = max(airtime.still_until, self._clock.now())
        if start < airtime.closes:
            self._issue(airtime, start, airtime.closes, airtime.dwell.feed_gain, airtime.dwell.rate)

    def withdraw(self, airtime: Airtime, reason: str) -> None:
        if airtime.withdrawn_at is None:
            airtime.withdrawn_at = now = self._clock.now()
            numbers = [span.number for span in airtime.spans if span.stop > now]
            if not airtime.spans:  # A dwell that was never granted is withdrawn too.
                numbers = [self._next_number(airtime)]
            for number in numbers:
                self._events.emit(Withdrawal(self._events.now_s(), number, reason))

    def withdraw_all(self, reason: str) -> None:
        for airtime in self._open:
            if airtime.closes > self._clock.now():
                self.withdraw(airtime, reason)

    async def sleep_until(self, when: float) -> None:
        """Meanwhile, score each dwell that ends."""
        while self._open and self._open[0].closes <= when + _ROUNDING_S:
            await self._clock.sleep_until(self._open[0].closes)
            self._events.emit(score(self._open.popleft(), self._config, self._truth, self._events.epoch))
        await self._clock.sleep_until(when)

    def _issue(
        self, airtime: Airtime, start: float, stop: float, feed_gain: float, rate: float, moving: bool = False
    ) -> None:
        if airtime.withdrawn_at is not None:
            return
        if airtime.granted_at is None:
            airtime.granted_at = self._clock.now()
        number, epoch = self._next_number(airtime), self._events.epoch
        airtime.spans.append(Span(number, start, stop, feed_gain, rate, moving))
        terms = (number, airtime.frame, airtime.dwell.user, start - epoch, stop - epoch, feed_gain, rate)
        self._events.emit(
            GlideGrant(*terms, airtime.number, moving) if self._config.schedule.glide else Grant(*terms)
        )

    def _next_number(self, airtime: Airtime) -> int:
        self._grants += 1
        return self._grants if self._config.schedule.glide else airtime.number
