"""Turns the readings that would find a user again into positions for the frame loop to hold."""

from functools import partial

import numpy as np

from controller.arrays import Complexes, Ints
from controller.following.belief import Reading
from controller.following.refinding import Refinding, SearchCosts, SearchReading
from controller.following.search_runner import Search
from controller.following.user import FollowedUser
from controller.hardware.receivers.receiver import powers_of
from controller.planning.actuators import Actuators
from controller.planning.plan import Dwell
from controller.serving.dispatched_dwell import DispatchedDwell
from controller.serving.receiver_pool import ReceiverPool
from controller.serving.roster import Roster
from controller.supervision.rig_supervisor import RigSupervisor

_PROBE_APERTURE = 0.3
"""Where curves are known, a slot is read part open, since a short move is a quick one."""
_READINGS_IN_A_FULL_SOUNDING = 30


class SearchPlanner:
    def __init__(self, rig: RigSupervisor, roster: Roster, receiver_pool: ReceiverPool) -> None:
        self._rig, self._roster, self._receiver_pool = rig, roster, receiver_pool

    def propose(self, followed: FollowedUser, dispatched: DispatchedDwell, goodput: float) -> Search | None:
        """`goodput` is that of the whole frame."""
        user, model = dispatched.dwell.user, self._rig.state.model
        receiver = self._receiver_pool.receivers.get(user)
        # A receiver that listens to the radio would hear nothing while the radio is silent.
        if not receiver or self._rig.config.is_fed_by_radio(user):
            return None
        if not (search := followed.search(receiver.has_phase)):
            return None
        followed.belief.pace.advance(self._rig.clock.now())
        shut, ajar = model.positions[:, 0], _probe_positions(model)
        costs = self._costs(dispatched.dwell, ajar, followed.capacity)
        if not costs.readings_per_dwell:
            # Stop everyone for a sounding, but only once waiting has cost as much as that will.
            pause_s = _READINGS_IN_A_FULL_SOUNDING * (model.longest_move_s() + costs.reading_s)
            if search.has_waited_out(dispatched.start, costs, cost=pause_s * goodput * np.log(2)):
                self._roster.sound_soon([user])
            return None
        if not (rows := search.worth_reading(dispatched.start, ajar != shut, costs)):
            return None
        base = np.where(model.rows == search.base_row, ajar, shut)
        patterns = [np.where(model.rows == row, ajar, base) for row in rows]
        steps = list(zip(rows, patterns, strict=True))
        return Search(patterns, partial(self._take, followed, search, steps, receiver.has_phase))

    def _costs(self, dwell: Dwell, ajar: Ints, capacity: float) -> SearchCosts:
        rig, model = self._rig, self._rig.state.model
        shut = model.positions[:, 0]
        step_s = float(np.median(model.travel_s(np.abs(ajar - shut) + model.backlash))) + model.settle_s
        return SearchCosts(
            dwell_s=dwell.length_s,
            frame_s=dwell.length_s * dwell.turns,
            reading_s=max(step_s + self._receiver_pool.reading_s(dwell.user), rig.timing.link_s),
            overhead_s=float(model.guard_between_s(shut, dwell.positions)),
            snr=10 ** (rig.config.radio.snr_db / 10),
            capacity_now=capacity,
        )

    def _take(
        self,
        followed: FollowedUser,
        search: Refinding,
        steps: list[tuple[int | None, Ints]],
        has_phase: bool,
        time: float,
        found: list[Complexes],
    ) -> None:
        if not search.is_current:
            return
        readings = []
        for (row, positions), values in zip(steps, found, strict=False):
            power = float(powers_of(values, has_phase).mean())
            reading = Reading(
                time, self._rig.state.model.amplitudes_held_at(positions), power, len(values) == 1
            )
            readings.append(SearchReading(row, reading, values))
        search.take(readings)
        followed.has_news = True


def _probe_positions(model: Actuators) -> Ints:
    aperture = _PROBE_APERTURE if model.has_known_curves and not model.coarse else 1.0
    return model.positions[model.rows, model.nearest_levels(np.full(len(model.rows), aperture))]
