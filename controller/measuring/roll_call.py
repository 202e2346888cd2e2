"""Finds servos that do not move, where only the receivers can tell: each shutter is opened alone."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from controller.arrays import TINY, Complexes, Floats, Ints
from controller.channels import UserChannel
from controller.hardware.receivers.receiver import Receiver
from controller.planning.solvers import merge_slots
from controller.supervision.rig_supervisor import RigSupervisor
from controller.supervision.settled_readings import measure_across_band
from controller.supervision.shutter_state import Unresponsive

_APERTURES = (1.0, 0.5)
"""Beside shutters that are stuck open, one opening can turn the field and leave its size. Two cannot."""
_LEAST_RESPONSE = 0.15
"""A working shutter changes a receiver's level by more than this share of its sounded gain."""
_OVER_NOISE = 3.0
_BASELINE_READINGS = 4
_PLACES_IN_A_MOVE = 8
_GAIN_DOUBT = 1.1
"""A slot's sounded gain may be too high by this factor."""


def magnitudes(values: Complexes, has_phase: bool) -> Floats:
    """A receiver's reading as amplitudes, which a drifting phase leaves alone."""
    return np.abs(values) if has_phase else np.sqrt(np.maximum(values.real, 0))


def rms(values: Floats | Complexes) -> float:
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))


class RollCall:
    """Call `begin` first. The channels need only be roughly right in size."""

    def __init__(
        self, rig: RigSupervisor, receivers: Mapping[int, Receiver], channels: Mapping[int, UserChannel]
    ) -> None:
        self._rig, self._model = rig, rig.state.healthy
        self._receivers = list(receivers.values())
        self._channels = [channels[user] for user in receivers]
        self._gains = [merge_slots(each.gains, self._model.layout.actuator_of) for each in self._channels]
        self._strengths = np.array([np.sqrt(np.mean(np.abs(each) ** 2, axis=0)) for each in self._gains])
        """Receivers × actuators."""
        self._baselines: list[Floats] = []
        self._noise = np.zeros(len(receivers))

    @property
    def levels_when_shut(self) -> Floats:
        return np.array([rms(each) for each in self._baselines])

    async def begin(self) -> None:
        """Read the receivers with every shutter told to shut."""
        repeats = [await self._read(self._model.positions[:, 0]) for _ in range(_BASELINE_READINGS)]
        by_receiver = [np.array(each) for each in zip(*repeats, strict=True)]
        self._baselines = [each.mean(0) for each in by_receiver]
        self._noise = np.array([rms(np.diff(each, axis=0)) for each in by_receiver])

    async def silent_among(self, rows: Iterable[int]) -> list[int]:
        """Those that change no reading."""
        return [row for row in rows if not await self._responds(row)]

    def audible_among(self, rows: Iterable[int]) -> list[int]:
        """Those whose silence shows that they have stopped. The others may only be too faint."""
        return [row for row in rows if (self._strengths[:, row] > 2 * self._least_change(row)).any()]

    def placed(self, rows: Sequence[int], frame: Ints) -> dict[int, Unresponsive]:
        """Where these have stopped, given that it was somewhere on the way round this frame of positions."""
        if len(rows) == 1:
            return {rows[0]: self._placed_alone(rows[0])}
        on_the_way = np.concatenate(np.linspace(frame, np.roll(frame, -1, axis=0), _PLACES_IN_A_MOVE))
        likeliest = on_the_way[self._misfits(rows, self._model.amplitudes_at(on_the_way)[:, rows]).argmin()]
        # The fields of several slots can cancel, so a quiet reading does not show that they are shut.
        return {
            row: Unresponsive(round(likeliest[row]), (frame[:, row].min(), frame[:, row].max()))
            for row in rows
        }

    def _placed_alone(self, row: int) -> Unresponsive:
        """It passes no more than what is heard with the others shut, and whatever the background cancels."""
        positions, amplitudes = self._model.positions[row], self._model.amplitudes[row]
        backgrounds = np.array([rms(each.background) for each in self._channels])
        loudest = self.levels_when_shut + self._noise + backgrounds
        most = _GAIN_DOUBT * np.min(loudest / (self._strengths[:, row] + TINY))
        highest = min(int(np.searchsorted(np.abs(amplitudes), most)), len(positions) - 1)
        likeliest = self._misfits([row], amplitudes[: highest + 1, None]).argmin()
        low, high = sorted((positions[0], positions[highest]))
        return Unresponsive(int(positions[likeliest]), (low, high))

    def _misfits(self, rows: Sequence[int], amplitudes: Complexes) -> Floats:
        """To the readings with the others shut, for each row of amplitudes that these might be stuck at."""
        misfits = np.zeros(len(amplitudes))
        for gains, channel, baseline in zip(self._gains, self._channels, self._baselines, strict=True):
            expected = np.abs(amplitudes @ gains[:, rows].T + channel.background)
            if expected.shape[1] != len(baseline):
                expected, baseline = (
                    np.sqrt(np.mean(expected**2, 1, keepdims=True)),
                    np.array([rms(baseline)]),
                )
            misfits += np.mean((expected - baseline) ** 2, axis=1)
        return misfits

    async def _responds(self, row: int) -> bool:
        for aperture in _APERTURES:
            wanted = aperture * (self._model.rows == row)
            found = await self._read(
                self._model.positions[self._model.rows, self._model.nearest_levels(wanted)]
            )
            changes = np.array([rms(now - then) for now, then in zip(found, self._baselines, strict=True)])
            if (changes > self._least_change(row)).any():
                return True
        return False

    def _least_change(self, row: int) -> Floats:
        """At each receiver. Far from the slot, noise and a little drift would pass for a response."""
        unsteadiness = _OVER_NOISE * self._noise + _LEAST_RESPONSE * self.levels_when_shut
        return np.maximum(_LEAST_RESPONSE * self._strengths[:, row], unsteadiness)

    async def _read(self, positions: Ints) -> list[Floats]:
        found = await measure_across_band(self._rig, self._receivers, positions)
        return [
            magnitudes(values, each.has_phase) for values, each in zip(found, self._receivers, strict=True)
        ]
