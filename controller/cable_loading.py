"""How open slots load the cable: each delays, drains and reflects the guided wave (docs/model.md).

A slot is a series element, so it reflects what it does not pass on. Its *drive* is the forward wave less the
backward one, over what the plain line would bring it. It radiates its lone amplitude times that drive.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from controller.arrays import TINY, Complexes, Floats, Ints, resampled


class Cascade(NamedTuple):
    """The waves under some apertures. Each is cases × slots, or broadcasts to that."""

    passes: Complexes
    """Each slot's S21."""
    echoes: Complexes | None
    """What comes back to each slot, over what leaves it. None if nothing does."""
    leaving: Complexes
    """The forward wave beyond each slot."""
    drives: Complexes


@dataclass(frozen=True, eq=False)
class CableLoading:
    """For one user's sounding, or with a leading axis for several users."""

    passed: Complexes
    """What a fully open slot passes on down the cable, relative to a shut one: its S21."""
    round_trips: Complexes
    """For each case, the line's amplitude gain from one slot to the next and back. 0 leaves out echoes."""

    @classmethod
    def of(cls, passed: complex, round_trips: ArrayLike = 0j) -> Self:
        return cls(np.asarray(passed, complex), np.atleast_1d(round_trips).astype(complex))

    @classmethod
    def stack(cls, loadings: Sequence["CableLoading"], cases: int) -> Self:
        round_trips = [resampled(each.round_trips, cases) for each in loadings]
        return cls(np.array([each.passed for each in loadings]), np.array(round_trips))

    def for_rows(self, rows: Ints | int) -> "CableLoading":
        return CableLoading(np.asarray(self.passed[rows]), self.round_trips[rows])

    def for_cases(self, cases: slice) -> "CableLoading":
        return CableLoading(self.passed, self.round_trips[..., cases])

    def without_echoes(self) -> "CableLoading":
        return CableLoading(self.passed, np.zeros_like(self.round_trips))

    @property
    def is_negligible(self) -> bool:
        return bool(np.all(self.passed == 1))

    def passes(self, apertures: Floats) -> Complexes:
        """A part-open slot drains the wave as its power does, and delays it about as its amplitude does."""
        log = np.log(self.passed)[..., None]
        return np.exp(log.real * apertures**2 + 1j * log.imag * apertures)

    def passing_slopes(self, apertures: Floats) -> Complexes:
        """The derivative of `passes`."""
        log = np.log(self.passed)[..., None]
        return self.passes(apertures) * (2 * log.real * apertures + 1j * log.imag)

    def cascade(self, apertures: Floats) -> Cascade:
        """`apertures` has the slots along its last axis, from the feed."""
        passes = self.passes(apertures)[..., None, :]
        if not self.round_trips.any():
            leaving = passes.cumprod(-1)
            return Cascade(passes, None, leaving, leaving / passes)
        reflects = 1 - passes
        echoes = np.zeros(np.broadcast_shapes(passes.shape, self.round_trips[..., None].shape), complex)
        for slot in range(apertures.shape[-1] - 1, 0, -1):
            beyond = echoes[..., slot]
            s11 = 1 - passes[..., slot] * (1 - beyond) / (1 - reflects[..., slot] * beyond)
            echoes[..., slot - 1] = self.round_trips * s11
        leaving = (passes / (1 - reflects * echoes)).cumprod(-1)
        return Cascade(passes, echoes, leaving, leaving / passes * (1 - echoes))

    def drives(self, apertures: Floats) -> Complexes:
        return self.cascade(apertures).drives

    def mean_drives_alone(self, sizes: Ints) -> Complexes:
        """Cases × slots: the mean drive in each slot's group, of these sizes, when that alone is open."""
        drives = np.ones((*self.round_trips.shape, len(sizes)), complex)
        for size in np.unique(sizes):
            drives[..., sizes == size] = self.drives(np.ones(size)).mean(-1, keepdims=True)
        return drives

    def by_passing(self, cascade: Cascade, lone_fields: Complexes) -> Complexes:
        """The derivative of Σ lone_field·drive against each slot's S21.

        By reciprocity, it is the slot's drive times the wave that the user would send through that slot.
        """
        passes, echoes, leaving, drives = cascade
        terms = lone_fields * drives
        from_beyond = (terms[..., ::-1].cumsum(-1)[..., ::-1] - terms) / (leaving + TINY)
        if echoes is None:
            return from_beyond * drives
        reflects = 1 - passes
        bounces = 1 / (1 - reflects * echoes)
        carried, launched = passes * bounces, (lone_fields - reflects * from_beyond) * bounces
        from_before = np.zeros_like(launched)
        for slot in range(launched.shape[-1] - 1):
            outgoing = carried[..., slot] * from_before[..., slot] + launched[..., slot]
            from_before[..., slot + 1] = self.round_trips * outgoing
        return (from_beyond + from_before - echoes * (carried * from_before + launched)) * drives
