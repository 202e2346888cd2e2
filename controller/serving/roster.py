"""Who has joined, and which of them wait to be sounded."""

import asyncio
from collections.abc import Iterable, Mapping
from contextlib import suppress

import numpy as np

from controller.channels import UserChannel
from controller.config.schema import UserSettings
from controller.errors import CallbackError, InputError, RigError, StoppedError, listed
from controller.faults import FaultKind
from controller.hardware.receivers.receiver import Receiver
from controller.limits import MAX_USERS
from controller.measuring.checking.checked_receivers import CheckedReceivers
from controller.measuring.replacement import Trust, worse_than_before
from controller.measuring.sounding.procedure import Purpose, sound
from controller.measuring.sounding.result import SoundingResult
from controller.serving.plan_manager import PlanManager
from controller.supervision.rig_supervisor import RigSupervisor

_FIRST_RETRY_S, _LONGEST_RETRY_S = 2.0, 300.0
"""A failed sounding is tried less and less often, since each try takes the others off the air."""


class Roster:
    """A user is served once they have a channel, which they bring or which a sounding finds."""

    def __init__(self, rig: RigSupervisor, plans: PlanManager, rng: np.random.Generator) -> None:
        self.receivers: Mapping[int, Receiver] = {}
        self._rig, self._plans, self._rng = rig, plans, rng
        self._mended: dict[int, Receiver] = {}
        self._tickets: dict[int, object] = {}
        """Of those who wait to be sounded. A result counts only if its user still holds the same ticket."""
        self.in_order = asyncio.Lock()
        """Held by each change, so that they take effect in the order in which they came."""
        self._retry_at, self._retry_s = -np.inf, _FIRST_RETRY_S

    @property
    def unsounded(self) -> list[int]:
        """Those who have joined, and have no channel yet."""
        return sorted(self._tickets.keys() - self._plans.channels.keys())

    @property
    def sounding_is_due(self) -> bool:
        """With a board absent it could only fail, so the others stay on the air."""
        rig = self._rig
        return bool(self._tickets) and rig.clock.now() >= self._retry_at and rig.ready and not rig.absent

    def awaits_sounding(self, user: int) -> bool:
        return user in self._tickets

    def is_present(self, user: int) -> bool:
        return user in self._present

    def require_present(self, user: int) -> None:
        if not self.is_present(user):
            present = listed("user", sorted(self._present)) if self._present else "none"
            raise InputError(f"there is no user {user}; join it first (present: {present})")

    async def join(self, user: int, channel: UserChannel | None, needs: Mapping[str, float]) -> None:
        async with self.in_order:
            if user in self._plans.channels:
                raise InputError(f"user {user} has joined already; use the channel op to update it")
            if len(self._present | {user}) > MAX_USERS:
                raise InputError(f"the limit is {MAX_USERS} users; let one leave first")
            if channel is not None:
                await self._change(user, channel, self._with(user, needs))
            elif user in self.receivers:
                if needs:
                    await self._plans.change_channels({}, needs=self._with(user, needs))
                self.sound_soon([user])
            else:
                raise InputError(
                    f"no receiver is in use at user {user}, so it cannot be sounded; give its channel"
                )

    async def update(self, user: int, channel: UserChannel | None) -> None:
        """Give a user another channel or, with None, let them leave."""
        async with self.in_order:
            self.require_present(user)
            await self._change(user, channel)

    async def set_needs(self, user: int, needs: Mapping[str, float]) -> None:
        """`needs` has any of the keys of [user.N]."""
        async with self.in_order:
            self.require_present(user)
            await self._plans.change_channels({}, needs=self._with(user, needs))

    def sound_soon(self, users: Iterable[int]) -> None:
        for user in users:
            self._tickets.setdefault(user, object())

    def retry_soon(self) -> None:
        """Whatever made the last sounding fail may have been put right."""
        self._retry_at, self._retry_s = -np.inf, _FIRST_RETRY_S

    async def sound_waiting(self, insist: bool) -> None:
        """Take over the shutters, measure, and plan on the result. After a stop, they go on waiting."""
        tickets = dict(self._tickets)
        receivers = {user: self._mended.get(user, self.receivers[user]) for user in sorted(tickets)}
        checked = CheckedReceivers(self._rig, receivers)
        purpose = Purpose.PLANNING if self.unsounded else Purpose.REFINDING
        with suppress(StoppedError):
            found = await self._rig.unless_stopped(sound(checked, self._rng, purpose=purpose))
            self._mended |= checked.receivers
            async with self.in_order:
                current = [user for user in found if self._tickets.get(user) is tickets[user]]
                channels = {user: found[user].channel for user in current if self._accept(user, found[user])}
                if channels:
                    await self._plans.change_channels(channels, insist)
                for user in current:
                    del self._tickets[user]
            self.retry_soon()

    async def try_sounding(self) -> None:
        """A failure is reported. Those with a channel keep it, and the others are tried again."""
        users = sorted(self._tickets)
        try:
            await self.sound_waiting(insist=True)
        except CallbackError:
            raise
        except (RigError, InputError) as error:
            self._tickets = {user: self._tickets[user] for user in self.unsounded}
            self._retry_at = self._rig.clock.now() + self._retry_s
            self._retry_s = min(2 * self._retry_s, _LONGEST_RETRY_S)
            self._rig.report(
                FaultKind.SOUNDING, f"could not sound {listed('user', users)}, so the old plan stays: {error}"
            )

    @property
    def _present(self) -> set[int]:
        return {*self._plans.channels, *self._tickets}

    def _accept(self, user: int, sounded: SoundingResult) -> bool:
        """Report its notes. A result that is trusted less than the channel in use does not replace it."""
        for note in sounded.notes:
            self._rig.report(FaultKind.SOUNDING, f"user {user}: {note}")
        # A user with a channel is sounded again only once they are lost, which puts that channel in doubt.
        in_use = dict.fromkeys(self._plans.channels, Trust.DOUBTFUL)
        if worse_than_before({user: sounded.trust}, in_use):
            self._rig.report(FaultKind.SOUNDING, f"user {user} keeps the channel that it had")
            return False
        return True

    def _with(self, user: int, needs: Mapping[str, float]) -> dict[int, UserSettings]:
        return {user: self._plans.needs.get(user, UserSettings()).model_copy(update=needs)} if needs else {}

    async def _change(
        self, user: int, channel: UserChannel | None, needs: Mapping[int, UserSettings] | None = None
    ) -> None:
        slots = len(self._rig.state.model.layout.actuator_of)
        if channel is not None and channel.gains.shape[1] != slots:
            raise InputError(
                f"channel has {channel.gains.shape[1]} entries; give [re, im] for each of {slots} slots"
            )
        await self._plans.change_channels({user: channel}, insist=channel is None, needs=needs)
        self._tickets.pop(user, None)
