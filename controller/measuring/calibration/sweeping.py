"""Calibration sweeps on a live rig."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from controller.arrays import Complexes, Ints, rms
from controller.errors import InputError
from controller.hardware.receivers.receiver import Receiver, amplitudes_of
from controller.measuring.calibration.disturbances import has_a_steady_baseline, roughness_of, suspects_among
from controller.measuring.calibration.fitting import Sweep
from controller.measuring.calibration.journal import Journal, SweepReading
from controller.measuring.calibration.references import references, with_phase
from controller.measuring.checking.causes import Cause
from controller.measuring.checking.checked_receivers import CheckedReceivers
from controller.measuring.checking.proportion import FEWEST_TO_SHOW_PROPORTION
from controller.measuring.receiver_verdict import notes_on, problems_of, sounded_if_possible
from controller.measuring.sounding.held_out import POOR_FIT_DB
from controller.measuring.sounding.live_fit import UnfittableError
from controller.measuring.sounding.result import SoundingResult
from controller.planning.solvers.field_model import merge_slots
from controller.supervision.rig_supervisor import RigSupervisor
from controller.supervision.settled_readings import Progress, measure

Role = Literal["baseline", "fit", "check"]
_CHECK_SHARES = (0.37, 0.83, 0.58)
"""Shares of the travel whose readings are kept out of the fit, to judge it by."""
_SPOIL_CURVES = (Cause.SATURATION, Cause.CABLE, Cause.NOISE)
"""Saturation can pass for slots that affect one another. A sweep copes with drift by itself."""
_RESUMED = -1
"""In place of a step's number: the extra baseline reading with which a broken-off sweep begins again."""


class _Step(NamedTuple):
    position: int
    direction: int
    role: Role


class ProbeCheck(NamedTuple):
    """What a short sounding has shown of the probe."""

    probe: Receiver
    """Mended, if it had to be."""
    gains: Complexes | None
    """For a probe with no phase, if the fit is good: each actuator's, and then the background."""
    notes: list[str]
    taken: int
    is_in_doubt: bool
    """Whether its readings failed to add up, in a way that would spoil a curve."""


async def check_probe(
    rig: RigSupervisor, probe: Receiver, rng: np.random.Generator, progress: Progress
) -> ProbeCheck:
    """Raises ReceiverError if it would bend every curve."""
    checked, sounded, gains = CheckedReceivers(rig, {1: probe}), None, None
    with suppress(UnfittableError):  # The sweep will say more of a probe that hears nothing.
        sounded = await sounded_if_possible(checked, 1, rng, progress)
    probe, problems = checked.receivers[1], problems_of(checked, 1, sounded)
    if sounded and not probe.has_phase and len(checked.reference) >= FEWEST_TO_SHOW_PROPORTION:
        gains = _gains_for_references(sounded, rig.state.healthy.layout.actuator_of)
    is_in_doubt = any(cause.value in each for cause in _SPOIL_CURVES for each in problems)
    return ProbeCheck(probe, gains, notes_on(checked, 1) + problems, checked.taken, is_in_doubt)


def _gains_for_references(sounded: SoundingResult, actuator_of: Ints) -> Complexes | None:
    if sounded.residual_db is None or sounded.residual_db >= POOR_FIT_DB:
        return None
    # The first reading, with everything shut, gives the background's size better than a fit can.
    size = np.sqrt(max(sounded.readings[1][0], 0))
    background = size * np.exp(1j * np.angle(sounded.channel.background))
    return np.append(merge_slots(sounded.channel.gains, actuator_of), background)


async def sweep(
    rig: RigSupervisor, check: ProbeCheck, actuators: Sequence[int], journal: Journal, progress: Progress
) -> list[Sweep]:
    """Step each of `actuators` (from 1) open and shut again, with the others shut or held as references."""
    layout, steps = rig.state.healthy.layout, rig.config.calibration.steps
    scripts = {
        n: _script(layout.shut[n - 1], layout.open[n - 1], layout.levels[n - 1], steps) for n in actuators
    }
    taken = {n: {reading.step for reading in journal.readings[n]} - {_RESUMED} for n in actuators}
    if not any(taken.values()) and journal.gains is None and check.gains is not None:
        await rig.clock.offload(partial(journal.add_gains, check.gains))
    if journal.gains is not None and len(journal.gains) != len(layout.shut) + 1:
        raise InputError(f"{journal.path} is damaged; delete it to start again")
    sweeper = _Sweeper(rig, check.probe, journal.gains, scripts)
    done, total = (check.taken + sum(map(len, each.values())) for each in (taken, scripts))

    async def note(actuator: int, position: int, step: int) -> None:
        await rig.clock.offload(partial(journal.add, await sweeper.read(actuator, position, step)))

    for actuator, script in scripts.items():
        if 0 < len(taken[actuator]) < len(script):
            await note(actuator, layout.shut[actuator - 1], _RESUMED)
        for index, step in enumerate(script):
            progress(done, total)
            if index not in taken[actuator]:
                await note(actuator, step.position, index)
                done += 1
            elif index + 1 not in taken[actuator] and index + 1 < len(script):
                # Come at the next position from the same side as an unbroken sweep would.
                await rig.go(sweeper.positions_for(actuator, step.position))
    sweeps = await sweeper.with_suspects_swept_again({n: journal.readings[n] for n in actuators})
    progress(total, total)
    return [replace(each, probe_is_in_doubt=check.is_in_doubt) for each in sweeps]


class _Sweeper:
    """With `gains`, it holds references open beside each swept actuator."""

    def __init__(
        self, rig: RigSupervisor, receiver: Receiver, gains: Complexes | None, scripts: dict[int, list[_Step]]
    ) -> None:
        self._rig, self._receiver, self._gains, self._scripts = rig, receiver, gains, scripts
        self._layout = rig.state.healthy.layout
        self._held_open = {n: [] if gains is None else references(gains, n - 1) for n in scripts}

    def positions_for(self, actuator: int, position: int) -> Ints:
        held_open = self._held_open[actuator]
        positions = self._layout.shut.copy()
        positions[held_open] = self._layout.open[held_open]
        positions[actuator - 1] = position
        return positions

    async def read(self, actuator: int, position: int, step: int) -> SweepReading:
        (value,) = await measure(self._rig, [self._receiver], self.positions_for(actuator, position))
        return SweepReading(actuator, step, value.real, value.imag, self._rig.state.stuck.get(actuator - 1))

    async def with_suspects_swept_again(self, readings: dict[int, list[SweepReading]]) -> list[Sweep]:
        """Someone may have walked past. Of two sweeps, the smoother is kept."""
        offload, sweeps = self._rig.clock.offload, self._results(readings)
        roughness = await offload(lambda: [roughness_of(each) for each in sweeps])
        for index in suspects_among(sweeps, roughness):
            actuator, script = sweeps[index].actuator, self._scripts[sweeps[index].actuator]
            again = [await self.read(actuator, step.position, turn) for turn, step in enumerate(script)]
            # It comes last, as it did in time, so that the drift is followed up to it.
            redone = self._results(
                {n: each for n, each in readings.items() if n != actuator} | {actuator: again}
            )[-1]
            if (await offload(partial(roughness_of, redone))).error < roughness[index].error:
                sweeps[index] = redone
        return sweeps

    def _results(self, readings: dict[int, list[SweepReading]]) -> list[Sweep]:
        feedback = [board.abilities.feedback for board in self._rig.boards for _ in range(board.spec.count)]

        def assembled(turns_back: bool) -> list[Sweep]:
            has_phase = self._receiver.has_phase
            return [
                _assemble(self._scripts[n], each, has_phase, feedback[n - 1], turns_back)
                for n, each in readings.items()
            ]

        sweeps = assembled(turns_back=False)
        if self._gains is not None:
            return [with_phase(each, self._gains, bool(self._held_open[each.actuator])) for each in sweeps]
        return (
            assembled(turns_back=True)
            if self._receiver.has_phase and has_a_steady_baseline(sweeps)
            else sweeps
        )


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


def _assemble(
    script: list[_Step], readings: list[SweepReading], has_phase: bool, feedback: bool, turns_back: bool
) -> Sweep:
    """With `turns_back`, readings are turned so that the baseline has no phase, which takes out drift."""
    if not all(_RESUMED <= reading.step < len(script) for reading in readings):
        raise InputError("the sweep's journal does not match this rig; delete it to start again")
    steps = [script[max(reading.step, 0)] for reading in readings]
    values = amplitudes_of(np.array([complex(reading.re, reading.im) for reading in readings]), has_phase)
    positions, directions, roles = (np.array(column) for column in zip(*steps, strict=True))
    at_rest = np.flatnonzero(roles == "baseline")
    if turns_back:
        values = values * np.exp(
            -1j * np.interp(np.arange(len(values)), at_rest, np.unwrap(np.angle(values[at_rest])))
        )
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
        baseline_size_jump=float(np.abs(np.diff(np.abs(values[at_rest]))).max(initial=0)),
        level=rms(values),
        seen_to_move=feedback and stuck_at is None,
    )
