"""Moves and readings on a live rig."""

import asyncio
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from controller.arrays import Complexes, Floats, Ints
from controller.errors import RigError, listed
from controller.files.readings import PatternReadings
from controller.hardware.receivers.receiver import Receiver, at_carrier
from controller.limits import APERTURE_DECIMALS
from controller.supervision.leads import ShortLead
from controller.supervision.rig_supervisor import RigSupervisor

_TRIES = 4

Progress = Callable[[int, int], object]
"""Told how many are done, and of how many. It is called on the event loop, and must be quick."""


def no_progress(done: int, total: int) -> None:
    """For a caller who shows none."""


async def move_only(rig: RigSupervisor, targets: Sequence[Ints], pause_s: float) -> None:
    """Go to each of these in turn. A negative position leaves that actuator alone."""
    for positions in targets:
        await rig.go(positions)
        for row, position in rig.state.stuck.items():
            if positions[row] >= 0:
                slots = listed("slot", np.flatnonzero(rig.state.model.layout.actuator_of == row) + 1)
                raise RigError(
                    f"{slots} stopped at {position}, short of {positions[row]}: an end stop, or a jam"
                )
        await asyncio.sleep(pause_s)


async def settle_at(rig: RigSupervisor, positions: Ints, lead: ShortLead) -> None:
    """Unlike a run, a measurement cannot do without a board."""
    await rig.hear_from_boards()
    await rig.go(positions, lead)
    require_every_board(rig)


def require_every_board(rig: RigSupervisor) -> None:
    if rig.absent:
        raise RigError("\n".join(str(each.error) for each in rig.absent))


async def measure(rig: RigSupervisor, receivers: Sequence[Receiver], positions: Ints) -> list[complex]:
    """Move, settle, then read each receiver at the carrier."""
    bands = await measure_across_band(rig, receivers, positions)
    return [at_carrier(values) for values in bands]


async def measure_across_band(
    rig: RigSupervisor, receivers: Sequence[Receiver], positions: Ints
) -> list[Complexes]:
    """A reading that overlaps a fault is taken again."""
    for _ in range(_TRIES):
        await settle_at(rig, positions, rig.measuring_lead)
        interruptions = rig.interruptions
        values = await asyncio.gather(*(receiver.read_band() for receiver in receivers))
        await rig.hear_from_boards()
        if rig.interruptions == interruptions:
            return values
    raise RigError(f"a fault spoilt the same reading {_TRIES} times; check the rig with `lcxctl scan`")


async def hold_patterns(
    rig: RigSupervisor, receivers: Mapping[int, Receiver], patterns: Floats, progress: Progress
) -> dict[int, PatternReadings]:
    """Read every receiver under each row of apertures, in order. Gives the apertures that were achieved."""
    values, achieved = [], []
    for done, pattern in enumerate(patterns):
        progress(done, len(patterns))
        values.append(await measure(rig, list(receivers.values()), rig.state.model.positions_for(pattern)))
        achieved.append(rig.state.model.apertures_at(rig.state.positions))
    progress(len(patterns), len(patterns))
    return {
        user: (np.array(achieved).round(APERTURE_DECIMALS), column if receiver.has_phase else column.real)
        for (user, receiver), column in zip(receivers.items(), np.array(values).T, strict=True)
    }
