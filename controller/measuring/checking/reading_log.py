"""The readings of a sounding, with a reference pattern among them so that drift can be taken out."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from controller.arrays import TINY, Complexes, Ints, rms, rms_by_row
from controller.measuring.checking.checked_receivers import CheckedReceivers
from controller.measuring.checking.drift import changes_of, drift_at

_FIRST_GAP, _GAP_WHILE_DRIFTING, _GAP_WHEN_WARY = 26, 8, 5
"""In readings, between returns to the reference. While nothing drifts, each gap is twice the last."""
_MOST_REPEAT_CHANGE = 0.2
_LEAST_RESPONSE = 0.04
_AMPLE_REFERENCES, _RMS_PER_MEDIAN = 10, 1.48
_DRIFT_RAD, _DRIFT_NEPERS = 0.2, 0.2
"""A reference that has changed by more has drifted, or was disturbed."""
_LEAST_DISAGREEMENT, _OVER_NOISE = 0.08, 4.0
_FLOOR = 0.3
"""Of the rms reading. It is added to a reading's size, so that a faint one is not judged by its own."""


class RetakeEvidence(NamedTuple):
    """What reading everything twice has shown of one receiver."""

    scatter: float
    """The rms error of a reading, over the rms reading."""
    noise: float
    """Of readings that come one after another, over their size."""
    disturbed: int
    """Patterns whose two readings differed by far more than noise."""
    wander_rad: float
    """The rms step of the reference from one visit to the next, beyond any steady drift."""


class ReadingLog:
    """Without `tracks_drift`, it takes only the readings that it is asked for."""

    def __init__(
        self, checked: CheckedReceivers, tracks_drift: bool, on_reading: Callable[[], object]
    ) -> None:
        self.checked, self._tracks_drift, self._on_reading = checked, tracks_drift, on_reading
        self.amplitudes: list[Complexes] = []
        """For each pattern, per slot."""
        self.was_disturbed = False
        """Whether the reference has jumped in size."""
        self._reference = checked.levels_of(checked.reference)
        """It is kept even if an examination finds a better one, since that would pass for drift."""
        self._levels: list[Ints] = []
        self._times: list[list[int]] = []
        """Of each pattern's readings. Time is counted in readings."""
        self._reference_times: list[int] = []
        self._readings: list[dict[int, Complexes]] = []
        self._gap = _GAP_WHEN_WARY if checked.examinations else _FIRST_GAP

    @property
    def count(self) -> int:
        return len(self._readings)

    async def begin(self) -> bool:
        """Read all shut, which is pattern 0, and the reference twice. Gives False at any sign of trouble."""
        await self.read(np.zeros(len(self.checked.reference), int))
        if not self._tracks_drift:
            return True
        await self._read_reference()
        await self._read_reference()
        shut, first, second = self._readings
        repeats = all(_change(first[user], second[user]) < _MOST_REPEAT_CHANGE for user in shut)
        return repeats and any(_change(shut[user], second[user]) > _LEAST_RESPONSE for user in shut)

    async def read(self, levels: Ints) -> int:
        """Gives the pattern's index."""
        time = await self._take(levels)
        model = self.checked.rig.state.model  # It knows of any that has just stuck.
        self.amplitudes.append(model.amplitudes[model.rows, levels][model.layout.actuator_of])
        self._levels.append(levels)
        self._times.append([time])
        return len(self._times) - 1

    async def close_stretch(self) -> None:
        """Return to the reference, so that the drift is known up to now."""
        if self._reference_times and self._reference_times[-1] < len(self._readings) - 1:
            await self._read_reference()

    async def retake(self) -> dict[int, RetakeEvidence]:
        """Read every pattern again, and a third time where the two disagree."""
        self._gap = _GAP_WHEN_WARY
        await self._read_again(list(range(len(self._levels))))
        evidence, disputed = {}, np.zeros(len(self._levels), bool)
        for user in self.checked.receivers:
            steady = self._steady(user)
            first, second = (steady[[times[turn] for times in self._times]] for turn in (0, 1))
            apart, sizes = rms_by_row(first - second), rms_by_row(second)
            limit = max(_LEAST_DISAGREEMENT, _OVER_NOISE * self._noise(user))
            differs = apart > limit * (sizes + _FLOOR * rms(sizes))
            disputed |= differs
            scatter = rms(apart[~differs]) if not differs.all() else rms(apart)
            evidence[user] = RetakeEvidence(
                scatter / (2**0.5 * rms(sizes) + TINY),
                self._noise(user),
                int(differs.sum()),
                self._wander(user),
            )
        await self._read_again(np.flatnonzero(disputed).tolist())
        return evidence

    def values(self, user: int) -> Complexes:
        """Patterns × cases, as amplitudes with no drift. Of three readings, the odd one is dropped."""
        steady = self._steady(user)
        return np.array([_agreed(steady[times]) for times in self._times])

    def drift(self, user: int) -> complex:
        """From the first reading to the last, as a logarithm: nepers, and radians."""
        factors = self._drift_factors(user)
        return complex(np.log(np.abs(factors[-1] / factors[0])), np.unwrap(np.angle(factors))[-1])

    async def _read_again(self, indexes: list[int]) -> None:
        for index in indexes:
            self._times[index].append(await self._take(self._levels[index]))
        await self.close_stretch()

    async def _take(self, levels: Ints) -> int:
        if self._reference_times and len(self._readings) - self._reference_times[-1] > self._gap:
            await self._read_reference()
        self._readings.append(await self.checked.read(levels))
        self._on_reading()
        return len(self._readings) - 1

    async def _read_reference(self) -> None:
        self._readings.append(await self.checked.read(self._reference))
        self._on_reading()
        self._reference_times.append(len(self._readings) - 1)
        if len(self._reference_times) <= 2:
            return
        changes = np.array([changes_of(self._references(user))[-1] for user in self.checked.receivers])
        noises = _OVER_NOISE * np.array([self._noise(user) for user in self.checked.receivers])
        has_jumped = bool((np.abs(changes.real) > np.maximum(_DRIFT_NEPERS, noises)).any())
        self.was_disturbed |= has_jumped
        if has_jumped or (np.abs(changes.imag) > np.maximum(_DRIFT_RAD, noises)).any():
            self._gap = min(self._gap, _GAP_WHILE_DRIFTING)
        elif self._gap >= _FIRST_GAP:
            self._gap *= 2

    def _references(self, user: int) -> Complexes:
        return np.array([self._readings[time][user] for time in self._reference_times])

    def _noise(self, user: int) -> float:
        """Of one reading of the reference, in its size or its phase."""
        if len(self._reference_times) >= _AMPLE_REFERENCES:
            return _RMS_PER_MEDIAN * float(
                np.median(np.abs(np.diff(changes_of(self._references(user)).real)))
            )
        if self.checked.examinations:
            return self.checked.examinations[user].noise
        return _change(*self._references(user)[:2]) / 2

    def _wander(self, user: int) -> float:
        references = self._references(user)
        steps = np.angle(np.sum(references[1:] * references[:-1].conj(), axis=1))
        is_regular = np.diff(self._reference_times) == _GAP_WHEN_WARY + 1
        return float(steps[is_regular].std()) if is_regular.any() else 0.0

    def _drift_factors(self, user: int) -> Complexes:
        times = np.arange(len(self._readings))
        if len(self._reference_times) <= 2:
            return np.ones(len(times), complex)
        return drift_at(times, np.array(self._reference_times), self._references(user), self._noise(user))

    def _steady(self, user: int) -> Complexes:
        return np.array([each[user] for each in self._readings]) / self._drift_factors(user)[:, None]


def _change(one: Complexes, other: Complexes) -> float:
    return rms(one - other) / (max(rms(one), rms(other)) + TINY)


def _agreed(readings: Complexes) -> Complexes:
    if len(readings) < 3:
        return readings.mean(0)
    others_apart = rms_by_row(np.roll(readings, 1, axis=0) - np.roll(readings, 2, axis=0))
    return np.delete(readings, others_apart.argmin(), axis=0).mean(0)
