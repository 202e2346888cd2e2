"""Keeps a plan ready for the frame loop, and makes new ones off to the side."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import replace
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np

from controller.arrays import Complexes, Floats
from controller.cable_loading import CableLoading
from controller.channels import Channels, UserChannel
from controller.config.schema import Mode, UserSettings
from controller.errors import InputError
from controller.faults import FaultKind
from controller.limits import size_problem
from controller.planning.external_plan import plan_as_given
from controller.planning.gliding.glide_plan import entered_from
from controller.planning.plan import Dwell, Plan
from controller.planning.planner import make_plan
from controller.planning.problem import Problem
from controller.planning.revising import revised
from controller.supervision.rig_supervisor import RigSupervisor

ExternalPlanner = Callable[[Complexes], Awaitable[Floats]]
"""From channels to apertures, users × slots."""
Changes = Callable[[], Awaitable[Mapping[int, UserChannel]]]


_KEPT = "the last apertures of the given planner that fit the rig"
_CHECK_THE_BOARD = "check the power and the cable there"


class _TooLittleLeftError(InputError):
    """No mode would help, since boards are absent."""


class ActivePlan(NamedTuple):
    problem: Problem
    plan: Plan
    series: int = 0
    """A revision has the number of the plan that it came from, and may take over between any two dwells."""
    entry: Dwell | None = None
    """A revision's first dwell, with a glide from where the shutters were expected to be."""

    def dwell_after(self, before: Dwell) -> Dwell:
        if self.entry and self.entry.glide and np.array_equal(self.entry.glide.origin, before.positions):
            usual = self.plan.dwell_after(before.user)
            if usual.user == self.entry.user and not (
                usual.glide and np.array_equal(usual.glide.origin, before.positions)
            ):
                return self.entry
        return self.plan.dwell_after(before.user)

    def under(self, problem: Problem) -> "ActivePlan":
        """The same apertures for the same users or fewer, priced again. Quick enough to do between dwells."""
        dwells = [dwell for dwell in self.plan.dwells if dwell.user in problem.users]
        order = np.array([problem.users.index(dwell.user) for dwell in dwells])
        levels = problem.actuators.nearest_levels(np.array([dwell.apertures for dwell in dwells]))
        stopgap = "the last plan, with changed actuators, until a new one is ready"
        return ActivePlan(problem, Plan.price(problem, order, levels, stopgap), self.series)


class PlanManager:
    """Holds the users' channels and the mode. `latest` is None while there are no users."""

    def __init__(self, rig: RigSupervisor, own_planner: ExternalPlanner | None = None) -> None:
        self.channels: dict[int, UserChannel] = {}
        self.mode: Mode = rig.config.schedule.mode
        self.needs: Mapping[int, UserSettings] = rig.config.user
        self.latest: ActivePlan | None = None
        self._rig, self._own_planner = rig, own_planner
        self._one_at_a_time = asyncio.Lock()
        self._background: asyncio.Task[None] | None = None
        self._series = count(1)
        self._loadings: dict[int, CableLoading] = {}

    async def change_channels(
        self,
        changes: Mapping[int, UserChannel | None],
        insist: bool = False,
        needs: Mapping[int, UserSettings] | None = None,
    ) -> None:
        """Set or, with None, remove users' channels. If no plan can be made, raise and change nothing.

        On a rig that has lost speed or actuators, or with `insist`, any plan will do. `needs` replace those
        users' own. A user who leaves goes back to the config's.
        """
        async with self._one_at_a_time:
            earlier, left = self.needs, {user for user, channel in changes.items() if channel is None}
            kept = {user: each for user, each in earlier.items() if user not in left}
            self.needs = {**self._rig.config.user, **kept, **(needs or {})}
            merged = {**self.channels, **changes}
            channels = {user: merged[user] for user in sorted(merged)}
            present = {user: channel for user, channel in channels.items() if channel is not None}
            has_fallen_back = self.latest is not None and self.latest.problem.schedule.mode != self.mode
            try:
                if insist or has_fallen_back or self._rig.state.degraded:
                    self.latest = await self._best_that_fits(present)
                else:
                    self.latest = await self._plan(present, self.mode)
            except BaseException:
                self.needs = earlier
                raise
            self.channels = present

    async def change_mode(self, mode: Mode) -> None:
        """If the rig cannot keep to it, raise and change nothing."""
        async with self._one_at_a_time:
            self.latest = await self._plan(self.channels, mode)
            self.mode = mode

    def loading_of(self, user: int) -> CableLoading | None:
        """Gives the user's own, or else another's, since they share the cable."""
        return self._loadings.get(user) or next(iter(self._loadings.values()), None)

    def keep_up(self) -> None:
        """Start on a new plan if the latest was made for actuators that have since changed."""
        if self._background and self._background.done():
            self._background.result()
            self._background = None
        outdated = self.latest and self.latest.problem.actuators is not self._rig.state.model
        if outdated and not self._background:
            self._background = asyncio.create_task(self._refresh())

    def shortage(self, plan: Plan) -> str | None:
        """Why that plan gets no grants, if it radiates too much or boards are absent and it serves nobody."""
        if any(dwell.is_over_cap for dwell in plan.dwells):
            return "shutters that are out of our hands may radiate more than schedule.most_open allows"
        return self._too_little_left if plan.outage == len(plan.dwells) and self._rig.absent else None

    @property
    def _too_little_left(self) -> str:
        return "too little is left without " + " and ".join(str(each.board.spec) for each in self._rig.absent)

    def revise_soon(self, changes: Changes, settled: Dwell) -> None:
        """Start on a revision, unless a plan is being made. `settled` is the last dwell beyond change.

        `changes` is called as the work begins, so all that has been learnt by then goes into one plan.
        """
        self.keep_up()
        if not self._background and not self._one_at_a_time.locked():
            self._background = asyncio.create_task(self._revise(changes, settled))

    async def _revise(self, changes: Changes, settled: Dwell) -> None:
        async with self._one_at_a_time:
            last = self.latest
            if not last or settled.user not in last.problem.users or not (changed := await changes()):
                return
            self.channels = {**self.channels, **changed}
            known = await self._rig.clock.offload(partial(self._stacked, self.channels))
            problem = replace(
                last.problem, channels=known.gains, background=known.background, loading=known.loading
            )

            def revise(given: Plan | None) -> ActivePlan:
                next_user = last.plan.dwell_after(settled.user).user
                plan = given or revised(problem, last.plan, next_user, settled.positions)
                entry = entered_from(problem, settled, plan) if problem.schedule.glide else None
                return ActivePlan(problem, plan, last.series, entry)

            given = await self._revision_by_own_planner(last, problem) if self._own_planner else None
            self.latest = await self._rig.clock.offload(lambda: revise(given))

    async def _revision_by_own_planner(self, last: ActivePlan, problem: Problem) -> Plan:
        """An answer that the rig cannot keep to leaves the last apertures in use."""
        assert self._own_planner
        apertures = await self._own_planner(problem.channels)
        try:
            return plan_as_given(problem, apertures)
        except InputError as error:
            if last.plan.reason != _KEPT:
                self._rig.report(FaultKind.PLAN, f"the planner's new apertures are not used: {error}")
            return replace(last.under(problem).plan, reason=_KEPT)

    async def _refresh(self) -> None:
        async with self._one_at_a_time:
            self.latest = await self._best_that_fits(self.channels)
            if self.latest and (shortage := self.shortage(self.latest.plan)):
                self._rig.report(FaultKind.PLAN, f"grants have stopped: {shortage}; {_CHECK_THE_BOARD}")

    async def _best_that_fits(self, channels: dict[int, UserChannel]) -> ActivePlan | None:
        """The chosen mode, or else auto, or else the last apertures. Only a new user can be refused."""
        # Our plan must never pass for that of someone's own planner.
        modes: list[Mode] = [self.mode] if self.mode == "auto" or self._own_planner else [self.mode, "auto"]
        for mode in modes:
            try:
                return await self._plan(channels, mode)
            except _TooLittleLeftError as error:
                refusal = str(error)
                break
            except InputError as error:
                refusal = str(error)  # The error itself would keep this frame, and its tables, alive.
                self._rig.report(FaultKind.PLAN, f"no {mode} plan fits the rig as it is now: {error}")
        if not self.latest or channels.keys() - self.channels.keys():
            raise InputError(refusal)
        return self.latest.under(self._problem(channels, "auto"))._replace(series=next(self._series))

    async def _plan(self, channels: dict[int, UserChannel], mode: Mode) -> ActivePlan | None:
        if not channels:
            return None
        problem = self._problem(channels, mode)
        if self._rig.absent and not problem.can_open_enough:
            raise _TooLittleLeftError(f"{self._too_little_left}; {_CHECK_THE_BOARD}")
        if self._own_planner:
            plan = plan_as_given(problem, await self._own_planner(problem.channels))
        else:
            plan = await self._rig.clock.offload(lambda: make_plan(problem))
        return ActivePlan(problem, plan, next(self._series))

    def _problem(self, channels: dict[int, UserChannel], mode: Mode) -> Problem:
        rig = self._rig
        schedule = rig.config.schedule.model_copy(update={"mode": mode})
        known = self._stacked(channels)
        if problem := size_problem(known.shape):
            raise InputError(problem)
        return Problem.of(
            known, rig.state.model, schedule, rig.config.radio, link_s=rig.timing.link_s, needs=self.needs
        )

    def _stacked(self, channels: Mapping[int, UserChannel]) -> Channels:
        """A channel that comes with no loading, as from a radio or from following, is on the same cable."""
        own = {user: each.loading for user, each in channels.items() if each.loading}
        earlier = {user: each for user, each in self._loadings.items() if user in channels}
        self._loadings = (earlier | own) or self._loadings
        return Channels.stack(
            {user: each._replace(loading=self.loading_of(user)) for user, each in channels.items()}
        )
