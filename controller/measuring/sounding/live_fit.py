"""The users' channels from a live sounding."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from controller.arrays import TINY, Bools, Complexes, Floats, Ints
from controller.channels import UserChannel
from controller.errors import InputError, RigError
from controller.limits import APERTURE_DECIMALS
from controller.measuring.replacement import Trust
from controller.measuring.sounding.estimate import LEAST_READING, EqualSets, equal_sets
from controller.measuring.sounding.held_out import POOR_FIT_DB, HeldOutErrors, decibels
from controller.measuring.sounding.least_squares import LinearFit
from controller.measuring.sounding.loading_fit import LoadingFit, UserReadings, as_if_unloaded
from controller.measuring.sounding.result import SoundingResult

_POOR_LOADING_DB = -10.0
"""The error of the readings with many slots open, over their power."""


class UnfittableError(RigError):
    """The readings are all zero, or nothing has moved."""


class ReadingSteps(NamedTuple):
    """A sounding's patterns, and which of them served each step."""

    amplitudes: Complexes
    """Readings × slots."""
    sparse: list[int]
    checks: list[int]
    crowded: list[int]


def fit_users(
    steps: ReadingSteps, readings: Mapping[int, Complexes], power_only: Collection[int], actuator_of: Ints
) -> dict[int, SoundingResult]:
    """`readings` are amplitudes, as readings × cases. A fit is judged on the patterns with few slots open."""
    used = sorted([*steps.sparse, *steps.checks])
    patterns = np.abs(steps.amplitudes[used]).round(APERTURE_DECIMALS)
    fit = LiveFit(patterns, np.isin(used, steps.checks))

    def linear_fit(user: int, values: Complexes, fit: LiveFit = fit) -> SoundingResult:
        try:
            return fit.by_power(values[:, 0].real ** 2) if user in power_only else fit.with_phase(values)
        except InputError as error:
            raise UnfittableError(f"user {user}: {error}") from None

    found = {user: linear_fit(user, values[used]) for user, values in readings.items()}
    if not steps.crowded:
        return found

    def of_user(user: int, rows: list[int]) -> UserReadings:
        return UserReadings(readings[user][rows], user not in power_only, found[user].channel)

    fitted = [*steps.sparse, *steps.crowded]
    loading_fit = LoadingFit(steps.amplitudes[fitted], np.ptp(patterns, axis=0) > 0, actuator_of)
    for user, channel in loading_fit({user: of_user(user, fitted) for user in found}).items():
        if user in power_only:  # Crowded readings tie together the phases of slots that are far apart.
            rows = sorted([*used, *steps.crowded])
            unloaded = as_if_unloaded(of_user(user, rows), channel, steps.amplitudes[rows], actuator_of)
            every_pattern = np.abs(steps.amplitudes[rows]).round(APERTURE_DECIMALS)
            judged = linear_fit(user, unloaded, LiveFit(every_pattern, np.isin(rows, steps.checks)))
        else:
            # The fit stands in for its own readings, so that the checks are set against all that it knows.
            own, amplitudes = of_user(user, used), steps.amplitudes[used]
            values = np.where(np.isin(used, steps.checks)[:, None], own.values, channel.fields(amplitudes))
            judged = linear_fit(
                user, as_if_unloaded(own._replace(values=values), channel, amplitudes, actuator_of)
            )
        judged = replace(judged, channel=channel, readings=found[user].readings)
        found[user] = _noting_any_misfit(
            judged, of_user(user, steps.crowded), steps.amplitudes[steps.crowded]
        )
    return found


def _noting_any_misfit(
    sounded: SoundingResult, crowded: UserReadings, amplitudes: Complexes
) -> SoundingResult:
    fields = sounded.channel.fields(amplitudes)
    misses = (fields if crowded.has_phase else np.abs(fields)) - crowded.values
    error_db = decibels(np.sum(np.abs(misses) ** 2) / (np.sum(np.abs(crowded.values) ** 2) + TINY))
    if error_db < _POOR_LOADING_DB or sounded.trust is not Trust.PASSED:
        return sounded
    return sounded.noting(
        f"readings with many slots open fit poorly ({error_db:.1f} dB), so plans that open many will fall "
        "short; check that nothing moved, and that the cable ends in a matched load",
        Trust.DOUBTFUL,
    )


class LiveFit:
    """Fits any number of users, all read under the same patterns.

    Slots that always move together share their sum equally, and one that never moves is left at 0.
    """

    def __init__(self, patterns: Floats, is_check: Bools) -> None:
        self._patterns, self._is_check = patterns, is_check
        self._moves = np.ptp(patterns, axis=0) > 0

    def with_phase(self, values: Complexes) -> SoundingResult:
        """`values` is readings × cases."""
        if not (np.abs(values) > LEAST_READING).any():
            raise InputError("every reading is zero; check the receiver")
        solution, errors = self._linear_fit(values)
        shared = (solution[:-1].T / self._groups.sizes)[:, self._groups.labels]
        channel = UserChannel(self._for_every_slot(shared), solution[-1])
        readings = (self._patterns, values[:, values.shape[1] // 2])
        return SoundingResult(
            channel, errors.residual_db, errors.trust, _notes(errors), readings, len(values)
        )

    def by_power(self, powers: Floats) -> SoundingResult:
        if not self._moves.any():
            raise InputError("no shutter moved; check the servos and their supply")
        sounded = SoundingResult.from_table(self._patterns[:, self._moves], powers, is_sparse=True)
        channel = UserChannel(self._for_every_slot(sounded.channel.gains), sounded.channel.background)
        return replace(sounded, channel=channel, readings=(self._patterns, powers))

    @cached_property
    def _linear_fit(self) -> LinearFit:
        distinct = self._patterns[:, self._moves][:, self._groups.firsts]
        return LinearFit(np.column_stack([distinct, np.ones(len(distinct))]), self._is_check)

    @cached_property
    def _groups(self) -> EqualSets:
        """A group's slots add as fields, so a fit is judged against their sum."""
        return equal_sets(self._patterns[:, self._moves], axis=1)

    def _for_every_slot(self, moving_gains: Complexes) -> Complexes:
        gains = np.zeros((len(moving_gains), len(self._moves)), complex)
        gains[:, self._moves] = moving_gains
        return gains


def _notes(errors: HeldOutErrors) -> tuple[str, ...]:
    """A fit that failed gets its note once more readings have shown why."""
    if errors.held_out is None:
        return ("no reading was left to check the fit; raise sounding.readings",)
    if errors.trust is Trust.DOUBTFUL:
        cure = "check that the shutters move, and what else reaches the receiver"
        return (f"opening slots hardly changes the reading; {cure}",)
    if errors.trust is Trust.PASSED and errors.worst_likely_db > POOR_FIT_DB:
        cure = "raise sounding.readings, or average longer"
        return (f"the gains could be out by {errors.gains**0.5:.0%} of their size; {cure}",)
    return ()


def better_conjugate(sounded: SoundingResult, amplitudes: Complexes, sizes: Floats) -> SoundingResult:
    """Power cannot tell a channel from its conjugate, but part-open shutters that shift the phase can."""
    mirrored = replace(sounded, channel=sounded.channel.conjugated())

    def misfit(candidate: SoundingResult) -> float:
        return float(np.sum((np.abs(candidate.channel.fields(amplitudes)[:, 0]) - sizes) ** 2))

    return min(sounded, mirrored, key=misfit)
