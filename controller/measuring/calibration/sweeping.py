"""Calibration sweeps on a live rig."""

from collections.abc import Sequence
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from controller.arrays import Complexes, Ints
from controller.errors import InputError
from controller.hardware.receivers.receiver import Receiver, amplitudes_of
from controller.limits import MAX_POWER_ONLY_SLOTS
from controller.measuring.calibration.fitting import Sweep
from controller.measuring.calibration.journal import Journal, SweepReading
from controller.measuring.calibration.references import references, with_phase
from controller.measuring.sounding.estimate import POOR_FIT_DB
from controller.measuring.sounding.procedure import Purpose, sound
from controller.planning.solvers.field_model import merge_slots
from controller.supervision.rig_supervisor import RigSupervisor
from controller.supervision.settled_readings import Progress, measure

Role = Literal["baseline", "fit", "check"]
_SOUNDABLE = range(6, MAX_POWER_ONLY_SLOTS + 1)
"""With fewer actuators there are too few on/off patterns to sound by power."""
_CHECK_SHARES = (0.37, 0.83, 0.58)
"""Shares of the travel whose readings are kept out of the fit, to judge it by."""
_RESUMED = -1
"""In place of a step's number: the extra baseline reading with which a broken-off sweep begins again."""


class _Step(NamedTuple):
    position: int
    direction: int
    role: Role


async def sweep(
    rig: RigSupervisor,
    receiver: Receiver,
    actuators: Sequence[int],
    journal: Journal,
    rng: np.random.Generator,
    progress: Progress,
) -> list[Sweep]:
    """Step each of `actuators` (from 1) open and shut again, with the others shut or held as references."""
    layout, steps = rig.state.healthy.layout, rig.config.calibration.steps
    scripts = {
        n: _script(layout.shut[n - 1], layout.open[n - 1], layout.levels[n - 1], steps) for n in actuators
    }
    taken = {n: {reading.step for reading in journal.readings[n]} - {_RESUMED} for n in actuators}
    done = sum(map(len, taken.values()))
    total = sum(map(len, scripts.values()))

    is_fresh = done == 0 and journal.gains is None
    if is_fresh and not receiver.has_phase and len(layout.shut) in _SOUNDABLE:
        done = await _sound_into_journal(rig, receiver, journal, rng, progress, readings_after=total)
        total += done
    gains = journal.gains
    if gains is not None and len(gains) != len(layout.shut) + 1:
        raise InputError(f"{journal.path} is damaged; delete it to start again")
    sweeper = _Sweeper(rig, receiver, journal, gains, actuators)

    for actuator, script in scripts.items():
        if 0 < len(taken[actuator]) < len(script):
            await sweeper.read(actuator, layout.shut[actuator - 1], _RESUMED)
        for index, step in enumerate(script):
            progress(done, total)
            if index not in taken[actuator]:
                await sweeper.read(actuator, step.position, index)
                done += 1
            elif index + 1 not in taken[actuator] and index + 1 < len(script):
                # Come at the next position from the same side as an unbroken sweep would.
                await rig.go(sweeper.positions_for(actuator, step.position))
    progress(total, total)
    return sweeper.results(scripts)


async def _sound_into_journal(
    rig: RigSupervisor,
    receiver: Receiver,
    journal: Journal,
    rng: np.random.Generator,
    progress: Progress,
    readings_after: int,
) -> int:
    """Sound by power, and keep each actuator's gain if the fit is good. Gives how many readings it took."""
    found = await sound(
        rig, {1: receiver}, rng, lambda taken, of: progress(taken, of + readings_after), Purpose.CALIBRATING
    )
    sounded = found[1]
    if sounded.residual_db is not None and sounded.residual_db < POOR_FIT_DB:
        # The first reading, with everything shut, gives the background's size better than a fit can.
        size = np.sqrt(max(sounded.readings[1][0], 0))
        background = size * np.exp(1j * np.angle(sounded.channel.background))
        merged = merge_slots(sounded.channel.gains, rig.state.healthy.layout.actuator_of)
        await rig.clock.offload(partial(journal.add_gains, np.append(merged, background)))
    return sounded.taken


class _Sweeper:
    """Takes readings into the journal. With `gains`, it holds references open beside each swept actuator."""

    def __init__(
        self,
        rig: RigSupervisor,
        receiver: Receiver,
        journal: Journal,
        gains: Complexes | None,
        actuators: Sequence[int],
    ) -> None:
        self._rig, self._receiver, self._journal, self._gains = rig, receiver, journal, gains
        self._layout = rig.state.healthy.layout
        self._held_open = {n: [] if gains is None else references(gains, n - 1) for n in actuators}

    def positions_for(self, actuator: int, position: int) -> Ints:
        held_open = self._held_open[actuator]
        positions = self._layout.shut.copy()
        positions[held_open] = self._layout.open[held_open]
        positions[actuator - 1] = position
        return positions

    async def read(self, actuator: int, position: int, step: int) -> None:
        rig = self._rig
        (value,) = await measure(rig, [self._receiver], self.positions_for(actuator, position))
        reading = SweepReading(actuator, step, value.real, value.imag, rig.state.stuck.get(actuator - 1))
        await rig.clock.offload(partial(self._journal.add, reading))

    def results(self, scripts: dict[int, list[_Step]]) -> list[Sweep]:
        feedback = [board.abilities.feedback for board in self._rig.boards for _ in range(board.spec.count)]
        sweeps = [
            _assemble(script, self._journal.readings[n], self._receiver.has_phase, feedback[n - 1])
            for n, script in scripts.items()
        ]
        if self._gains is None:
            return sweeps
        return [with_phase(each, self._gains, bool(self._held_open[each.actuator])) for each in sweeps]


def _script(shut: int, opened: int, levels: int, steps: int) -> list[_Step]:
    """Open, shut through the positions in between, then visit a few more; with a baseline around each."""

    def place(share: float) -> int:
        return round(shut + round(share * (levels - 1)) / (levels - 1) * (opened - shut))

    rising = [place(n / steps) for n in range(1, steps + 1)]
    falling = [place((n - 0.5) / steps) for n in range(steps, 0, -1)]
    checks = [position for position in map(place, _CHECK_SHARES) if position not in (shut, *rising, *falling)]
    script = [_Step(int(shut), -1, "baseline")]
    passes: tuple[tuple[list[int], Role], ...] = ((rising + falling, "fit"), (checks, "check"))
    for positions, role in passes:
        for position in [*positions, int(shut)]:
            if position != script[-1].position:
                direction = int(np.sign((position - script[-1].position) * (opened - shut)))
                script.append(_Step(position, direction, "baseline" if position == shut else role))
    return script


def _assemble(script: list[_Step], readings: list[SweepReading], has_phase: bool, feedback: bool) -> Sweep:
    if not all(_RESUMED <= reading.step < len(script) for reading in readings):
        raise InputError("the sweep's journal does not match this rig; delete it to start again")
    steps = [script[max(reading.step, 0)] for reading in readings]
    values = amplitudes_of(np.array([complex(reading.re, reading.im) for reading in readings]), has_phase)
    positions, directions, roles = (np.array(column) for column in zip(*steps, strict=True))
    at_rest = np.flatnonzero(roles == "baseline")
    baseline = np.interp(np.arange(len(values)), at_rest, values[at_rest])  # This follows any drift.
    stuck_at = next((reading.stuck_at for reading in readings if reading.stuck_at is not None), None)
    return Sweep(
        readings[0].actuator,
        shut=float(positions[0]),
        open=float(positions[np.abs(positions - positions[0]).argmax()]),
        positions=positions.astype(float),
        directions=directions.astype(float),
        changes=values - baseline,
        baseline=complex(baseline.mean()),
        has_phase=has_phase,
        held_out=roles == "check",
        stuck_at=stuck_at,
        baseline_jump=float(np.abs(np.diff(values[at_rest])).max(initial=0)),
        seen_to_move=feedback and stuck_at is None,
    )
