"""Finds servos that do not move, where only the receivers can tell: each shutter is opened alone."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from scipy.special import fdtri

from controller.arrays import TINY, Complexes, Floats, Ints, rms
from controller.channels import UserChannel
from controller.hardware.receivers.receiver import Receiver, amplitudes_of
from controller.planning.solvers.field_model import merge_slots
from controller.supervision.rig_supervisor import RigSupervisor
from controller.supervision.settled_readings import measure_across_band
from controller.supervision.shutter_state import Unresponsive

_PLAIN_RESPONSE = 0.15
"""A change of this share of a slot's sounded gain, and of the level, needs no second look."""
_LEAST_RESPONSE = 0.02
"""The same share, between two readings in a row. Less may be a flicker of the receiver's gain."""
_CHANCE_OF_A_FLUKE = 2e-4
"""That noise alone passes for a response, in one reading."""
_BASELINE_READINGS = 10
_PLACES_IN_A_MOVE = 8
_GAIN_DOUBT = 1.1
"""A slot's sounded gain may be too high by this factor."""
_MOST_MISFIT, _SMALLEST_APERTURE = 0.2, 0.1
"""A place explains a leak if it is within this share of what the slots give, each at least that far open."""


Readings = Sequence[Floats | Complexes]
"""Amplitudes, by receiver."""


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
        """For each receiver, the most by which two readings of one pattern may differ."""

    @property
    def levels_when_shut(self) -> Floats:
        return np.array([rms(each) for each in self._baselines])

    async def begin(self) -> None:
        """Read the receivers with every shutter told to shut."""
        repeats = [await self._read() for _ in range(_BASELINE_READINGS)]
        by_receiver = [np.array(each) for each in zip(*repeats, strict=True)]
        self._baselines = [np.abs(each).mean(0) for each in by_receiver]
        for index, readings in enumerate(by_receiver):
            steps = np.diff(readings, axis=0)
            variance_ratio = fdtri(steps.shape[1], steps.size, 1 - _CHANCE_OF_A_FLUKE)
            self._noise[index] = rms(steps) * np.sqrt(variance_ratio)

    async def silent_among(self, rows: Iterable[int]) -> list[int]:
        """Those that change no reading."""
        return [row for row in rows if not await self._responds(row)]

    def audible_among(self, rows: Iterable[int]) -> list[int]:
        """Those whose silence shows that they have stopped. The others may only be too faint."""
        has_phase = np.array([[each.has_phase] for each in self._receivers])
        # By power, a field at right angles to a stronger leak changes the level only by its square.
        by_power = self._strengths**2 / (8 * self.levels_when_shut[:, None] + TINY)
        surely = np.minimum(self._strengths / 2, np.where(has_phase, np.inf, by_power))
        return [row for row in rows if (surely[:, row] > self._least_change(row, _LEAST_RESPONSE)).any()]

    def placed(self, rows: Sequence[int], frame: Ints) -> dict[int, Unresponsive]:
        """Where these have stopped. That is most likely on the way round this frame of positions."""
        if len(rows) == 1:
            return {rows[0]: self._placed_alone(rows[0])}
        ends = self._model.positions[:, [0, -1]].T
        on_the_way = np.concatenate(np.linspace(frame, np.roll(frame, -1, axis=0), _PLACES_IN_A_MOVE))
        places = np.concatenate([on_the_way, ends], dtype=float)
        apertures = self._model.amplitudes_at(places)[:, rows]
        misfits = self._misfits(rows, apertures)
        widest = np.maximum(np.abs(apertures[: len(on_the_way)]).max(0), _SMALLEST_APERTURE)
        loudest = np.sum((self._strengths[:, rows] * widest) ** 2)
        # The fields of several slots can cancel, so a quiet reading does not show that they are shut.
        in_the_frame = misfits[: len(on_the_way)].min() < _MOST_MISFIT**2 * loudest
        likeliest = places[misfits[: len(on_the_way) if in_the_frame else None].argmin()]
        within = frame if in_the_frame else ends
        return {
            row: Unresponsive(round(likeliest[row]), (within[:, row].min(), within[:, row].max()))
            for row in rows
        }

    def _placed_alone(self, row: int) -> Unresponsive:
        """It passes no more than what is heard with the others shut, and whatever the background cancels."""
        positions, amplitudes = self._model.positions[row], self._model.amplitudes[row]
        backgrounds = np.array([rms(each.background) for each in self._channels])
        loudest = self.levels_when_shut + self._noise / 2 + backgrounds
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
        """Beside a leak, one opening can turn the field and leave its size. Two cannot."""
        opened = await self._read(row, 1)
        if self._differ(list(map(np.abs, opened)), self._baselines, row, _PLAIN_RESPONSE):
            return True
        shut = await self._read()
        if self._differ(opened, shut, row, _LEAST_RESPONSE):
            return True
        return self._differ(await self._read(row, 0.5), shut, row, _LEAST_RESPONSE)

    def _differ(self, first: Readings, second: Readings, row: int, share: float) -> bool:
        changes = np.array([rms(one - other) for one, other in zip(first, second, strict=True)])
        return bool((changes > self._least_change(row, share)).any())

    def _least_change(self, row: int, share: float) -> Floats:
        """At each receiver."""
        return self._noise + share * np.maximum(self._strengths[:, row], self.levels_when_shut)

    async def _read(self, row: int = 0, aperture: float = 0) -> Readings:
        """With every other shutter shut."""
        levels = self._model.nearest_levels(aperture * (self._model.rows == row))
        found = await measure_across_band(
            self._rig, self._receivers, self._model.positions[self._model.rows, levels]
        )
        return [
            amplitudes_of(values, each.has_phase) for values, each in zip(found, self._receivers, strict=True)
        ]
