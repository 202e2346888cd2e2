"""Takes readings at the start of a user's own dwell, to find that user again. No other dwell is touched."""

import asyncio
from collections.abc import Callable, Sequence
from typing import NamedTuple

from controller.arrays import Complexes, Ints
from controller.serving.dispatched_dwell import DispatchedDwell
from controller.serving.grant_ledger import GrantLedger
from controller.serving.receiver_pool import ReceiverPool
from controller.supervision.rig_supervisor import RigSupervisor

_WORTH_A_GRANT = 0.2
"""With less than this share of the dwell left, the time goes to the next user's move instead."""


class Search(NamedTuple):
    patterns: Sequence[Ints]
    """Positions to read under, in order. As many are read as there is time for."""
    take: Callable[[float, list[Complexes]], None]
    """Given the time, and the readings of the first so many."""


class SearchRunner:
    def __init__(self, rig: RigSupervisor, ledger: GrantLedger, receiver_pool: ReceiverPool) -> None:
        self._rig, self._ledger, self._receiver_pool = rig, ledger, receiver_pool
        self._under_way: dict[int, asyncio.Task[None]] = {}

    def is_busy_with(self, user: int) -> bool:
        return user in self._under_way and not self._under_way[user].done()

    async def run(
        self, search: Search, dispatched: DispatchedDwell, begins: float, next_positions: Ints
    ) -> bool:
        """Send the moves, each one lead ahead. Gives False if there was no time for any.

        They end at the dwell's own positions, if enough of it is left to grant. Otherwise they end at the
        next dwell's, so that its user pays nothing for them.
        """
        rig, user, model = self._rig, dispatched.dwell.user, self._rig.state.model
        interruptions, reading_s = rig.interruptions, self._receiver_pool.reading_s(user)
        windows: asyncio.Queue[tuple[float, float] | None] = asyncio.Queue()
        at = begins
        try:
            for positions in search.patterns:
                at = await self._when_to_send(at)
                motion = rig.state.prepare(positions)
                ends = at + max(motion.guard_s + reading_s, rig.timing.link_s)
                leaving_s = float(model.guard_between_s(positions, next_positions))
                if (
                    dispatched.withdrawn_at is not None
                    or ends + max(leaving_s, rig.timing.link_s) > dispatched.closes
                ):
                    break
                if motion.guard_s:
                    await rig.send(motion, at)
                if not dispatched.readings:
                    self._under_way[user] = self._receiver_pool.start(
                        self._read(search, user, windows, interruptions)
                    )
                windows.put_nowait((at + motion.guard_s, ends))
                dispatched.readings += 1
                at = ends
        finally:
            windows.put_nowait(None)
        if dispatched.readings and dispatched.withdrawn_at is None:
            await self._finish(dispatched, at, next_positions)
        return bool(dispatched.readings)

    async def _finish(self, dispatched: DispatchedDwell, at: float, next_positions: Ints) -> None:
        rig = self._rig
        at = await self._when_to_send(at)
        if dispatched.withdrawn_at is not None:
            return
        motion = rig.state.prepare(dispatched.dwell.positions)
        dispatched.opens = at + motion.guard_s
        if dispatched.still_until - dispatched.opens < max(
            _WORTH_A_GRANT * dispatched.dwell.length_s, rig.timing.link_s
        ):
            dispatched.opens, dispatched.is_spent = dispatched.closes, True
            motion = rig.state.prepare(next_positions)
        if motion.guard_s:
            await rig.send(motion, at)

    async def _when_to_send(self, at: float) -> float:
        """Wait until a move for `at` is due to be sent. Gives a later time for it if the host is behind."""
        await self._ledger.sleep_until(at - self._rig.timing.lead_s)
        return max(at, self._rig.clock.now() + self._rig.timing.link_s)

    async def _read(
        self,
        search: Search,
        user: int,
        windows: asyncio.Queue[tuple[float, float] | None],
        interruptions: int,
    ) -> None:
        """A reading counts only if it ends in its window, and no fault follows soon after."""
        rig, found = self._rig, []
        while window := await windows.get():
            await rig.clock.sleep_until(window[0])
            values = await self._receiver_pool.read(user)
            if values is None or rig.clock.now() > window[1]:
                break
            found.append(values)
        time = rig.clock.now()
        await asyncio.sleep(rig.timing.link_s)
        if found and rig.interruptions == interruptions:
            search.take(time, found)
