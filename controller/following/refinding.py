"""Finds a user's phases again from a few readings, and judges whether that would repay its airtime.

The first reading is of a base pattern. Each later one adds one actuator to it, and the difference is that
actuator's gain. With phase, the base has everything shut. By power alone, it has the strongest actuator open,
and a reading shows the part of a gain that is in phase with that one, which is the part that matters.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from controller.arrays import Complexes, Floats, Ints
from controller.following.belief import GUESSES, Belief, Reading
from controller.following.stepping import FEWEST_READINGS, Landmark

_MOST_READINGS = 32
_USEFUL_SHARE = 0.3
"""Shutters cannot turn a phase, so a further slot adds only about this share of its power."""
_PHASES_LAST_RADIANS = 2.0
"""A third of a wavelength of travel."""
_PLACE_LASTS_M = 4.0
"""About the length of cable that serves one place well."""
_PLACE_DOUBT, _DOUBT_PER_FADING = 0.5, 2.0
"""In nats. A few readings place a walker only roughly, so they pay only for one who is quite lost."""
_SURE_ENOUGH = 0.5
_CREDITS = (0.05, 0.95)
"""No run of successes or failures makes a step certain, or rules it out."""
_READINGS_FOR_A_LANDMARK = 12
_FAINT_BASE = 0.2
"""A base that reads under this share of what was expected is too weak to set other slots against."""


class SearchCosts(NamedTuple):
    """What a search costs, and what it is set against."""

    dwell_s: float
    frame_s: float
    reading_s: float
    """With the move before it."""
    overhead_s: float
    """For the longer moves into a dwell's readings and out of them."""
    snr: float
    """At a power gain of 1."""
    capacity_now: float
    """In nats, as last measured."""

    @property
    def readings_per_dwell(self) -> int:
        return max(int((self.dwell_s - self.overhead_s) / self.reading_s), 0)


class SearchReading(NamedTuple):
    """One reading of a search."""

    row: int | None
    """The actuator that it adds to the base. None for the base itself."""
    reading: Reading
    values: Complexes


class Refinding:
    """One search, which may be spread over several dwells. It lasts until the user is lost again."""

    def __init__(self, belief: Belief, has_phase: bool) -> None:
        self._belief, self._has_phase = belief, has_phase
        self._knowledge = belief.knowledge
        self._base: SearchReading | None = None
        self._gains: dict[int, Complexes] = {}
        self._guessed: dict[int, Complexes] = {}
        """Gains that have not been read, and that follow from the others well enough."""
        self._landmark = belief.landmark if has_phase else None
        self._may_be_a_step = self._landmark is not None
        self._is_borne_out = False
        self._lost = 0.0
        self.base_row: int | None = None
        """The actuator that is open in every pattern."""

    @property
    def is_current(self) -> bool:
        return self._knowledge == self._belief.knowledge

    @property
    def _known_rows(self) -> list[int]:
        return list(self._guessed | self._gains)

    def worth_reading(self, time: float, free: np.ndarray, costs: SearchCosts) -> list[int | None]:
        """The readings that are expected to repay their airtime, in order. `free` actuators can move."""
        if not costs.readings_per_dwell:
            return []
        strengths = costs.snr * self._belief.strengths(time, GUESSES) * free
        telling = self._rows_that_would_show_a_step(free)
        others = [row for row in self._in_order_of_promise(strengths) if row not in telling]
        rows = np.array([*telling, *others], int)
        if not len(rows):
            return []
        profits = self._profits(strengths, rows, len(telling), costs)
        if profits.max() <= 0:
            return []
        chosen: list[int | None] = rows[: profits.argmax() + 1].tolist()
        if self._base:
            return chosen
        if not self._has_phase:
            self.base_row = chosen.pop(0)
        return [None, *chosen]

    def _rows_that_would_show_a_step(self, free: np.ndarray) -> list[int]:
        if not (self._landmark and self._may_be_a_step and self._belief.pace.is_at_rest):
            return []
        return [row for row in self._landmark.telling_rows() if free[row] and row not in self._known_rows]

    def _profits(self, strengths: Floats, rows: Ints, telling: int, costs: SearchCosts) -> Floats:
        """For stopping after each of `rows`: what that would earn, less the airtime that it would take.

        The first `telling` of them may show a step, and so give the phases of all the rest.
        """
        phase_gains, place_gains, capacity = self._gains_in_nats(strengths, rows, costs)
        if self._landmark and telling and telling + len(self._gains) >= FEWEST_READINGS:
            rest = np.maximum(_coherent_capacity(strengths) - capacity - place_gains - phase_gains, 0)
            phase_gains[telling - 1 :] += self._landmark.credit * rest[telling - 1 :]
        returns = self._over_their_lifetime(phase_gains, place_gains) / costs.frame_s

        readings = 1 + np.arange(len(rows))
        if self._has_phase and not self._base:
            readings += 1
        spent_s = readings * costs.reading_s + np.ceil(readings / costs.readings_per_dwell) * costs.overhead_s
        return returns - capacity * spent_s / costs.dwell_s

    def _over_their_lifetime(self, phase_gains: Floats, place_gains: Floats) -> Floats:
        """In nat seconds. Phases are worth nothing to a user who is still moving."""
        pace = self._belief.pace
        place_lasts_s = pace.time_to_walk_s(_PLACE_LASTS_M)
        if not pace.is_at_rest:
            doubt = _PLACE_DOUBT + _DOUBT_PER_FADING * self._belief.surroundings.fading
            return np.maximum(place_gains - doubt, 0) * place_lasts_s
        phases_last_s = pace.time_to_go_s(_PHASES_LAST_RADIANS / self._belief.geometry.wavenumber)
        return phase_gains * phases_last_s + place_gains * place_lasts_s

    def has_waited_out(self, time: float, costs: SearchCosts, cost: float) -> bool:
        """Count one more dwell without phases. True once a user at rest has lost `cost`, in nat seconds."""
        full = _coherent_capacity(costs.snr * self._belief.strengths(time, GUESSES))
        self._lost += costs.dwell_s * max(full - costs.capacity_now, 0)
        has_waited = self._lost > cost
        if has_waited or not self._belief.pace.is_at_rest:
            self._lost = 0.0
        return has_waited

    def take(self, readings: list[SearchReading]) -> None:
        """The readings of one dwell."""
        belief, time = self._belief, readings[-1].reading.time
        expected = belief.strengths(time, GUESSES).mean(0)
        sightings = []
        for found in readings:
            if found.row is None:
                self._take_base(found, expected)
            elif self._base:
                self._gains[found.row] = self._gain_in(found, self._base, expected[found.row])
            if self._has_phase and self._base and found.row is not None:
                power = float(np.mean(np.abs(found.values - self._base.values) ** 2))
                sightings.append(found.reading._replace(power=power))
            elif not self._has_phase:
                sightings.append(found.reading)
        if sightings:
            belief.locate_by(sightings)
        if not belief.pace.is_at_rest:
            self._base, self._gains = None, {}
        elif self._base and len(self._gains) > 1:
            self._adopt(time, self._base)

    def note_agreement(self) -> None:
        """A reading under a grant was as predicted."""
        self._is_borne_out = True

    def retract_guess(self, time: float) -> bool:
        """Blame a fall on the gains that were only guessed. Gives False if they cannot be at fault."""
        if self._is_borne_out or not (self._guessed and self._base and self._landmark):
            return False
        self._belief.landmark = replace(self._landmark, credit=max(self._landmark.credit / 2, _CREDITS[0]))
        self._landmark = None
        self._adopt(time, self._base)
        return True

    def _adopt(self, time: float, base: SearchReading) -> None:
        belief = self._belief
        self._guess_the_rest()
        self._is_borne_out = False
        known = self._guessed | self._gains
        gains = np.zeros((len(base.values), len(base.reading.amplitudes)), complex)
        gains[:, list(known)] = np.transpose(list(known.values()))
        belief.adopt(time, gains, base.values if self._has_phase else np.zeros(1, complex))
        self._knowledge = belief.knowledge
        if self._has_phase and not self._guessed and len(self._gains) >= _READINGS_FOR_A_LANDMARK:
            belief.make_landmark()

    def _guess_the_rest(self) -> None:
        landmark, self._guessed = self._landmark, {}
        guess = landmark.guess(self._gains, self._belief.geometry) if landmark else None
        if not landmark or not guess:
            return
        self._may_be_a_step = not set(landmark.telling_rows()) <= self._gains.keys()
        credit = float(np.clip((landmark.credit + guess.chance) / 2, *_CREDITS))
        self._belief.landmark = replace(landmark, credit=credit)
        if guess.chance > _SURE_ENOUGH:
            sure = (np.abs(guess.turns) > _SURE_ENOUGH) & landmark.gains.any(0)
            self._guessed = {
                row: landmark.gains[:, row] * guess.turns[row] for row in np.flatnonzero(sure).tolist()
            }
            moved = landmark.gains * np.exp(1j * np.angle(guess.turns))
            moved[:, list(self._gains)] = np.transpose(list(self._gains.values()))
            self._belief.landmark = Landmark(moved, landmark.place + guess.step_m, credit)

    def _take_base(self, found: SearchReading, expected: Floats) -> None:
        if self.base_row is None:
            self._base = found
            return
        power = found.reading.power / (np.abs(found.reading.amplitudes[self.base_row]) ** 2 + 1e-30)
        if power > _FAINT_BASE * expected[self.base_row]:
            self._base, self._gains[self.base_row] = found, np.array([np.sqrt(power) + 0j])

    def _gain_in(self, found: SearchReading, base: SearchReading, expected_power: float) -> Complexes:
        added = (found.reading.amplitudes - base.reading.amplitudes)[found.row] + 1e-30
        if self._has_phase:
            return (found.values - base.values) / added
        # |b + a·h|² = |b|² + a²|h|² + 2a·|b|·Re(h), with the base's phase as 0.
        cross = found.reading.power - base.reading.power - abs(added) ** 2 * expected_power
        in_phase = cross / (2 * abs(added) * np.sqrt(base.reading.power))
        most = 2 * np.sqrt(expected_power)
        return np.array([np.clip(in_phase, -most, most) + 0j])

    def _in_order_of_promise(self, strengths: Floats) -> Ints:
        """Each is the unread actuator that adds most to those before it, over all guesses at the place.

        So a user who is known to be near gets their strongest slots, and one who may be anywhere a wide net.
        """
        left = strengths.copy()
        left[:, self._known_rows] = 0
        covered = strengths[:, self._known_rows].max(1, initial=0)
        rows: list[int] = []
        while len(rows) < _MOST_READINGS and left.any():
            row = int(np.log1p(left / (1 + covered[:, None])).mean(0).argmax())
            rows.append(row)
            covered = np.maximum(covered, left[:, row])
            left[:, row] = 0
        return np.array(rows, int)

    def _gains_in_nats(
        self, strengths: Floats, rows: Ints, costs: SearchCosts
    ) -> tuple[Floats, Floats, float]:
        """For each number of readings, what phases and what the place would add; and the capacity now."""
        read = strengths[:, self._known_rows]
        robust = strengths[:, np.log1p(strengths).mean(0).argmax()]
        read_best, read_sum = read.max(1, initial=0), read.sum(1)
        best_now = np.maximum(robust, read_best)
        snr_now = np.maximum(robust, read_best + _USEFUL_SHARE * (read_sum - read_best))
        capacity = float(np.log1p(snr_now).mean())
        if not self._gains:  # What is left of the old phases is given up by starting afresh.
            capacity = max(capacity, costs.capacity_now)

        best = np.maximum(np.maximum.accumulate(strengths[:, rows], axis=1), read_best[:, None])
        together = best + _USEFUL_SHARE * (read_sum[:, None] + strengths[:, rows].cumsum(1) - best)
        located = np.log1p(np.maximum(best, best_now[:, None])).mean(0)
        place_gains = np.maximum(located - capacity, 0)
        phase_gains = np.maximum(np.log1p(together).mean(0) - capacity - place_gains, 0)
        return phase_gains, place_gains, capacity


def _coherent_capacity(snrs: Floats) -> float:
    """In nats, with every phase known. `snrs` is guesses × actuators."""
    best = snrs.max(1)
    return float(np.log1p(best + _USEFUL_SHARE * (snrs.sum(1) - best)).mean())
