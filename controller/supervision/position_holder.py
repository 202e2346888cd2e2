"""Keeps the shutters where a caller has put them, through restarts and outages."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from controller.arrays import Ints
from controller.errors import RigError, listed
from controller.hardware.receivers.receiver import Receiver
from controller.supervision.rig_supervisor import RigSupervisor
from controller.supervision.settled_readings import measure, settle_at
from controller.supervision.states import State, Wanted

_CHECK_EVERY_S = 0.05
_PARK_PATIENCE_S = 3.0
"""Beyond the move itself. After that, `keep` goes on trying."""


class PositionHolder:
    def __init__(self, rig: RigSupervisor) -> None:
        self._rig = rig
        self._wanted: Ints | None = None
        self._confirmed_in = -1
        """The rig's count of interruptions when the shutters were last seen there."""

    def let_go(self) -> None:
        """After a stop, nothing may open again by itself."""
        self._wanted = None

    async def go(self, positions: Ints) -> Ints:
        """Gives the positions achieved, which differ where an actuator is stuck."""
        self._wanted, self._confirmed_in = positions, -1
        await settle_at(self._rig, positions, self._rig.holding_lead)
        self._confirmed_in = self._rig.interruptions
        return self._rig.state.positions

    async def read(self, receivers: Sequence[Receiver]) -> list[complex]:
        as_they_are = np.full(len(self._rig.state.shafts), -1)
        return await measure(self._rig, receivers, as_they_are if self._wanted is None else self._wanted)

    async def keep(self) -> None:
        """Until it is cancelled, put the shutters back after each fault."""
        rig = self._rig
        while True:
            await asyncio.sleep(_CHECK_EVERY_S)
            if rig.latched_by_others:
                self.let_go()
            if self._wanted is not None and rig.ready and rig.interruptions != self._confirmed_in:
                with suppress(RigError):  # It has been reported, and is tried again.
                    await rig.unless_stopped(rig.go(self._wanted))
                    self._confirmed_in = rig.interruptions

    async def park(self) -> list[str]:
        """Hold the safe state. Gives the reasons for which it is not confirmed, if any."""
        rig, model = self._rig, self._rig.state.healthy
        if rig.wanted is Wanted.STOP:
            await rig.wait_for_verdict(_PARK_PATIENCE_S)
            return rig.unsafe
        self._wanted, self._confirmed_in = model.layout.safe(rig.config.safety.state), -1
        if self._wanted is None:
            return []
        move_s = rig.timing.lead_s + 2 * float(rig.state.model.guard_s(rig.state.model.stroke_s))
        with suppress(RigError, TimeoutError):
            async with asyncio.timeout(move_s + _PARK_PATIENCE_S):
                await rig.unless_stopped(rig.hear_from_boards())
                await rig.unless_stopped(rig.park())
                self._confirmed_in = rig.interruptions
        return self._doubts(model.layout.safe(rig.config.safety.state))

    def _doubts(self, safe: Ints | None) -> list[str]:
        rig, doubts = self._rig, []
        for each in rig.supervisors:
            span = each.board.spec.span
            if each.state is not State.READY or self._confirmed_in != rig.interruptions:
                doubts.append(str(each.error or f"{each.board.spec}: it has not been seen in the safe state"))
            elif safe is not None:
                astray = np.abs(rig.state.positions - safe)[span] > each.board.tolerance(rig.config.actuators)
                if astray.any():
                    stuck = listed("actuator", np.flatnonzero(astray) + span.start + 1)
                    doubts.append(f"{each.board.spec}: stuck short of the safe state: {stuck}")
        return doubts
