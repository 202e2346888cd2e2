"""Moves and readings on a live rig, and the channels that they give."""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from controller.arrays import Complexes, Floats, Ints
from controller.errors import InputError, RigError, listed
from controller.files.readings import Sounding
from controller.hardware.receivers import Receiver
from controller.limits import MAX_POWER_ONLY_SLOTS
from controller.sounding.estimate import Estimate, Trust, estimate_and_check
from controller.sounding.patterns import on_off_patterns, readings_needed
from controller.supervision.leads import ShortLead
from controller.supervision.rig import Rig

_TIE_BREAKERS = 8
_TRIES = 4
_LEAST_MEASURED = 0.75
"""A few jammed slots must not keep a rig from being sounded again."""

Progress = Callable[[int, int], object]
"""Told how many are done, and of how many. It is called on the event loop, and must be quick."""


class Sounded(NamedTuple):
    estimate: Estimate
    trust: Trust
    readings: Sounding


async def move_only(rig: Rig, targets: Sequence[Ints], pause_s: float) -> None:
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


async def settle_at(rig: Rig, positions: Ints, lead: ShortLead) -> None:
    """Unlike a run, a measurement cannot do without a board."""
    await rig.hear_from_boards()
    await rig.go(positions, lead)
    if rig.absent:
        raise RigError("\n".join(str(each.error) for each in rig.absent))


async def measure(rig: Rig, receivers: Sequence[Receiver], positions: Ints) -> list[complex]:
    """Move, settle, then read each receiver. A reading that overlaps a fault is taken again."""
    for _ in range(_TRIES):
        await settle_at(rig, positions, rig.measuring_lead)
        interruptions = rig.interruptions
        values = await asyncio.gather(*(receiver.read() for receiver in receivers))
        await rig.hear_from_boards()
        if rig.interruptions == interruptions:
            return values
    raise RigError(f"a fault spoilt the same reading {_TRIES} times; check the rig with `lcxctl scan`")


async def hold_patterns(
    rig: Rig, receivers: Mapping[int, Receiver], patterns: Floats, progress: Progress
) -> dict[int, Sounding]:
    """Read every receiver under each row of apertures, in order. Gives the apertures that were achieved."""
    values, achieved = [], []
    for done, pattern in enumerate(patterns):
        progress(done, len(patterns))
        values.append(await measure(rig, list(receivers.values()), rig.state.model.positions_for(pattern)))
        achieved.append(rig.state.model.apertures_at(rig.state.positions))
    progress(len(patterns), len(patterns))
    return {
        user: (np.array(achieved).round(6), column if receiver.has_phase else column.real)
        for (user, receiver), column in zip(receivers.items(), np.array(values).T, strict=True)
    }


async def sound(
    rig: Rig,
    receivers: Mapping[int, Receiver],
    rng: np.random.Generator,
    progress: Progress = lambda done, total: None,
) -> dict[int, Sounded]:
    """Measure the channel to each user's receiver, all under the same patterns."""
    model = rig.state.model
    actuators, top = len(model.rows), model.positions.shape[1] - 1
    has_phase = all(receiver.has_phase for receiver in receivers.values())
    count = rig.config.sounding.readings or readings_needed(actuators, has_phase)
    if count < actuators:
        needed = readings_needed(actuators, has_phase)
        raise InputError(
            f"sounding.readings = {count} is too few for {actuators} actuators; take about {needed}"
        )
    if not has_phase and actuators > MAX_POWER_ONLY_SLOTS:
        raise InputError(f"power alone can sound at most {MAX_POWER_ONLY_SLOTS} actuators; use an analyser")
    levels = top * on_off_patterns(count, actuators, rng)
    # Power cannot tell a channel from its conjugate, but part-open shutters that shift the phase can.
    if not has_phase and np.abs(model.amplitudes.imag).max() > 0.01:
        levels = np.vstack(
            [levels, model.nearest_levels(rng.choice([0, 0.4, 1], (_TIE_BREAKERS, actuators)))]
        )

    values, amplitudes = [], []
    for done, pattern in enumerate(levels):
        progress(done, len(levels))
        values.append(await measure(rig, list(receivers.values()), model.positions[model.rows, pattern]))
        amplitudes.append(rig.state.model.amplitudes[model.rows, pattern])  # With any that has just stuck.
    progress(len(levels), len(levels))

    by_slot, results = np.array(amplitudes)[:, model.layout.actuator_of], {}
    for (user, receiver), column in zip(receivers.items(), np.array(values).T, strict=True):
        readings = column if receiver.has_phase else column.real
        try:
            estimate, trust = await rig.clock.offload(partial(_estimate, by_slot, readings, count))
        except InputError as error:
            raise RigError(f"user {user}: {error}") from None
        results[user] = Sounded(estimate, trust, (np.abs(by_slot[:count]).round(6), readings[:count]))
    return results


def _estimate(amplitudes: Complexes, readings: np.ndarray, count: int) -> tuple[Estimate, Trust]:
    """The first `count` readings are fitted. Any more settle the conjugation."""
    patterns = np.abs(amplitudes[:count]).round(6)
    free = np.ptp(patterns, axis=0) > 0
    estimate, trust = estimate_and_check(patterns[:, free], readings[:count])
    if free.mean() < _LEAST_MEASURED:
        trust = min(trust, Trust.DOUBTFUL)
    channel, background = np.zeros(len(free), complex), estimate.background
    channel[free] = estimate.channel
    if (held_open := ~free & (patterns[0] > 0.1)).any():  # They are what the background mostly is.
        channel[held_open], background = background / amplitudes[0, held_open].sum(), 0j

    def misfit(candidate: Estimate) -> float:
        powers = np.abs(amplitudes[count:] @ candidate.channel + candidate.background) ** 2
        return float(np.sum(np.abs(powers - readings[count:]) ** 2))

    slots = listed("slot", np.flatnonzero(~free) + 1)
    stuck = f"{slots} did not move, and went unmeasured; sound again after a repair"
    notes = (*estimate.notes, *[stuck] * (not free.all()))
    found = replace(estimate, channel=channel, background=background, notes=notes)
    conjugate = replace(found, channel=channel.conj(), background=background.conjugate())
    return min(found, conjugate, key=misfit), trust
