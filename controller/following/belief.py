"""Everything that is known of one user, and the cases that it comes to."""

import math
from typing import NamedTuple

import numpy as np

from controller.arrays import TINY, Complexes, Floats
from controller.channels import UserChannel
from controller.following.geometry import Geometry, apart_m
from controller.following.pace import Pace
from controller.following.staleness import Staleness, phase_errors
from controller.following.stepping import Landmark
from controller.following.surroundings import best_of, find_seat, rules_out
from controller.following.track import Track
from controller.following.whereabouts import Whereabouts

_CASES = 192
"""For a user in doubt. With under four for each open slot, a plan would fit its cases, and not the user."""
GUESSES = 32
"""At the user's place, where only a mean over them is wanted."""
_NEARBY_M = 1.0
"""Within about this distance of a sounding, its strengths still say something that the geometry does not."""
_SPREAD_PER_RADIAN = 0.33
"""A stray of 1 rad rms along each axis turns a ray by 0.6 rad rms, and a spread of 1 is 1.8 rad rms."""
_SINGLE_SLOT_STEADINESS = 0.9
"""One slot's power is within about 2 dB of its local mean. That of many together fades as Rayleigh's does."""
_WORST_SURPRISE = 8.0
"""In nats. One freak reading must not wipe out every good guess."""
_LEAST_SPREAD, _FORGOTTEN_M = 0.15, 8.0
"""Phases that are carried over to another place are this unsure at once, and worthless at this distance."""
_LEFT_BEHIND_M = 2.0
"""From further than this, nobody comes back to the same phases."""
_TAG_SILENCE_S = 3.0
_DEVIATIONS = 2.5
"""Slots of unknown phase may take this many times their rms sum off a reading, with nobody having moved."""
_GOLDEN_SECTION = 0.618
_LEFT_OUT = 0.5
"""An unmeasured slot is planned with only if it is expected to have this share of the best one's power."""


class Reading(NamedTuple):
    time: float
    amplitudes: Complexes
    """Of each actuator."""
    power: float
    """The gain from the feed."""
    is_at_carrier: bool
    """Or else it is the mean over the band."""


class Belief:
    """Gains are by actuator. One of 0 is not known."""

    def __init__(
        self, time: float, channel: UserChannel | None, geometry: Geometry, rng: np.random.Generator
    ) -> None:
        """With no channel, give a position before anything else is asked."""
        self.pace, self.staleness = Pace(time), Staleness(time, spread=0 if channel else 1)
        self.knowledge = 0
        """It goes up whenever the known phases are replaced, or lost."""
        self.geometry, self._track = geometry, Track()
        self._as_given = channel
        self._gains, self._background = np.zeros((1, len(geometry.sizes)), complex), np.zeros(1, complex)
        if channel:
            self._gains, self._background = geometry.by_actuator(channel.gains), channel.background
        self._seat, self.surroundings = find_seat(geometry, self.measured_strengths)
        """The seat is where the known gains hold."""
        self.landmark = Landmark(self._gains, self._seat) if self._gains.any() else None
        self._whereabouts = Whereabouts(time, self._seat, geometry.floor_m, rng)
        self._reported_at = -np.inf
        self._ray_error_m = np.inf
        """That of the position from which the gains were last worked out."""

    @property
    def is_moving(self) -> bool:
        return not self.staleness.is_fresh and self._whereabouts.is_moving

    @property
    def measured_strengths(self) -> Floats:
        return np.mean(np.abs(self._gains) ** 2, axis=0)

    def reported_place(self, time: float) -> Floats | None:
        """Where the user is taken to be, once a position has been given."""
        return self._whereabouts.middle(time) if self._reported_at > -np.inf else None

    def strengths(self, time: float, count: int) -> Floats:
        """For that many guesses at the user's place, each actuator's power gain."""
        places, measured = self._whereabouts.at(time, count), self.measured_strengths
        modelled = self.surroundings.strengths(self.geometry, places)
        nearness = np.exp(-((apart_m(places, self._seat)[:, None] / _NEARBY_M) ** 2))
        trust = 1.0 if self.staleness.is_fresh else nearness * (1 - self.surroundings.fading) / 2
        return np.where(measured > 0, modelled + trust * (measured - modelled), modelled)

    def channel(self, time: float, most_cases: int) -> UserChannel:
        """What to plan for, if the user's next dwell is at `time`."""
        if self.staleness.is_fresh and self._as_given:
            return self._as_given
        frequencies, measured = len(self._gains), self.measured_strengths
        if self.staleness.is_fresh:
            unknown = self.strengths(time, GUESSES).mean(0) * (measured == 0)
            if unknown.max() < _LEFT_OUT * measured.max():
                return UserChannel(self.geometry.by_slot(self._gains), self._background)

        band = max(frequencies, len(self.geometry.frequencies_hz))
        count = min(math.ceil(_CASES / band) * band, most_cases)
        picks = np.arange(count) * frequencies // count
        # Each spread is dealt out over the whole band.
        spreads = self.staleness.spreads(count)[np.argsort(np.arange(count) * _GOLDEN_SECTION % 1)][:, None]
        errors = phase_errors(count, len(measured) + 1)
        strayed = np.column_stack([self._gains, self._background])[picks] * np.exp(1j * spreads * errors)
        guessed = self._wherever(time, count)
        gains = np.where((spreads < 1) & (measured > 0), strayed[:, :-1], guessed)
        return UserChannel(self.geometry.by_slot(gains), strayed[:, -1])

    def _wherever(self, time: float, count: int) -> Complexes:
        """Cases × actuators, for a user who has left the known phases behind.

        Slots that lie in much the same direction from the user turn together, so near the last sounding they
        still add up as they did there.
        """
        actuators, fading = len(self.geometry.sizes), self.surroundings.fading
        errors = phase_errors(count, actuators + 1)
        rays = np.sqrt(1 - fading) + np.sqrt(fading) * np.exp(1j * phase_errors(count, actuators, seed=1))
        sizes = np.sqrt(self.strengths(time, count)) * rays
        if not self.landmark:
            return sizes * np.exp(1j * errors[:, :-1])
        places = self._whereabouts.at(time, count)
        forgotten = np.minimum(apart_m(places, self.landmark.place) / _FORGOTTEN_M, 1)[:, None]
        known = self.landmark.gains[np.arange(count) * len(self.landmark.gains) // count]
        spreads = np.where(known == 0, 1, np.minimum(_LEAST_SPREAD + forgotten, 1))
        phases = np.angle(known) + self.geometry.turns(self.landmark.place, places) + spreads * errors[:, :-1]
        # The geometry knows nothing of echoes, but the sounding was one sample of how they add up.
        as_sounded = fading * (1 - forgotten) ** 2
        return np.sqrt(1 - as_sounded) * sizes * np.exp(1j * phases) + np.sqrt(as_sounded) * known * np.exp(
            1j * errors[:, -1:]
        )

    # Positions.

    def note_position(self, time: float, place: Floats, error_m: float) -> None:
        is_first = self._reported_at == -np.inf
        has_moved = self._track.add(time, place, error_m)
        if is_first and self._as_given:  # They may have left since the sounding.
            has_moved = rules_out(self.geometry, self.measured_strengths, place, error_m)
            if not has_moved and self._gains.any():
                self._seat, self.surroundings = best_of(self.geometry, self.measured_strengths, place[None])
        if has_moved:
            self._forget_phases(time)
        estimate, self._reported_at = self._track.estimate, time
        self._whereabouts.start_from(time, estimate)
        if not self._track.is_at_rest:
            self.pace.note_speed(float(np.linalg.norm(estimate.velocity)))
        elif self.staleness.is_fresh:
            self._seat = estimate.place
        elif error_m < self._ray_error_m / 2:
            self._work_out_phases(time, estimate.place, error_m)

    def note_any_silence(self, time: float) -> bool:
        """A walker whose tag has fallen silent is taken to be about where it last spoke. Gives True once."""
        if self._track.is_at_rest or self._has_fresh_position(time):
            return False
        self._track.stop()
        self._whereabouts.start_from(time, self._track.estimate)
        return True

    def _work_out_phases(self, time: float, place: Floats, error_m: float) -> None:
        staleness = Staleness(time, _SPREAD_PER_RADIAN * self.geometry.wavenumber * error_m)
        if not staleness.is_lost:
            gains = np.sqrt(self.surroundings.scale) * self.geometry.gains(place)
            self.adopt(time, gains, np.zeros(len(gains), complex))
            self.staleness, self._seat, self._ray_error_m = staleness, place, error_m

    def _forget_phases(self, time: float) -> None:
        if self.staleness.is_fresh:
            self.pace.note_lost(time)
        self._gains, self._as_given = np.zeros_like(self._gains), None
        self.staleness, self._ray_error_m = Staleness(time, spread=1), np.inf
        self.knowledge += 1

    # Readings.

    def shortfall_db(self, reading: Reading) -> float:
        """How far a reading is below the least that the known phases allow."""
        known = np.sqrt(np.mean(np.abs(self._parts(reading).sum(1)) ** 2))
        unknown = self.measured_strengths == 0
        doubt = 0.0
        if unknown.any():
            doubt = np.sqrt(
                self.strengths(reading.time, GUESSES).mean(0) @ (np.abs(reading.amplitudes) ** 2 * unknown)
            )
        return float(
            10 * np.log10((max(known - _DEVIATIONS * doubt, 0) ** 2 + 1e-30) / (reading.power + 1e-30))
        )

    def evenness(self, reading: Reading) -> float:
        """0 if one actuator gives the user all of their power, and nearly 1 if many give equal parts."""
        powers = self.strengths(reading.time, GUESSES).mean(0) * np.abs(reading.amplitudes) ** 2
        return 1 - float(np.sum((powers / (powers.sum() + TINY)) ** 2))

    def note_fall(self, time: float, was_gradual: bool) -> None:
        self.staleness.note_fall(time)
        self.pace.note_lost(time, was_gradual)
        self.knowledge += 1
        self._ray_error_m = 0.0  # Until they move again, the same position would give the same wrong phases.
        if not self._has_fresh_position(time):
            self._whereabouts.advance(time, self.pace)
            self._whereabouts.scatter(self.pace)

    def note_reading(self, reading: Reading, error_db: float) -> None:
        """Of a user whose phases are in doubt."""
        if self._gains.any():
            self.staleness.weigh(reading.time, self._parts(reading), reading.power, error_db)
        if self.staleness.is_lost:
            self.locate_by([reading])
            distance_m = np.median(apart_m(self._whereabouts.at(reading.time), self._seat))
            if self._gains.any() and distance_m > _LEFT_BEHIND_M:
                self._forget_phases(reading.time)

    def locate_by(self, readings: list[Reading]) -> None:
        """Favour the places whose local mean powers explain these readings."""
        time = readings[-1].time
        if self._has_fresh_position(time):
            return
        self._whereabouts.advance(time, self.pace)
        steady_share = _SINGLE_SLOT_STEADINESS * (1 - self.surroundings.fading) ** 2
        steadiness = [1 / (1 - steady_share * (1 - self.evenness(each))) for each in readings]
        log_weights = self._whereabouts.widen()
        strengths = self.surroundings.strengths(self.geometry, self._whereabouts.places)
        background = np.mean(np.abs(self._background) ** 2)
        for reading, shape in zip(readings, steadiness, strict=True):
            expected = strengths @ np.abs(reading.amplitudes) ** 2 + background
            ratios = (reading.power + 1e-30) / (expected + 1e-30)
            surprises = shape * (ratios - 1 - np.log(ratios))  # By a gamma distribution.
            log_weights -= _WORST_SURPRISE * np.log1p(surprises / _WORST_SURPRISE)
        self._whereabouts.thin(log_weights)

    def adopt(self, time: float, gains: Complexes, background: Complexes) -> None:
        """Take fresh phases, in place of all that were known."""
        if not self.staleness.is_fresh:
            self.pace.note_found(time)
        self._gains, self._background, self._as_given = gains, background, None
        self.staleness, self._seat = Staleness(time), self._whereabouts.middle(time)
        self.knowledge += 1

    def make_landmark(self) -> None:
        """Of the gains as they are now known."""
        credit = self.landmark.credit if self.landmark else Landmark.credit
        self.landmark = Landmark(self._gains, self._seat, credit)

    def _has_fresh_position(self, time: float) -> bool:
        """While a tag reports, it knows better than any reading where the user is."""
        return time - self._reported_at < _TAG_SILENCE_S

    def _parts(self, reading: Reading) -> Complexes:
        """Frequencies × sources: what each actuator, and the background, would add at the known phases."""
        parts = np.column_stack([self._gains * reading.amplitudes, self._background])
        return parts[[len(parts) // 2]] if reading.is_at_carrier else parts
