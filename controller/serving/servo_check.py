"""Watches servos that have no position feedback through the receivers, and plans around any that stop."""

import asyncio
from collections.abc import Iterable

import numpy as np

from controller.arrays import Bools, Floats
from controller.errors import CallbackError, InputError, RigError, StoppedError, listed
from controller.faults import FaultKind
from controller.hardware.receivers.receiver import Receiver
from controller.measuring.roll_call import RollCall, magnitudes
from controller.planning.plan import Plan
from controller.serving.dispatched_dwell import DispatchedDwell
from controller.serving.level_steps import FEWEST_RECEIVERS, LevelSteps
from controller.serving.plan_manager import PlanManager
from controller.serving.receiver_pool import ReceiverPool
from controller.supervision.rig_supervisor import RigSupervisor

_LONGEST_RETRY_S = 3600.0
_MOST_NAMED = 64
_FAINT = 0.2
"""A share of a receiver's loudest reading."""


class ServoCheck:
    """Listening takes no airtime. The roll call that follows a suspicion takes everyone off the air."""

    def __init__(self, rig: RigSupervisor, plans: PlanManager, receiver_pool: ReceiverPool) -> None:
        self.doubt: str | None = None
        """Why no grant may be given until the roll has been called."""
        self._rig, self._plans, self._pool = rig, plans, receiver_pool
        self._steps = LevelSteps()
        self._frame = np.zeros((0, 0), int)
        """The positions of the plan under which the doubt arose."""
        self._retry_s = rig.config.safety.retry_stuck_s
        self._retry_at = rig.clock.now() + self._retry_s

    @property
    def is_due(self) -> bool:
        rig = self._rig
        may_retry = bool(rig.state.unresponsive) and rig.clock.now() >= self._retry_at
        return bool(self.doubt) or (may_retry and bool(self._receivers) and rig.ready and not rig.absent)

    @property
    def _receivers(self) -> dict[int, Receiver]:
        """One that hears only the radio has nothing to hear in a roll call."""
        config = self._rig.config
        return {
            user: receiver
            for user, receiver in self._pool.receivers.items()
            if user in self._plans.channels and not config.is_fed_by_radio(user)
        }

    @property
    def _has_no_feedback(self) -> Bools:
        boards = self._rig.boards
        return np.repeat(
            [not each.abilities.feedback for each in boards], [each.spec.count for each in boards]
        )

    def listen(self, dispatched: DispatchedDwell, plan: Plan, own: Floats) -> None:
        """Read the other users' receivers in this dwell, in which its user has just read `own`."""
        is_possible = self._rig.config.sounding.check_servos and len(self._receivers) >= FEWEST_RECEIVERS
        if is_possible and plan.travel[self._has_no_feedback].any():
            self._pool.start(self._listen(dispatched, plan, own))

    async def _listen(self, dispatched: DispatchedDwell, plan: Plan, own: Floats) -> None:
        user, clock = dispatched.dwell.user, self._rig.clock
        receivers = self._receivers
        others = [
            each
            for each in receivers
            if each != user and clock.now() + self._pool.reading_s(each) < dispatched.still_until
        ]
        found = await asyncio.gather(*map(self._pool.read, others))
        if dispatched.withdrawn_at is not None or clock.now() > dispatched.still_until:
            return
        readings = {
            each: magnitudes(values, receivers[each].has_phase)
            for each, values in zip(others, found, strict=True)
            if values is not None
        }
        if user in receivers:
            readings[user] = own
        if stepped := self._steps.hear(user, dispatched.dwell.positions, readings):
            self.doubt = "a servo may have stopped"
            self._frame = np.array([dwell.positions for dwell in plan.dwells])
            self._rig.report(
                FaultKind.UNCONFIRMED,
                f"the readings of {listed('user', sorted(stepped))} have changed together, "
                f"so {self.doubt}; opening each shutter in turn",
            )

    async def call_the_roll(self) -> None:
        """Take over the shutters, and plan on the result. After a stop, it is still due."""
        rig = self._rig
        try:
            await rig.unless_stopped(self._find_stopped() if self.doubt else self._find_freed())
        except StoppedError:
            return
        except CallbackError:
            raise
        except (RigError, InputError) as error:
            rig.report(FaultKind.UNCHECKED, f"could not check the servos: {error}")
        self._retry_s = rig.config.safety.retry_stuck_s if self.doubt else 2 * self._retry_s
        self._retry_at = rig.clock.now() + min(self._retry_s, _LONGEST_RETRY_S)
        self.doubt, self._steps = None, LevelSteps()
        if self._plans.latest and self._plans.latest.problem.actuators is not rig.state.model:
            await self._plans.change_channels({}, insist=True)

    async def _begin(self) -> RollCall:
        if not self._receivers:
            raise RigError("no receiver is left")
        roll_call = RollCall(self._rig, self._receivers, self._plans.channels)
        await roll_call.begin()
        return roll_call

    async def _find_stopped(self) -> None:
        """Those that were moving come first. If any has stopped, the next plan must not use its like."""
        state, loudest = self._rig.state, self._steps.loudest
        usual = np.array([loudest.get(user, 0) for user in self._receivers])
        roll_call = await self._begin()
        can_move = self._has_no_feedback & (np.ptp(state.model.positions, axis=1) > 0)
        was_moving = np.ptp(self._frame, axis=0) > 0
        silent = await roll_call.silent_among(np.flatnonzero(can_move & was_moving).tolist())
        if not roll_call.audible_among(silent):
            self._rig.report(
                FaultKind.RECOVERED,
                "every servo that can be heard still moves, so the room or the feed has changed; "
                "if that is usual, set sounding.check_servos = false",
            )
            return
        silent += await roll_call.silent_among(np.flatnonzero(can_move & ~was_moving).tolist())
        if len(silent) == can_move.sum() and (roll_call.levels_when_shut < _FAINT * usual).all():
            raise RigError("the receivers hear nothing; check the feed, and the servos' supply")
        stopped = sorted(roll_call.audible_among(silent))
        if len(stopped) == 1:
            finding = f"{_named(stopped)} does not move, by the receivers: it is jammed or dead"
        else:
            finding = f"{_named(stopped)} do not move, by the receivers: check their supply"
            if faint := set(silent) - set(stopped):
                finding += f"; {_named(faint)} cannot be heard, and may share it"
            stopped = sorted(silent)
        state.set_unresponsive(state.unresponsive | roll_call.placed(stopped, self._frame))
        self._rig.report(FaultKind.JAM, f"{finding}; planning around that")

    async def _find_freed(self) -> None:
        state = self._rig.state
        roll_call = await self._begin()
        silent = await roll_call.silent_among(state.unresponsive)
        if freed := state.unresponsive.keys() - set(silent):
            state.set_unresponsive({row: state.unresponsive[row] for row in silent})
            self._rig.report(FaultKind.RECOVERED, f"{_named(freed)}: moving again, by the receivers")


def _named(rows: Iterable[int]) -> str:
    return listed("actuator", (row + 1 for row in sorted(rows)), most=_MOST_NAMED)
