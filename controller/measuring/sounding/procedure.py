"""Measures gains with few slots open, and the cable's loading with many (docs/measuring.md)."""

import math
from collections.abc import Iterable
from dataclasses import replace
from enum import Enum, auto
from functools import partial
from itertools import cycle, islice

import numpy as np

from controller.arrays import Bools, Floats, rms
from controller.channels import Channels
from controller.errors import listed
from controller.measuring.checking.causes import Cause, ReceiverError, in_words
from controller.measuring.checking.checked_receivers import CheckedReceivers
from controller.measuring.checking.proportion import FEWEST_TO_SHOW_PROPORTION, LOUD_PATTERNS, loud_patterns
from controller.measuring.checking.reading_log import ReadingLog, RetakeEvidence
from controller.measuring.checking.report import ReceiverReport
from controller.measuring.replacement import Trust
from controller.measuring.sounding.budget import MOST_TRIED, SoundingNeeds, budget
from controller.measuring.sounding.doubts import (
    Residuals,
    borne_out_if_loud_agrees,
    causes_of_compression,
    is_suspect,
    sign_of_compression,
    with_cause,
)
from controller.measuring.sounding.live_fit import ReadingSteps, better_conjugate, fit_users
from controller.measuring.sounding.patterns import crowds, mixes
from controller.measuring.sounding.result import SoundingResult
from controller.measuring.sounding.slot_search import SlotSearch
from controller.planning.planner import levels_for
from controller.planning.problem import Problem
from controller.planning.shortfall import PREDICTION_SHORTFALL_DB, ShortfallDetector
from controller.supervision.settled_readings import Progress, no_progress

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
_MIXES_FOR_A_NULL = 30
_PART_OPEN_SHARES, _DEEP_DIP = (0.3, 0.5, 0.7), 0.8
_STRIDE = 5
"""Neighbours are read this many passes apart, so that one disturbance cannot spoil all of a user's best."""

Results = dict[int, SoundingResult]


class Purpose(Enum):
    """What a sounding is for."""

    CALIBRATING = auto()
    """Weak slots get as much attention as strong ones, and no plan is tried."""
    PLANNING = auto()
    SHARING = auto()
    """Plans that are shared with users who are not being sounded, and so use slots that are weak here."""
    COMPARING = auto()
    """Patterns with any number of slots open."""
    REFINDING = auto()
    """A user who has moved, while the others are off the air. The receivers are taken as they are."""


async def sound(
    checked: CheckedReceivers,
    rng: np.random.Generator,
    progress: Progress = no_progress,
    purpose: Purpose = Purpose.PLANNING,
) -> Results:
    """The channel to each user's receiver, all under the same patterns. It also checks the receivers."""
    while not (found := await _Sounder(checked, rng, progress, purpose).run()):
        pass  # It begins again once at most.
    return found


class _Sounder:
    def __init__(
        self, checked: CheckedReceivers, rng: np.random.Generator, progress: Progress, purpose: Purpose
    ) -> None:
        self._checked, self._rig, self._rng, self._progress = checked, checked.rig, rng, progress
        self._users, self._model = list(checked.receivers), checked.rig.state.model
        self._for_planning = purpose is not Purpose.CALIBRATING
        self._actuators = len(self._model.rows)
        self._power_only = [user for user, receiver in checked.receivers.items() if not receiver.has_phase]
        self._readings_asked = self._rig.config.sounding.readings if self._for_planning else None
        self._needs = self._needs_for(purpose)
        self._budget = budget(self._actuators, self._needs, self._readings_asked)
        self._began_at = checked.taken
        self._log = ReadingLog(checked, self._budget.checks_receivers, self._tell_progress)
        self._singles: dict[int, int] = {}
        """For each actuator that has been opened alone, the index of that reading."""
        self._loud: dict[int, list[int]] = {user: [] for user in self._users}

    def _needs_for(self, purpose: Purpose) -> SoundingNeeds:
        shifts_phase = np.abs(self._model.amplitudes.imag).max() > _LEAST_PHASE_SHIFT and self._actuators > 1
        is_fixed = self._for_planning and self._rig.config.radio.is_fixed
        opens_many, is_grouped = (
            is_fixed or purpose is Purpose.COMPARING,
            bool(self._model.layout.sizes.max() > 1),
        )
        return SoundingNeeds(
            with_phase=len(self._users) - len(self._power_only),
            by_power=len(self._power_only),
            conjugates=len(self._power_only) if self._for_planning and shifts_phase else 0,
            planned=len(self._users) if self._for_planning else 0,
            loading=self._actuators > 1 and (opens_many or is_grouped),
            is_grouped=is_grouped,
            every_slot=opens_many or purpose is Purpose.SHARING,
            checks_receivers=purpose is not Purpose.REFINDING,
        )

    async def run(self) -> Results | None:
        """Gives None if it must begin again, since the receivers have just been examined."""
        if not await self._log.begin() and not self._checked.examinations:
            await self._checked.examine()
            return None
        await self._read_singles()
        sparse = [0, *self._singles.values(), *await self._read_more()]
        checks = await self._read_on_off(
            mixes(self._budget.checks, _CHECK_SIZES, self._strengths(), self._rng)
        )
        crowded = await self._read_on_off(self._crowds())
        await self._log.close_stretch()
        steps = ReadingSteps(np.array(self._log.amplitudes), sparse, checks, crowded)
        found = await self._fit(steps)
        if self._budget.checks_receivers:
            borne_out = await self._borne_out(found, steps)
            if borne_out is None:
                return None
            found = borne_out
        found = await self._with_conjugates_settled(found)
        found = await self._with_plans_measured(found)
        taken = self._checked.taken
        self._progress(taken, taken)
        return {
            user: replace(self._with_limits_noted(user, each), taken=taken) for user, each in found.items()
        }

    @property
    def _spare_readings(self) -> int:
        return max(self._budget.total - self._log.count - self._budget.to_finish, 0)

    # Reading.

    def _tell_progress(self) -> None:
        taken = self._checked.taken
        self._progress(taken, max(self._began_at + self._budget.total, taken + 1))

    async def _read_on_off(self, patterns: Iterable[Bools]) -> list[int]:
        return [await self._log.read(self._checked.levels_of(pattern)) for pattern in patterns]

    async def _read_while_spare(self, patterns: Iterable[Bools]) -> list[int]:
        """Returns to the reference come out of a number that has been asked for."""
        indexes = []
        for pattern in patterns:
            if self._readings_asked and not self._spare_readings:
                break
            indexes += await self._read_on_off([pattern])
        return indexes

    async def _read_single(self, row: int) -> int:
        (self._singles[row],) = await self._read_on_off([self._model.rows == row])
        return self._singles[row]

    async def _read_singles(self) -> None:
        if not self._budget.searches:
            for row in sorted(range(self._actuators), key=lambda row: row % _STRIDE):
                await self._read_single(row)
            return
        search = SlotSearch(self._actuators, len(self._users))
        for block in search.blocks():
            (index,) = await self._read_on_off([block])
            search.note_block(block, self._added_powers()[:, index])
        while self._spare_readings and len(self._singles) < self._actuators:
            row, pays = search.best_next()
            if not (pays or self._readings_asked):
                break
            index = await self._read_single(row)
            search.note_single(row, self._added_powers()[:, index])

    async def _read_more(self) -> list[int]:
        """Powers need mixes, which show phases. With phase, any more that were asked for go on repeats."""
        strengths = self._strengths()
        if self._power_only:
            of_those = strengths[[user in self._power_only for user in self._users]]
            # A single reading hides a slot that is in quadrature with the background. Its neighbours do not.
            smoothed = (2 * of_those + np.roll(of_those, 1, axis=1) + np.roll(of_those, -1, axis=1)) / 4
            weights = np.sqrt(smoothed) if self._for_planning else np.ones_like(smoothed)
            sizes = _SMALL_RIGS_MIX_SIZES if self._actuators <= _SMALL_RIG else _MIX_SIZES
            return await self._read_while_spare(mixes(self._spare_readings, sizes, weights, self._rng))
        if not self._readings_asked:
            return []
        strongest_first = [-1, *np.argsort(-strengths.max(0), kind="stable").tolist()]  # -1 opens none.
        return await self._read_while_spare(
            [self._model.rows == row for row in islice(cycle(strongest_first), self._spare_readings)]
        )

    def _crowds(self) -> list[Bools]:
        """Only actuators whose gains are known are opened."""
        is_known = np.isin(self._model.rows, list(self._singles))
        return [is_known & each for each in crowds(self._budget.loading, self._actuators, self._rng)]

    def _added_powers(self) -> Floats:
        """Users × patterns: how much each reading differs from the one with everything shut."""
        readings = (self._log.values(user) for user in self._users)
        return np.array([np.mean(np.abs(each - each[0]) ** 2, axis=1) for each in readings])

    def _strengths(self) -> Floats:
        """Users × actuators. It is negative for one that has not been opened alone."""
        strengths = np.full((len(self._users), self._actuators), -1.0)
        strengths[:, list(self._singles)] = np.sqrt(self._added_powers()[:, list(self._singles.values())])
        return strengths

    # Fitting, and checking the fit.

    async def _fit(self, steps: ReadingSteps) -> Results:
        readings = {user: self._log.values(user) for user in self._users}
        return await self._rig.clock.offload(
            partial(fit_users, steps, readings, self._power_only, self._model.layout.actuator_of)
        )

    def _residuals(self, user: int, sounded: SoundingResult) -> Residuals:
        amplitudes, has_phase = np.array(self._log.amplitudes), user not in self._power_only
        return Residuals.of(sounded.channel, amplitudes, self._log.values(user), has_phase)

    async def _borne_out(self, found: Results, steps: ReadingSteps) -> Results | None:
        """At any sign of trouble, the receivers are examined and everything is read again."""
        fitted = [*steps.sparse, *steps.checks, *steps.crowded]
        found = await self._with_loud_read(found, 1)
        evidence: dict[int, RetakeEvidence] = {}
        suspects = [
            user
            for user, each in found.items()
            if is_suspect(each, self._residuals(user, each), fitted, self._loud[user])
        ]
        is_unsettled = not self._readings_asked and any(each.notes for each in found.values())
        if suspects or is_unsettled or self._log.was_disturbed:
            if await self._checked.examine():
                return None
            evidence = await self._log.retake()
            found = await self._fit(steps)
            found = await self._with_loud_read(found, LOUD_PATTERNS)
        for user, each in found.items():
            residuals, loud = self._residuals(user, each), self._loud[user]
            if user in evidence:
                sign = sign_of_compression(each, residuals, fitted, loud, evidence[user])
                if sign and (residuals.has_phase or self._actuators >= FEWEST_TO_SHOW_PROPORTION):
                    each = await self._refused_unless_leaky(user, each, sign)
                each = with_cause(each, residuals, loud, evidence[user])
            disturbed = evidence[user].disturbed if evidence else 0
            found[user] = replace(each, report=self._report(user, residuals.misses_db[loud], disturbed))
        return found

    async def _with_loud_read(self, found: Results, count: int) -> Results:
        for user in self._users[:MOST_TRIED]:
            work = partial(loud_patterns, found[user].channel, self._model.layout.actuator_of)
            self._loud[user] = await self._read_on_off((await self._rig.clock.offload(work))[:count])
            if not self._readings_asked:
                found[user] = borne_out_if_loud_agrees(
                    found[user], self._residuals(user, found[user]), self._loud[user]
                )
        return found

    async def _refused_unless_leaky(self, user: int, sounded: SoundingResult, sign: str) -> SoundingResult:
        # Some mixes of the strongest slots cancel, and show what the receiver makes of a faint signal.
        strengths = self._strengths()[[self._users.index(user)]]
        await self._read_on_off(mixes(_MIXES_FOR_A_NULL, _SMALL_RIGS_MIX_SIZES, strengths**3, self._rng))
        causes = causes_of_compression(self._residuals(user, sounded))
        if Cause.NO_RESPONSE in causes and await self._only_part_open_shows(user):
            return sounded.noting(f"{sign}: {in_words([Cause.LEAKY, *causes[:-1]])}", Trust.DOUBTFUL)
        if sounded.channel.loading:  # Its loud patterns open many slots, and lean on that model.
            causes.append(Cause.CABLE)
        raise ReceiverError.of(user, sign, causes)

    async def _only_part_open_shows(self, user: int) -> bool:
        """Blades that float above their slots change little from end to end, but dip in between."""
        all_open = self._checked.levels_of(np.ones(self._actuators, bool))
        shut, opened, *between = [
            rms((await self._checked.read(np.rint(share * all_open).astype(int)))[user])
            for share in (0, 1, *_PART_OPEN_SHARES)
        ]
        return bool(min(between) < _DEEP_DIP * min(shut, opened))

    def _report(self, user: int, loud_misses_db: Floats, disturbed: int) -> ReceiverReport:
        drift, examination = self._log.drift(user), self._checked.examinations.get(user)
        return ReceiverReport(
            has_steady_phase=user not in self._power_only,
            discarded_readings=examination.stale_readings if examination else 0,
            drift_db=20 / math.log(10) * drift.real,
            drift_deg=math.degrees(drift.imag),
            disturbed_readings=disturbed,
            loud_pattern_db=float(loud_misses_db.mean()) if len(loud_misses_db) else None,
        )

    async def _with_conjugates_settled(self, found: Results) -> Results:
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
            indexes.append(await self._log.read(self._model.nearest_levels(apertures)))
        if not indexes:
            return found
        for user in self._power_only:
            if (loading := found[user].channel.loading) and not loading.is_negligible:
                continue  # That has settled it.
            sizes_read = self._log.values(user)[indexes, 0].real
            found[user] = better_conjugate(found[user], np.array(self._log.amplitudes)[indexes], sizes_read)
        return found

    async def _with_plans_measured(self, found: Results) -> Results:
        config, model = self._rig.config, self._rig.state.model
        if not (planned := self._users[: self._budget.planned]):
            return found
        known = Channels.stack({user: found[user].channel for user in planned})
        schedule = config.schedule.model_copy(update={"mode": "dynamic"})
        problem = Problem.of(known, model, schedule, config.radio)
        vectors = await self._rig.clock.offload(partial(levels_for, problem, "dynamic"))
        for user, levels in zip(planned, vectors, strict=True):
            index, each = await self._log.read(levels), found[user]
            excess_db = float(self._residuals(user, each).misses_db[index])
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
        for note in self._checked.notes[user]:
            sounded = sounded.noting(note)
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
        if self._needs.loading and not sounded.channel.loading and sounded.trust is not Trust.FAILED:
            sounded = sounded.noting("no reading was left for the cable's loading; raise sounding.readings")
        radio = self._rig.config.radio
        if self._for_planning and radio.cases > 1 and len(sounded.channel.gains) == 1:
            sounded = sounded.noting(
                f"its receiver cannot resolve the band of {radio.bandwidth_hz / 1e6:g} MHz, "
                "so the plan is for the carrier alone, and overstates the rate; use a network analyser"
            )
        return sounded
