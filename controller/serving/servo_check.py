"""Watches servos that have no position feedback through the receivers, and plans around any that stop."""

import asyncio
from collections.abc import Awaitable, Iterable

import numpy as np

from controller.arrays import Bools
from controller.errors import CallbackError, InputError, RigError, StoppedError, listed
from controller.faults import FaultKind
from controller.hardware.receivers.receiver import Receiver, amplitudes_of
from controller.measuring.roll_call import RollCall
from controller.planning.plan import Plan
from controller.serving.dispatched_dwell import DispatchedDwell, GrantReading
from controller.serving.level_steps import LevelSteps
from controller.serving.plan_manager import PlanManager
from controller.serving.receiver_pool import ReceiverPool
from controller.supervision.rig_supervisor import RigSupervisor

_LONGEST_RETRY_S = 3600.0
_CAUTION_LASTS_S = 1800.0
"""A false alarm doubles the step that it takes to raise one. Each such time without one halves it again."""
_SMALL_SWING = 0.15
"""A share of the largest. A shutter that moves less than this is not what the receivers have heard."""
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
        self._retry_at = -np.inf
        """What an earlier run gave up on may have been mended since."""
        self._cautious_until = np.inf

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

    def listen(
        self, dispatched: DispatchedDwell, plan: Plan, own: Awaitable[GrantReading | None] | None
    ) -> None:
        """Read the other users' receivers in this dwell, while its user's reads `own`."""
        if (
            self._rig.config.sounding.check_servos
            and self._receivers
            and plan.travel[self._has_no_feedback].any()
        ):
            self._pool.start(self._listen(dispatched, plan, own))

    async def _listen(
        self, dispatched: DispatchedDwell, plan: Plan, own: Awaitable[GrantReading | None] | None
    ) -> None:
        user, clock, receivers = dispatched.dwell.user, self._rig.clock, self._receivers
        await clock.sleep_until(dispatched.opens)
        if dispatched.withdrawn_at is not None:
            return
        time_left_s = dispatched.still_until - clock.now()
        others = [each for each in receivers if each != user and self._pool.reading_s(each) < time_left_s]
        found = dict(zip(others, await asyncio.gather(*map(self._pool.read, others)), strict=True))
        if dispatched.withdrawn_at is not None or clock.now() > dispatched.still_until:
            return
        if own and (reading := await own) and user in receivers:
            found[user] = reading.values
        readings = {
            each: np.abs(amplitudes_of(values, receivers[each].has_phase))
            for each, values in found.items()
            if values is not None
        }
        if clock.now() > self._cautious_until:
            self._set_caution(self._steps.caution / 2)
        if stepped := self._steps.hear(user, dispatched.dwell.positions, readings):
            self.doubt = "a servo may have stopped"
            self._frame = np.array([dwell.positions for dwell in plan.dwells])
            self._rig.report(
                FaultKind.UNCONFIRMED,
                f"the readings of {listed('user', sorted(stepped))} have changed as if a servo had stopped; "
                "opening each shutter in turn",
            )

    def _set_caution(self, caution: float) -> None:
        self._steps.caution = caution
        self._cautious_until = self._rig.clock.now() + _CAUTION_LASTS_S if caution > 1 else np.inf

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
        self.doubt, self._steps = None, LevelSteps(self._steps.caution)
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
        swings = np.ptp(np.abs(state.healthy.amplitudes_at(self._frame.astype(float))), axis=0)
        was_moving = swings > _SMALL_SWING * swings.max()
        silent = await roll_call.silent_among(np.flatnonzero(can_move & was_moving).tolist())
        if not silent:
            self._set_caution(2 * self._steps.caution)
            self._rig.report(
                FaultKind.RECOVERED,
                "the servos all move, so the room has changed or the readings are unsteady; "
                "from now on, it takes a larger change to have them checked",
            )
            return
        others = await roll_call.silent_among(np.flatnonzero(can_move & ~was_moving).tolist())
        if len(silent + others) == can_move.sum() and (roll_call.levels_when_shut < _FAINT * usual).all():
            raise RigError("the receivers hear nothing; check the feed, and the servos' supply")
        # One that hardly moved, and is too faint to judge, is suspected only if a whole bank may have died.
        stopped = roll_call.audible_among(silent + others)
        suspects = sorted({*silent, *stopped} if len({*silent, *stopped}) == 1 else {*silent, *others})
        state.set_unresponsive(state.unresponsive | roll_call.placed(suspects, self._frame))
        self._rig.report(
            FaultKind.JAM, f"{_finding(stopped, set(suspects) - set(stopped))}; planning around that"
        )

    async def _find_freed(self) -> None:
        state = self._rig.state
        roll_call = await self._begin()
        silent = await roll_call.silent_among(state.unresponsive)
        if freed := state.unresponsive.keys() - set(silent):
            state.set_unresponsive({row: state.unresponsive[row] for row in silent})
            self._rig.report(FaultKind.RECOVERED, f"{_named(freed)}: moving again, by the receivers")


def _named(rows: Iterable[int]) -> str:
    return listed("actuator", (row + 1 for row in sorted(rows)), most=_MOST_NAMED)


def _finding(stopped: list[int], faint: set[int]) -> str:
    findings = []
    if len(stopped) == 1:
        findings.append(f"{_named(stopped)} does not move, by the receivers: it is jammed or dead")
    elif stopped:
        findings.append(f"{_named(stopped)} do not move, by the receivers: check their supply")
    if faint:
        findings.append(f"{_named(faint)} cannot be heard to move, and may have stopped")
    return "; ".join(findings)
