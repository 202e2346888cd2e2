"""Holds each scheme in turn on a live rig, and reads the receivers."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from controller.arrays import Complexes, Ints
from controller.channels import Channels
from controller.errors import warn
from controller.hardware.receivers.receiver import Receiver, powers_of
from controller.measuring.checking.checked_receivers import CheckedReceivers
from controller.measuring.checking.proportion import MOST_MISS_DB
from controller.measuring.comparing.results import SchemeReading, in_decibels, is_as_predicted, outliers_among
from controller.measuring.receiver_verdict import problems_of
from controller.measuring.sounding.live_fit import UnfittableError
from controller.measuring.sounding.procedure import Purpose, sound
from controller.supervision.rig_supervisor import RigSupervisor
from controller.supervision.settled_readings import Progress, measure_across_band


class _Setting(NamedTuple):
    """One scheme's positions, and the users for whom it has them."""

    scheme: str
    positions: Ints
    users: list[int]


class Comparison:
    """`schemes` has positions for each user of `known`. `on_reading` is called off the event loop.

    A reading that is taken again comes with the number of the repeat whose place it takes.
    """

    def __init__(
        self,
        known: Channels,
        schemes: Mapping[str, Ints],
        repeats: int,
        on_reading: Callable[[list[SchemeReading]], object],
    ) -> None:
        self._users, self._channels, self._schemes = known.users, known.by_user(), schemes
        self._repeats, self._on_reading = repeats, on_reading

    async def measure(
        self,
        rig: RigSupervisor,
        receivers: Mapping[int, Receiver],
        rng: np.random.Generator,
        progress: Progress,
    ) -> None:
        """Each repeat has an order of its own, so that neither drift nor backlash favours a scheme."""
        receivers = await self._checked(rig, receivers, rng)
        settings = self._settings(list(receivers))
        orders = [rng.permutation(len(settings)) for _ in range(self._repeats)]
        total, taken = self._repeats * len(settings), []
        for done, (repeat, turn) in enumerate(product(range(self._repeats), range(len(settings)))):
            progress(done, total)
            taken += await self._record(rig, receivers, settings[orders[repeat][turn]], repeat + 1)
        for outlier in outliers_among(taken):  # Someone may have walked past.
            user, scheme = outlier["user"], outlier["scheme"]
            await self._record(rig, receivers, self._setting(scheme, user), outlier["repeat"])
        progress(total, total)

    async def _checked(
        self, rig: RigSupervisor, receivers: Mapping[int, Receiver], rng: np.random.Generator
    ) -> Mapping[int, Receiver]:
        """Unless a faint scheme and a loud one read as predicted, a sounding checks the receivers."""
        first = next(iter(receivers))
        trials = [
            self._setting("one_slot", first),
            *(self._setting("binary", user) for user in (first, *receivers)),
        ]
        readings = [reading for each in trials for reading in await self._read(rig, receivers, each, 0)]
        if all(is_as_predicted(each, MOST_MISS_DB) for each in readings):
            return receivers
        checked = CheckedReceivers(rig, receivers)
        sounded = {}
        with suppress(UnfittableError):
            sounded = await sound(checked, rng, purpose=Purpose.CALIBRATING)
        for user, notes in checked.notes.items():
            for note in notes + problems_of(checked, user, sounded.get(user)):
                warn(f"user {user}: {note}")
        return checked.receivers

    async def _record(
        self, rig: RigSupervisor, receivers: Mapping[int, Receiver], setting: _Setting, repeat: int
    ) -> list[SchemeReading]:
        readings = await self._read(rig, receivers, setting, repeat)
        await rig.clock.offload(partial(self._on_reading, readings))
        return readings

    async def _read(
        self, rig: RigSupervisor, receivers: Mapping[int, Receiver], setting: _Setting, repeat: int
    ) -> list[SchemeReading]:
        scheme, positions, users = setting
        values = await measure_across_band(rig, [receivers[user] for user in users], positions)
        model = rig.state.model  # It knows of any shutter that has just stuck.
        amplitudes = model.amplitudes_held_at(rig.state.positions)[model.layout.actuator_of]
        return [
            SchemeReading(
                user=user,
                scheme=scheme,
                repeat=repeat,
                gain_db=in_decibels(float(powers_of(read, receivers[user].has_phase).mean())),
                predicted_gain_db=in_decibels(self._predicted(user, amplitudes, len(read))),
                calculated_radiated_db=in_decibels(float(self._channels[user].radiated(amplitudes))),
                static_users=len(self._users) if "static" in self._schemes else 0,
            )
            for user, read in zip(users, values, strict=True)
        ]

    def _setting(self, scheme: str, user: int) -> _Setting:
        return _Setting(scheme, self._schemes[scheme][self._users.index(user)], [user])

    def _settings(self, users: list[int]) -> list[_Setting]:
        """Users who have the same positions in a scheme are read together."""
        settings = []
        for scheme, positions in self._schemes.items():
            sharing = defaultdict(list)
            for user in users:
                sharing[tuple(positions[self._users.index(user)].tolist())].append(user)
            settings += [_Setting(scheme, np.array(shared), those) for shared, those in sharing.items()]
        return settings

    def _predicted(self, user: int, amplitudes: Complexes, cases_read: int) -> float:
        powers = np.abs(self._channels[user].fields(amplitudes)) ** 2
        return float(powers[len(powers) // 2] if cases_read == 1 else powers.mean())
