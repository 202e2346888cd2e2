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


class Terms(NamedTuple):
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


class Probe(NamedTuple):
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
        self._base: Probe | None = None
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

    def worth_reading(self, time: float, free: np.ndarray, terms: Terms) -> list[int | None]:
        """The readings that are expected to repay their airtime, in order. `free` actuators can move."""
        if not terms.readings_per_dwell:
            return []
        strengths = terms.snr * self._belief.strengths(time, GUESSES) * free
        rows = self._in_order_of_promise(strengths)
        telling = []
        if self._landmark and self._may_be_a_step and self._belief.pace.is_at_rest:
            telling = [
                row for row in self._landmark.telling_rows() if free[row] and row not in self._known_rows
            ]
            rows = np.array([*telling, *(row for row in rows if row not in telling)], int)
        if not len(rows):
            return []
        phase_gains, place_gains, capacity = self._gains_in_nats(strengths, rows, terms)
        if self._landmark and telling and len(telling) + len(self._gains) >= FEWEST_READINGS:
            rest = np.maximum(_coherent_capacity(strengths) - capacity - place_gains - phase_gains, 0)
            phase_gains[len(telling) - 1 :] += self._landmark.credit * rest[len(telling) - 1 :]
        pace = self._belief.pace
        phases_last_s = (
            pace.time_to_go_s(_PHASES_LAST_RADIANS / self._belief.geometry.wavenumber)
            if pace.is_at_rest
            else 0
        )
        doubt = _PLACE_DOUBT + _DOUBT_PER_FADING * self._belief.surroundings.fading
        place_gains = np.maximum(place_gains - (0 if pace.is_at_rest else doubt), 0)
        returns = (
            phase_gains * phases_last_s + place_gains * pace.time_to_walk_s(_PLACE_LASTS_M)
        ) / terms.frame_s
        readings = 1 + np.arange(len(rows)) + (1 if self._has_phase and not self._base else 0)
        spent_s = readings * terms.reading_s + np.ceil(readings / terms.readings_per_dwell) * terms.overhead_s
        profits = returns - capacity * spent_s / terms.dwell_s
        if profits.max() <= 0:
            return []
        chosen: list[int | None] = rows[: profits.argmax() + 1].tolist()
        if self._base:
            return chosen
        if not self._has_phase:
            self.base_row = chosen.pop(0)
        return [None, *chosen]

    def has_waited_out(self, time: float, terms: Terms, cost: float) -> bool:
        """Count one more dwell without phases. True once a user at rest has lost `cost`, in nat seconds."""
        full = _coherent_capacity(terms.snr * self._belief.strengths(time, GUESSES))
        self._lost += terms.dwell_s * max(full - terms.capacity_now, 0)
        has_waited = self._lost > cost
        if has_waited or not self._belief.pace.is_at_rest:
            self._lost = 0.0
        return has_waited

    def take(self, probes: list[Probe]) -> None:
        """The readings of one dwell."""
        belief, time = self._belief, probes[-1].reading.time
        expected = belief.strengths(time, GUESSES).mean(0)
        sightings = []
        for probe in probes:
            if probe.row is None:
                self._take_base(probe, expected)
            elif self._base:
                self._gains[probe.row] = self._gain_in(probe, self._base, expected[probe.row])
            if self._has_phase and self._base and probe.row is not None:
                power = float(np.mean(np.abs(probe.values - self._base.values) ** 2))
                sightings.append(probe.reading._replace(power=power))
            elif not self._has_phase:
                sightings.append(probe.reading)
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

    def _adopt(self, time: float, base: Probe) -> None:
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

    def _take_base(self, probe: Probe, expected: Floats) -> None:
        if self.base_row is None:
            self._base = probe
            return
        power = probe.reading.power / (np.abs(probe.reading.amplitudes[self.base_row]) ** 2 + 1e-30)
        if power > _FAINT_BASE * expected[self.base_row]:
            self._base, self._gains[self.base_row] = probe, np.array([np.sqrt(power) + 0j])

    def _gain_in(self, probe: Probe, base: Probe, expected_power: float) -> Complexes:
        added = (probe.reading.amplitudes - base.reading.amplitudes)[probe.row] + 1e-30
        if self._has_phase:
            return (probe.values - base.values) / added
        # |b + a·h|² = |b|² + a²|h|² + 2a·|b|·Re(h), with the base's phase as 0.
        cross = probe.reading.power - base.reading.power - abs(added) ** 2 * expected_power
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

    def _gains_in_nats(self, strengths: Floats, rows: Ints, terms: Terms) -> tuple[Floats, Floats, float]:
        """For each number of readings, what phases and what the place would add; and the capacity now."""
        read = strengths[:, self._known_rows]
        robust = strengths[:, np.log1p(strengths).mean(0).argmax()]
        read_best, read_sum = read.max(1, initial=0), read.sum(1)
        best_now = np.maximum(robust, read_best)
        snr_now = np.maximum(robust, read_best + _USEFUL_SHARE * (read_sum - read_best))
        capacity = float(np.log1p(snr_now).mean())
        if not self._gains:  # What is left of the old phases is given up by starting afresh.
            capacity = max(capacity, terms.capacity_now)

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
