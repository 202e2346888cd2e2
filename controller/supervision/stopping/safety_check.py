"""Sends one board's shutters to the safe state, and sees whether they get there."""

from collections.abc import Awaitable, Callable

import numpy as np

from controller.arrays import Bools, Floats, Ints
from controller.faults import FaultKind
from controller.hardware.boards.board import Board, BoardStatus
from controller.supervision.stillness import ReadStatus, wait_until_still

SafetyCommand = Callable[[Ints | None], Awaitable[None]]
"""A board's `stop` or its `release`."""


class SafetyCheck:
    """`tolerance` is in counts, for each actuator."""

    def __init__(self, board: Board, tolerance: Floats, read: ReadStatus) -> None:
        self._board, self._tolerance, self._read = board, tolerance, read

    async def make_safe(self, command: SafetyCommand, stroke_s: float) -> BoardStatus:
        """Gives the status in which the shutters ended up. Any that jams is told to stop pushing."""
        board, safe = self._board, self._board.limits.safe
        await command(safe)
        # Without feedback, only the time that a whole stroke takes can vouch for the shafts.
        arrival = board.link.clock.now() + board.move_s + board.delay_s
        if safe is None:  # A move that is under way goes on to its end.
            if not board.abilities.feedback:
                arrival += stroke_s
            return await wait_until_still(self._read, board.link.clock, arrival)
        status = await wait_until_still(
            self._read, board.link.clock, arrival + stroke_s, self._seen_at_rest_and_safe
        )
        astray = self.astray(status)
        if astray.any() and not board.abilities.feedback:
            names = board.name(np.flatnonzero(astray))
            raise board.error(FaultKind.DROPPED, f"{names} did not take the safe position; check the wiring")
        jammed = astray & ~np.isnan(status.positions)
        if jammed.any():
            await command(np.where(jammed, board.within_travel(status.positions), safe))
            await self._read()  # It raises if that was lost.
        return status

    def astray(self, status: BoardStatus) -> Bools:
        """Which actuators this status does not show in the safe state. An unknown position is not safe."""
        safe = self._board.limits.safe
        if safe is None:
            return np.zeros(len(status.positions), bool)
        return ~(np.abs(status.positions - safe) <= self._tolerance)

    def problem(self, status: BoardStatus) -> str | None:
        """Why this status is not safe, or None if it is."""
        reasons = []
        for index in np.flatnonzero(self.astray(status)).tolist():
            position = status.positions[index]
            why = "at an unknown position" if np.isnan(position) else f"jammed at position {position:.0f}"
            reasons.append(f"{self._board.name([index])} is {status.dead.get(index, why)}")
        if not reasons:
            return None
        return f"{', '.join(reasons)}; check the shutter, its servo and cable, and actuators.tolerance"

    def _seen_at_rest_and_safe(self, status: BoardStatus) -> bool:
        return self._board.abilities.feedback and not (self.astray(status) | status.moving).any()
