"""What users receive under any amplitudes, whether or not the slots load the cable."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from controller.arrays import Complexes, Floats, Ints
from controller.cable_loading import CableLoading
from controller.planning.solvers.metrics import fields

_MOST_CASES_WITH_ECHOES = 128
"""More than any band needs. Such cases are guesses at a user's place, which echoes would not improve."""


class LocalModel(NamedTuple):
    """The fields at some amplitudes, and their derivatives, which are cases × actuators."""

    amplitudes: np.ndarray
    fields: Complexes
    by_amplitude: Complexes
    by_passing: Complexes | None = None
    loading: CableLoading | None = None

    def changes(self, origin: np.ndarray, target: np.ndarray) -> Complexes:
        """Cases × actuators: what each would add, if it alone went from one amplitude to the other."""
        changes = (target - origin)[..., None, :] * self.by_amplitude
        if not self.loading or self.by_passing is None:
            return changes
        passing = self.loading.passes(np.abs(target)) - self.loading.passes(np.abs(origin))
        return changes + passing[..., None, :] * self.by_passing

    def pull(self, weights: Floats, phases: Complexes | float = 1.0) -> Floats:
        """Half the gradient of Σ weight·|field|² over the cases, against apertures that have these phases."""
        along = (weights * self.fields.conj())[..., None, :]
        pull = phases * (along @ self.by_amplitude)[..., 0, :]
        if self.loading and self.by_passing is not None:
            slopes = self.loading.passing_slopes(np.abs(self.amplitudes))
            pull = pull + slopes * (along @ self.by_passing)[..., 0, :]
        return pull.real


@dataclass(frozen=True, eq=False)
class FieldModel:
    """Amplitudes are one per actuator. Any axes before that broadcast against the users'."""

    gains: Complexes
    """Users × cases × actuators or, with a loading, × slots."""
    offsets: Complexes
    """Users × cases."""
    actuator_of: Ints
    loading: CableLoading | None = None

    @classmethod
    def of(
        cls, gains: Complexes, offsets: Complexes, actuator_of: Ints, loading: CableLoading | None = None
    ) -> Self:
        """`gains` is users × cases × slots."""
        if not loading or loading.is_negligible:
            merged = merge_slots(gains, actuator_of)
            return cls(merged, offsets, np.arange(merged.shape[-1]))
        if gains.shape[1] > _MOST_CASES_WITH_ECHOES:
            loading = loading.without_echoes()
        return cls(gains, offsets, actuator_of, loading)

    def for_rows(self, rows: Ints | int) -> "FieldModel":
        loading = self.loading.for_rows(rows) if self.loading else None
        return FieldModel(self.gains[rows], self.offsets[rows], self.actuator_of, loading)

    def for_cases(self, cases: slice) -> "FieldModel":
        loading = self.loading.for_cases(cases) if self.loading else None
        return FieldModel(self.gains[..., cases, :], self.offsets[..., cases], self.actuator_of, loading)

    def thinned(self, most_cases: int) -> "FieldModel":
        """A quicker stand-in, for the early part of a search. Across a band, echoes mostly average out."""
        cases = self.gains.shape[-2]
        if not self.loading or cases == 1:
            return self
        stride = -(-cases // most_cases)
        quick = replace(self, loading=self.loading.without_echoes())
        return quick.for_cases(slice(stride // 2, None, stride))

    def fields(self, amplitudes: np.ndarray) -> Complexes:
        """In each case."""
        if not self.loading:
            return fields(self.gains, amplitudes) + self.offsets
        by_slot = amplitudes[..., self.actuator_of]
        excitations = by_slot[..., None, :] * self.loading.drives(np.abs(by_slot))
        return np.einsum("...k,...k->...", self.gains, excitations) + self.offsets

    def powers(self, amplitudes: np.ndarray) -> Floats:
        return np.abs(self.fields(amplitudes)) ** 2

    def near(self, amplitudes: np.ndarray) -> LocalModel:
        if not self.loading:
            return LocalModel(amplitudes, self.fields(amplitudes), self.gains)
        by_slot = amplitudes[..., self.actuator_of]
        cascade = self.loading.cascade(np.abs(by_slot))
        driven = self.gains * cascade.drives
        by_passing = self.loading.by_passing(cascade, self.gains * by_slot[..., None, :])
        return LocalModel(
            amplitudes,
            fields(driven, by_slot) + self.offsets,
            merge_slots(driven, self.actuator_of),
            merge_slots(by_passing, self.actuator_of),
            self.loading,
        )


def merge_slots(channels: Complexes, actuator_of: Ints) -> Complexes:
    """Sum the channels of the slots that share an actuator, along the last axis."""
    if np.array_equal(actuator_of, np.arange(len(actuator_of))):
        return channels
    order = np.argsort(actuator_of, kind="stable")
    firsts = np.flatnonzero(np.diff(actuator_of[order], prepend=-1))
    return np.add.reduceat(channels[..., order], firsts, axis=-1)
