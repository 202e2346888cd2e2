"""A cable loaded by its slots: each is a two-port that delays, drains and reflects the guided wave."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from simulator.room import LIGHT_M_PER_S
from simulator.settings import Cable

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]

OUR_TABLE = Path(__file__).with_name("slot.csv")
"""One slot by a full-wave solver (docs/model.md)."""
_CURVE_STEPS = 1024


@dataclass(frozen=True)
class SlotTable:
    """One slot at rising openings from 0 to 1. S11 and S21 are at its centre, relative to the plain line."""

    openings: Floats
    s11: Complexes
    s21: Complexes
    field: Complexes

    def amplitudes(self, openings: Floats) -> Complexes:
        """What a lone slot radiates, relative to fully open."""
        return np.interp(openings, self._smooth.openings, self._smooth.field) / self.field[-1]

    def two_ports(self, openings: Floats) -> tuple[Complexes, Complexes]:
        smooth = self._smooth
        s11 = np.interp(openings, smooth.openings, smooth.s11)
        s21 = np.interp(openings, smooth.openings, smooth.s21)
        return s11, s21

    @cached_property
    def _smooth(self) -> "SlotTable":
        """Straight lines between a table's few rows would give a curve corners that no real slot has."""
        from scipy.interpolate import PchipInterpolator  # Slow to import.

        fine = np.union1d(np.linspace(0, 1, _CURVE_STEPS + 1), self.openings)

        def through(values: Complexes) -> Complexes:
            real = PchipInterpolator(self.openings, values.real)(fine)
            imaginary = PchipInterpolator(self.openings, values.imag)(fine)
            return real + 1j * imaginary

        return SlotTable(fine, through(self.s11), through(self.s21), through(self.field))


class Waves(NamedTuple):
    drives: Complexes
    """Frequencies × slots: what excites each slot, over what the plain line would bring it."""
    s11: Complexes
    s21: Complexes
    """From the first slot to the last, relative to the plain line."""


@dataclass(frozen=True)
class LoadedCable:
    """It is fed from a matched source, and ends in a matched load. The table holds across the band."""

    table: SlotTable
    cable: Cable
    spacing_m: float

    def round_trips(self, offsets_hz: Floats) -> Complexes:
        """The plain line's gain from one slot to the next and back."""
        turns = (
            np.sqrt(self.cable.permittivity)
            * self.spacing_m
            * (self.cable.frequency_hz + offsets_hz)
            / LIGHT_M_PER_S
        )
        return 10 ** (-self.cable.loss_db_per_m * self.spacing_m / 10) * np.exp(-4j * np.pi * turns)

    def waves(self, openings: Floats, offsets_hz: Floats) -> Waves:
        """A slot is a series element, so the forward wave less the backward one drives it."""
        reflects, passes = self.table.two_ports(openings)
        round_trip = self.round_trips(offsets_hz)

        # From the load back to the feed: what each slot sees reflected from everything beyond it.
        beyond = np.zeros((len(openings), len(offsets_hz)), complex)
        s11 = np.zeros(len(offsets_hz), complex)
        for slot in reversed(range(len(openings))):
            beyond[slot] = echo = round_trip * s11
            s11 = reflects[slot] + passes[slot] ** 2 * echo / (1 - reflects[slot] * echo)

        leaving = np.cumprod(passes[:, None] / (1 - reflects[:, None] * beyond), axis=0)
        arriving = np.vstack([np.ones(len(offsets_hz)), leaving[:-1]])
        return Waves((arriving - beyond * leaving).T, s11, leaving[-1])
