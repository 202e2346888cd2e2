"""Guesses every slot's new phase from a few, for a user who has moved only a step.

A step turns each slot's direct ray by the step's part along that ray. That leaves just two unknowns, whatever
the number of slots. It needs the directions of the rays only roughly, and nothing of the cable's own phases.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import i0e, logsumexp

from controller.arrays import Complexes, Floats
from controller.following.geometry import Geometry

FEWEST_READINGS = 4
_USUAL_STEP_WAVELENGTHS, _LONGEST_STEP_WAVELENGTHS = 3.0, 8.0
_TRIALS_ALONG, _TRIALS_ACROSS = 241, 121
"""A step across the cable turns all rays nearly alike, so it can be tried more coarsely."""
_SCATTERS = np.array([0.04, 0.15, 0.45])
"""How far echoes may put a slot's change from the direct ray's, as a share of its power."""
_POWER_QUANTILES = (0.5, 0.62, 0.25, 0.82, 0.1, 0.94, 0.03)
"""Along the cable. Close slots tell large steps apart, and far ones pin a step down."""
_FIRST_CREDIT = 0.7
"""Until the room has shown otherwise, direct rays are taken to outweigh echoes more often than not."""


class StepGuess(NamedTuple):
    turns: Complexes
    """For each actuator, the mean factor by which its gain has changed. Doubt makes it smaller than 1."""
    step_m: Floats
    chance: float
    """That a step explains the readings at all."""


@dataclass(frozen=True)
class Landmark:
    """Gains that are known for many actuators, as frequencies × actuators, and the place where they held."""

    gains: Complexes
    place: Floats
    credit: float = _FIRST_CREDIT
    """The chance that a step will explain the next change, going by the last ones."""

    def telling_rows(self) -> list[int]:
        """The actuators to read first."""
        powers = np.mean(np.abs(self.gains) ** 2, axis=0)
        rows = np.searchsorted(powers.cumsum(), powers.sum() * np.array(_POWER_QUANTILES))
        return list(dict.fromkeys(rows.tolist()))

    def guess(self, read: dict[int, Complexes], geometry: Geometry) -> StepGuess | None:
        """From the new gains of some actuators. None if too few of them were known before."""
        powers = np.sum(np.abs(self.gains) ** 2, axis=0)
        rows = [row for row, gains in read.items() if powers[row] and len(gains) == len(self.gains)]
        if len(rows) < FEWEST_READINGS:
            return None
        changes = np.array([np.vdot(self.gains[:, row], read[row]) / powers[row] for row in rows])

        steps = _TrialSteps.around(self.place, geometry)
        matches = (steps.turns_along[:, rows].conj() * changes) @ steps.turns_across[:, rows].conj().T
        log_chances = _log_chances(steps.log_prior, matches, changes)
        log_evidence = logsumexp(log_chances)
        log_prior_odds = np.log(self.credit / (1 - self.credit))
        log_odds = log_evidence - _log_chance_if_unrelated(changes) + log_prior_odds
        chance = float(np.exp(-np.logaddexp(0, -log_odds)))

        # Average each actuator's turn over all the steps, by how well each explains the readings.
        chances = np.exp(log_chances - log_evidence)
        weights = (chances / np.sqrt(1 + _SCATTERS[:, None, None])).sum(0) * np.exp(1j * np.angle(matches))
        turns = np.sum(steps.turns_along * (weights @ steps.turns_across), axis=0)
        best_along, best_across = np.unravel_index(chances.sum(0).argmax(), matches.shape)
        likeliest_m = np.array([steps.along_m[best_along], steps.across_m[best_across]])
        return StepGuess(chance * turns, likeliest_m, chance)


class _TrialSteps(NamedTuple):
    """A grid of steps. A step's turn of a ray is its turn along the cable, times its turn across."""

    along_m: Floats
    across_m: Floats
    turns_along: Complexes
    """Steps × actuators, as is the next."""
    turns_across: Complexes
    log_prior: Floats
    """Along × across, for any one of the scatters."""

    @classmethod
    def around(cls, place: Floats, geometry: Geometry) -> "_TrialSteps":
        wavelength_m = 2 * np.pi / geometry.wavenumber
        along = np.linspace(-1, 1, _TRIALS_ALONG) * _LONGEST_STEP_WAVELENGTHS * wavelength_m
        across = np.linspace(-1, 1, _TRIALS_ACROSS) * _LONGEST_STEP_WAVELENGTHS * wavelength_m
        rays = geometry.wavenumber * geometry.directions(place)
        turns_along = np.exp(1j * np.outer(along, rays[:, 0]))
        turns_across = np.exp(1j * np.outer(across, rays[:, 1]))
        log_prior = -(along[:, None] ** 2 + across**2) / (2 * (_USUAL_STEP_WAVELENGTHS * wavelength_m) ** 2)
        log_prior -= logsumexp(log_prior) + np.log(len(_SCATTERS))
        return cls(along, across, turns_along, turns_across, log_prior)


def _log_chances(log_prior: Floats, matches: Complexes, changes: Complexes) -> Floats:
    """Scatters × along × across. `matches` correlates the changes with the turns of each step.

    Each change is the step's turn, times a phase that is common to all, plus Gaussian scatter. Averaging over
    that phase gives the Bessel function.
    """
    scatters, count = _SCATTERS[:, None, None], len(changes)
    energy = np.sum(np.abs(changes) ** 2)
    fits = 2 * np.abs(matches) / scatters
    return log_prior + fits + np.log(i0e(fits)) - (energy + count) / scatters - count * np.log(scatters)


def _log_chance_if_unrelated(changes: Complexes) -> float:
    """With any phases at all, and sizes that either have stayed or have faded as Rayleigh's do."""
    sizes, scatters = np.abs(changes), _SCATTERS[:, None]
    stayed = np.sum(np.log(i0e(2 * sizes / scatters) / scatters) - (sizes - 1) ** 2 / scatters, axis=1)
    return float(logsumexp([*stayed, -np.sum(sizes**2)]) - np.log(len(_SCATTERS) + 1))
