"""Holds each scheme in turn on a live rig, and reads the receivers."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from controller.arrays import Complexes, Ints
from controller.channels import Channels
from controller.hardware.receivers.receiver import Receiver, amplitudes_of
from controller.measuring.comparing.results import SchemeReading, in_decibels
from controller.supervision.rig_supervisor import RigSupervisor
from controller.supervision.settled_readings import Progress, measure_across_band


class _Setting(NamedTuple):
    """One scheme's positions, and the users for whom it has them."""

    scheme: str
    positions: Ints
    users: list[int]


class Comparison:
    """`schemes` has positions for each user of `known`. `on_reading` is called off the event loop."""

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
        settings = self._settings(list(receivers))
        orders = [rng.permutation(len(settings)) for _ in range(self._repeats)]
        total = self._repeats * len(settings)
        for done, (repeat, turn) in enumerate(product(range(self._repeats), range(len(settings)))):
            progress(done, total)
            scheme, positions, users = settings[orders[repeat][turn]]
            values = await measure_across_band(rig, [receivers[user] for user in users], positions)
            model = rig.state.model  # It knows of any shutter that has just stuck.
            amplitudes = model.amplitudes_held_at(rig.state.positions)[model.layout.actuator_of]
            readings = [
                SchemeReading(
                    user=user,
                    scheme=scheme,
                    repeat=repeat + 1,
                    gain_db=in_decibels(_power(read, receivers[user].has_phase)),
                    predicted_gain_db=in_decibels(self._predicted(user, amplitudes, len(read))),
                    calculated_radiated_db=in_decibels(float(self._channels[user].radiated(amplitudes))),
                    static_users=len(self._users) if "static" in self._schemes else 0,
                )
                for user, read in zip(users, values, strict=True)
            ]
            await rig.clock.offload(partial(self._on_reading, readings))
        progress(total, total)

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


def _power(values: Complexes, has_phase: bool) -> float:
    """Across a band, it is the mean."""
    return float(np.mean(np.abs(amplitudes_of(values, has_phase)) ** 2))
