"""Times one move across the boundary between two dwells, and cuts it into pieces that a radio can use.

Nobody knows exactly where a moving blade is. So each piece is priced for the worst of every place that each
blade could be in during it: the least field at the user, and the most power radiated.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from controller.arrays import TINY, Bools, Complexes, Floats, Ints
from controller.planning.actuators import Actuators, ramped_progress
from controller.planning.problem import Problem
from controller.planning.solvers.metrics import snr_under_feed

SHORTEST_PIECE_S = 0.005
_MOST_PIECES = 20
_MOST_CASES, _SAMPLED_CASES = 128, 32
"""More than any band needs. Pieces are then priced on an even sample of the cases."""
_CLOSING_DELAYS = (0.25, 0.5)
"""As shares of the move. Were all to start together, so little could be open midway that the feed gain
hit its limit. So the shutters that close may wait for those that open."""
_OPENING_DELAYS = (0.1, 0.25)
"""Under a fixed feed's cap the danger is too much being open, so those that open may wait instead."""


class Piece(NamedTuple):
    """Times are from the boundary. A piece before it is the earlier user's."""

    start_s: float
    stop_s: float
    feed_gain: float
    rate: float


@dataclass(frozen=True)
class Glide:
    origin: Ints
    """The positions that it sets out from."""
    early_s: float
    """How long before the boundary it begins."""
    late_s: float
    """How long after the boundary the shutters are sure to be still."""
    delays_s: Floats
    """When each actuator sets off, from the beginning."""
    pieces: tuple[Piece, ...]
    """In order. Any whose rate would be under its user's minimum is left out."""

    @property
    def pieces_before(self) -> list[Piece]:
        return [piece for piece in self.pieces if piece.start_s < 0]

    @property
    def pieces_after(self) -> list[Piece]:
        return [piece for piece in self.pieces if piece.start_s >= 0]


class GlideOptions:
    """Every way to make one move: a few timings of its starts, and any edge of a piece as the boundary.

    `rows` are those of the user before and the user after, and `capacities` theirs at rest, in nats.
    """

    def __init__(
        self, problem: Problem, rows: tuple[int, int], origin: Ints, target: Ints, capacities: Floats
    ) -> None:
        self._problem, self._rows, self._origin = problem, rows, origin
        self._delays_s, self._edges_s = _starts_and_edges_s(problem, origin, target)
        earliest, latest = self._blades_during_each_piece(target)
        widest = np.maximum(np.abs(earliest), np.abs(latest))
        norms = problem.let_out(widest) ** 2 @ problem.sizes * problem.loading_gains(widest)
        self._feed_gains = problem.feed_gains(norms)
        if problem.is_capped:  # The radio cannot turn itself down, so it is silent instead.
            self._feed_gains *= problem.allows(norms)
        self._capacities = [self._least_capacities(row, earliest, latest) for row in rows]
        self._losses = self._losses_by_boundary(capacities)

    def _blades_during_each_piece(self, target: Ints) -> tuple[Complexes, Complexes]:
        """The amplitudes of a late blade as each piece starts, and of an early one as it ends."""
        since_start_s = self._edges_s[..., None] - self._delays_s[:, None]
        behind, ahead = _amplitude_bounds(self._problem.actuators, self._origin, target, since_start_s)
        return behind[:, :-1], ahead[:, 1:]

    def _losses_by_boundary(self, at_rest: Floats) -> Floats:
        """Timings × edges: what the move loses against standing still, if that edge parts the two dwells."""
        piece_s = self._edges_s[:, 1:2]
        for_user_before = piece_s * (at_rest[0] - self._capacities[0])
        for_user_after = piece_s * (at_rest[1] - self._capacities[1])
        # At the first edge, the later user has every piece. Each further edge hands one to the earlier user.
        handed_over = np.pad((for_user_before - for_user_after).cumsum(1), ((0, 0), (1, 0)))
        return for_user_after.sum(1, keepdims=True) + handed_over

    def best(self, most_early_s: float = np.inf, most_late_s: float = np.inf) -> Glide | None:
        """The one that loses least within those limits, if any keeps to them."""
        late_s = self._edges_s[:, -1:] - self._edges_s
        losses = np.where((self._edges_s <= most_early_s) & (late_s <= most_late_s), self._losses, np.inf)
        timing, boundary = np.unravel_index(losses.argmin(), losses.shape)
        if losses[timing, boundary] == np.inf:
            return None
        edges_s = (self._edges_s[timing] - self._edges_s[timing, boundary]).tolist()
        pieces = []
        for index, feed_gain in enumerate(self._feed_gains[timing].tolist()):
            side = int(index >= boundary)
            if capacity := self._capacities[side][timing, index]:
                rate = float(capacity / (np.log(2) * self._problem.turns[self._rows[side]]))
                pieces.append(Piece(edges_s[index], edges_s[index + 1], feed_gain, rate))
        return Glide(self._origin, -edges_s[0], edges_s[-1], self._delays_s[timing], tuple(pieces))

    def _least_capacities(self, row: int, earliest: Complexes, latest: Complexes) -> Floats:
        """Timings × pieces, in nats. It is 0 where the user would be under their minimum rate."""
        problem, sampled = self._problem, slice(None)
        if (cases := problem.merged.shape[1]) > _MOST_CASES:
            sampled = slice(cases // _SAMPLED_CASES // 2, None, cases // _SAMPLED_CASES)
        local = problem.model.for_rows(row).for_cases(sampled).near((earliest + latest) / 2)
        sizes = np.abs(local.fields)
        # Only the part of a blade's doubt that lies along the field can shorten it.
        along = (local.fields.conj() / (sizes + TINY))[..., None]
        unsure = np.abs((along * local.changes(earliest, latest)).real).sum(-1) / 2
        capacities = np.log1p(snr_under_feed(np.maximum(sizes - unsure, 0) ** 2, self._feed_gains))
        return np.where(
            capacities >= problem.min_rates[row] * problem.turns[row] * np.log(2), capacities, 0.0
        )


def _starts_and_edges_s(problem: Problem, origin: Ints, target: Ints) -> tuple[Floats, Floats]:
    """For each timing of the move: when each actuator sets off, and the edges of its equal pieces."""
    actuators = problem.actuators
    counts = np.abs(target - origin)
    travel_s = actuators.travel_s(counts + actuators.backlash * (counts > 0))
    opens = np.sign(target - origin) == np.sign(actuators.layout.open - actuators.layout.shut)
    if problem.is_capped:
        delays_s = _timings(actuators, travel_s, ~opens, _OPENING_DELAYS)
    else:
        delays_s = _timings(actuators, travel_s, opens, _CLOSING_DELAYS)
    lengths_s = (delays_s + travel_s).max(1) + actuators.settle_s
    pieces = int(np.clip(lengths_s.min() // SHORTEST_PIECE_S, 1, _MOST_PIECES))
    return delays_s, lengths_s[:, None] * np.linspace(0, 1, pieces + 1)


def _timings(actuators: Actuators, travel_s: Floats, leads: Bools, waits: tuple[float, ...]) -> Floats:
    """Timings × actuators: when each sets off. Every timing keeps to the supply's caps.

    In the first, all go together. In the others, the rest wait for those in `leads`, by a share of the move.
    """
    together = actuators.start_delays_s(travel_s)
    leading_s, trailing_s = travel_s * leads, travel_s * ~leads
    if actuators.caps.limit_moving or not (leading_s.any() and trailing_s.any()):
        return together[None]
    first, second = actuators.start_delays_s(leading_s), actuators.start_delays_s(trailing_s)
    soonest_s = first.max() + actuators.stagger_s
    waits_s = sorted({max(share * travel_s.max(), soonest_s) for share in waits})
    return np.array([together, *(first + (second + wait_s) * (trailing_s > 0) for wait_s in waits_s)])


def _amplitude_bounds(
    actuators: Actuators, origin: Ints, target: Ints, elapsed_s: Floats
) -> tuple[Complexes, Complexes]:
    """Of a blade as far behind as it could be, and of one as far ahead. Actuators are the last axis."""
    counts, doubt = np.abs(target - origin), actuators.timing_doubt
    whole_s = actuators.at_top_speed_s(counts + actuators.backlash)

    def covered(seconds: Floats) -> Floats:
        return ramped_progress(seconds, whole_s, actuators.ramp_s) * actuators.travel / actuators.cruise_s

    # The late shaft takes up all of its backlash first, and the early one has none to take up.
    late = covered(elapsed_s - actuators.start_delay_s - actuators.lag_s)
    has_arrived = late >= (counts + actuators.backlash) * (1 - 1e-6)
    behind = np.where(has_arrived, counts, late - actuators.backlash - doubt * counts)
    ahead = np.where(elapsed_s > 0, covered(elapsed_s * actuators.slowness) + doubt * counts, 0)
    way = np.sign(target - origin)
    return (
        actuators.amplitudes_at(origin + way * np.clip(behind, 0, counts)),
        actuators.amplitudes_at(origin + way * np.clip(ahead, 0, counts)),
    )
