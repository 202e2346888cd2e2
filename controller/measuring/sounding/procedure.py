"""Measures gains with few slots open, and the cable's loading with many (docs/measuring.md)."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from enum import Enum, auto
from functools import partial
from itertools import cycle, islice

import numpy as np

from controller.arrays import TINY, Bools, Complexes, Floats, Ints
from controller.channels import Channels
from controller.errors import listed
from controller.hardware.receivers.receiver import Receiver
from controller.measuring.replacement import Trust
from controller.measuring.sounding.budget import budget
from controller.measuring.sounding.held_out import decibels
from controller.measuring.sounding.live_fit import (
    ReadingSteps,
    Repeats,
    better_conjugate,
    fit_users,
    why_poor,
)
from controller.measuring.sounding.patterns import crowds, mixes
from controller.measuring.sounding.result import SoundingResult
from controller.measuring.sounding.slot_search import SlotSearch
from controller.planning.planner import levels_for
from controller.planning.problem import Problem
from controller.planning.shortfall import PREDICTION_SHORTFALL_DB, ShortfallDetector
from controller.supervision.rig_supervisor import RigSupervisor
from controller.supervision.settled_readings import Progress, measure_across_band

# How many actuators a pattern opens together.
_CHECK_SIZES = range(2, 3)
_MIX_SIZES = range(3, 6)
_SMALL_RIGS_MIX_SIZES = range(2, 6)
_SMALL_RIG = 8
"""With up to this many actuators there are few different mixes, so pairs are needed too."""
_LEAST_MEASURED = 0.75
"""A few jammed slots must not keep a rig from being sounded again."""
_LEAST_PHASE_SHIFT = 0.01
"""Shutters whose amplitudes have no larger imaginary part cannot tell a channel from its conjugate."""
_PART_OPEN = 0.4
"""The aperture whose phase shift is used to tell them apart."""


class Purpose(Enum):
    """What a sounding is for."""

    CALIBRATING = auto()
    """Weak slots get as much attention as strong ones, and no plan is tried."""
    PLANNING = auto()
    SHARING = auto()
    """Plans that are shared with users who are not being sounded, and so use slots that are weak here."""
    COMPARING = auto()
    """Patterns with any number of slots open."""


async def sound(
    rig: RigSupervisor,
    receivers: Mapping[int, Receiver],
    rng: np.random.Generator,
    progress: Progress = lambda done, total: None,
    purpose: Purpose = Purpose.PLANNING,
) -> dict[int, SoundingResult]:
    """The channel to each user's receiver, all under the same patterns."""
    return await _Sounder(rig, receivers, rng, progress, purpose).run()


class _Sounder:
    def __init__(
        self,
        rig: RigSupervisor,
        receivers: Mapping[int, Receiver],
        rng: np.random.Generator,
        progress: Progress,
        purpose: Purpose,
    ) -> None:
        for_planning = purpose is not Purpose.CALIBRATING
        self._rig, self._receivers, self._rng, self._progress = rig, receivers, rng, progress
        self._model, self._for_planning = rig.state.model, for_planning
        self._actuators = len(self._model.rows)
        self._power_only = [user for user, receiver in receivers.items() if not receiver.has_phase]
        self._readings_asked = rig.config.sounding.readings
        shifts_phase = np.abs(self._model.amplitudes.imag).max() > _LEAST_PHASE_SHIFT and self._actuators > 1
        conjugates = len(self._power_only) if for_planning and shifts_phase else 0
        with_phase = len(receivers) - len(self._power_only)
        planned = len(receivers) if for_planning else 0
        opens_many = rig.config.radio.is_fixed or purpose is Purpose.COMPARING
        is_grouped = bool(self._model.layout.sizes.max() > 1)
        self._wants_loading = for_planning and self._actuators > 1 and (opens_many or is_grouped)
        self._budget = budget(
            self._actuators,
            with_phase,
            len(self._power_only),
            conjugates,
            planned,
            self._readings_asked,
            learns_loading=self._wants_loading,
            is_grouped=is_grouped,
            needs_every_slot=opens_many or purpose is Purpose.SHARING,
        )
        self._planned = list(receivers)[: self._budget.planned]
        self._amplitudes: list[Complexes] = []
        """For each reading, per slot."""
        self._values: dict[int, list[Complexes]] = {user: [] for user in receivers}
        self._singles: dict[int, int] = {}
        """For each actuator that has been opened alone, the index of that reading."""

    async def run(self) -> dict[int, SoundingResult]:
        await self._read_on_off([np.zeros(self._actuators, bool)])
        await self._read_singles()
        fitted = [0, *self._singles.values()]  # Reading 0 has everything shut.
        fitted += await self._read_more()
        checks = await self._read_on_off(
            mixes(self._budget.checks, _CHECK_SIZES, self._strengths(), self._rng)
        )
        crowded = await self._read_on_off(self._crowds())
        found = await self._rig.clock.offload(partial(self._fit, fitted, checks, crowded))
        found = await self._with_causes(found)
        found = await self._with_conjugates_settled(found)
        if self._planned:
            found = await self._with_plans_measured(found)
        taken = len(self._amplitudes)
        self._progress(taken, taken)
        return {
            user: replace(self._with_limits_noted(user, each), taken=taken) for user, each in found.items()
        }

    @property
    def _spare_readings(self) -> int:
        return max(self._budget.total - len(self._amplitudes) - self._budget.to_finish, 0)

    # Reading.

    async def _read(self, levels: Ints) -> int:
        """Gives the reading's index."""
        rig, rows, index = self._rig, self._model.rows, len(self._amplitudes)
        self._progress(index, max(self._budget.total, index + 1))
        values = await measure_across_band(
            rig, list(self._receivers.values()), self._model.positions[rows, levels]
        )
        # The rig's model knows of any that has just stuck.
        self._amplitudes.append(rig.state.model.amplitudes[rows, levels][self._model.layout.actuator_of])
        for user, value in zip(self._receivers, values, strict=True):
            self._values[user].append(value)
        return index

    async def _read_on_off(self, patterns: Iterable[Bools]) -> list[int]:
        top = self._model.positions.shape[1] - 1
        return [await self._read(np.where(pattern, top, 0)) for pattern in patterns]

    async def _read_single(self, row: int) -> int:
        (index,) = await self._read_on_off([self._model.rows == row])
        self._singles.setdefault(row, index)
        return index

    async def _read_singles(self) -> None:
        if not self._budget.searches:
            for row in range(self._actuators):
                await self._read_single(row)
            return
        search = SlotSearch(self._actuators, len(self._receivers))
        for block in search.blocks():
            search.note_block(block, self._added_powers(*await self._read_on_off([block])))
        while self._spare_readings and len(self._singles) < self._actuators:
            row, pays = search.best_next()
            if not (pays or self._readings_asked):
                break
            search.note_single(row, self._added_powers(await self._read_single(row)))

    async def _read_more(self) -> list[int]:
        """Powers need mixes, which show phases. With phase, any more that were asked for go on repeats."""
        strengths = self._strengths()
        if self._power_only:
            of_those = strengths[[user in self._power_only for user in self._receivers]]
            # A single reading hides a slot that is in quadrature with the background. Its neighbours do not.
            smoothed = (2 * of_those + np.roll(of_those, 1, axis=1) + np.roll(of_those, -1, axis=1)) / 4
            weights = np.sqrt(smoothed) if self._for_planning else np.ones_like(smoothed)
            sizes = _SMALL_RIGS_MIX_SIZES if self._actuators <= _SMALL_RIG else _MIX_SIZES
            return await self._read_on_off(mixes(self._spare_readings, sizes, weights, self._rng))
        if not self._readings_asked:
            return []
        strongest_first = [-1, *np.argsort(-strengths.max(0), kind="stable").tolist()]  # -1 opens none.
        return await self._read_on_off(
            [self._model.rows == row for row in islice(cycle(strongest_first), self._spare_readings)]
        )

    def _crowds(self) -> list[Bools]:
        """Only actuators whose gains are known are opened."""
        is_known = np.isin(self._model.rows, list(self._singles))
        return [is_known & each for each in crowds(self._budget.loading, self._actuators, self._rng)]

    def _added_powers(self, index: int) -> Floats:
        """For each user, how much that reading differs from the one with everything shut."""
        powers = []
        for user, values in self._values.items():
            pair = np.array([values[0], values[index]])
            shut, opened = np.sqrt(np.maximum(pair.real, 0)) if user in self._power_only else pair
            powers.append(np.mean(np.abs(opened - shut) ** 2))
        return np.array(powers)

    def _strengths(self) -> Floats:
        """Users × actuators. It is negative for one that has not been opened alone."""
        strengths = np.full((len(self._receivers), self._actuators), -1.0)
        for row, index in self._singles.items():
            strengths[:, row] = np.sqrt(self._added_powers(index))
        return strengths

    # Fitting, and checking the fit.

    def _fit(self, fitted: list[int], checks: list[int], crowded: list[int]) -> dict[int, SoundingResult]:
        readings = {user: np.array(values) for user, values in self._values.items()}
        steps = ReadingSteps(np.array(self._amplitudes), fitted, checks, crowded)
        return fit_users(steps, readings, self._power_only, self._model.layout.actuator_of)

    async def _with_causes(self, found: dict[int, SoundingResult]) -> dict[int, SoundingResult]:
        """Where a fit is poor, two more readings of that user's strongest slot show why."""
        for (user, each), strengths in zip(list(found.items()), self._strengths(), strict=True):
            if user not in self._power_only and each.trust is Trust.FAILED and each.residual_db is not None:
                row = int(strengths.argmax())
                indexes = [self._singles[row], await self._read_single(row), await self._read_single(row)]
                repeats = Repeats(*(self._values[user][index] for index in indexes))
                found[user] = each.noting(why_poor(each.residual_db, repeats))
        return found

    async def _with_conjugates_settled(self, found: dict[int, SoundingResult]) -> dict[int, SoundingResult]:
        """For each user, the two actuators that are most in quadrature show it best, with one part open."""
        sizes = self._model.layout.sizes
        first_slots = sizes.cumsum() - sizes
        indexes = []
        for user in self._power_only[: self._budget.conjugates]:
            gains = np.add.reduceat(found[user].channel.gains[0], first_slots)
            quadrature = np.abs(np.outer(gains, gains.conj()).imag)
            fully_open, part_open = np.unravel_index(quadrature.argmax(), quadrature.shape)
            apertures = np.zeros(self._actuators)
            apertures[fully_open] = 1
            apertures[part_open] = _PART_OPEN
            indexes.append(await self._read(self._model.nearest_levels(apertures)))
        if not indexes:
            return found
        for user in self._power_only:
            if (loading := found[user].channel.loading) and not loading.is_negligible:
                continue  # That has settled it.
            powers = np.array(self._values[user])[indexes, 0].real
            found[user] = better_conjugate(found[user], np.array(self._amplitudes)[indexes], powers)
        return found

    async def _with_plans_measured(self, found: dict[int, SoundingResult]) -> dict[int, SoundingResult]:
        config, model = self._rig.config, self._rig.state.model
        known = Channels.stack({user: found[user].channel for user in self._planned})
        schedule = config.schedule.model_copy(update={"mode": "dynamic"})
        problem = Problem.of(known, model, schedule, config.radio)
        vectors = await self._rig.clock.offload(partial(levels_for, problem, "dynamic"))
        for user, levels in zip(self._planned, vectors, strict=True):
            index = await self._read(levels)
            each = found[user]
            value = self._values[user][index]
            measured = np.mean(value.real if user in self._power_only else np.abs(value) ** 2)
            predicted = np.mean(np.abs(each.channel.fields(self._amplitudes[index])) ** 2)
            excess_db = decibels(max(measured, 0) / (predicted + TINY))
            found[user] = replace(each, planned_vector_db=excess_db)
            # Without a calibration, the warning that there is none says it all.
            if (
                ShortfallDetector(PREDICTION_SHORTFALL_DB).has_fallen(-excess_db)
                and model.has_known_curves
                and each.trust is Trust.PASSED
            ):
                cure = "or lower schedule.most_open in case open slots load the cable"
                if each.channel.loading:
                    cure = "and keep people and cables still"
                found[user] = found[user].noting(
                    f"its planned vector measured {-excess_db:.1f} dB below the prediction; "
                    f"calibrate again, {cure}"
                )
        return found

    def _with_limits_noted(self, user: int, sounded: SoundingResult) -> SoundingResult:
        was_tried = np.isin(self._model.layout.actuator_of, list(self._singles))
        unmoved = was_tried & (np.ptp(sounded.readings[0], axis=0) == 0)
        if unmoved.any():
            trust = (
                Trust.DOUBTFUL if unmoved.sum() > (1 - _LEAST_MEASURED) * was_tried.sum() else Trust.PASSED
            )
            slots = listed("slot", np.flatnonzero(unmoved) + 1)
            sounded = sounded.noting(
                f"{slots} did not move, and went unmeasured; sound again after a repair", trust
            )
        if self._wants_loading and not sounded.channel.loading and sounded.trust is not Trust.FAILED:
            sounded = sounded.noting("no reading was left for the cable's loading; raise sounding.readings")
        radio = self._rig.config.radio
        if self._for_planning and radio.cases > 1 and len(sounded.channel.gains) == 1:
            sounded = sounded.noting(
                f"its receiver cannot resolve the band of {radio.bandwidth_hz / 1e6:g} MHz, "
                "so the plan is for the carrier alone, and overstates the rate; use a network analyser"
            )
        return sounded
