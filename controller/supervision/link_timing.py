"""What the boards' measured speeds mean for the rig as a whole."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from controller.config.schema import Config
from controller.hardware.boards.board import Board
from controller.planning.actuators import Actuators

POLL_STRETCH = 1.3
"""A poll may come this many intervals after the last, if it can then confirm a move as well."""
RETRY_BLOCKED_S = 5.0
"""While the rig is stopped, how long a jammed servo rests between pushes towards the safe state."""

_TRIES_IN_LEAD = 8
_SHORTEST_POLL_S = 0.1
_STATUSES_PER_POLL = 2
"""Routine polls take up at most half of a link's time."""
_MOVES_PER_STAGGER = 1.5
"""Waves of starts are at least this many moves' time apart, since each wave is a move on the link."""


class LinkTiming(NamedTuple):
    """Boards that share a link take turns on it, and the busiest link sets each figure."""

    move_s: float
    link_s: float
    """To carry one move and confirm it."""
    lead_s: float
    """How far ahead moves are sent: long enough for several retries."""
    delay_s: float
    """How long after its time a move may begin."""
    poll_s: float
    detection_s: float
    """The longest that a fault can go unnoticed while the host runs."""

    @classmethod
    def of(cls, boards: Sequence[Board], config: Config) -> "LinkTiming":
        def busiest(seconds: Callable[[Board], float]) -> float:
            load: defaultdict[str, float] = defaultdict(float)
            for board in boards:
                load[board.spec.link] += seconds(board)
            return max(load.values())

        link_s = busiest(lambda board: board.move_s + board.status_s)
        ahead_s = busiest(lambda board: board.move_s if board.abilities.timed_moves else 0.0)
        # A device that cannot hold a move until its time gets it only then, so its wire time is delay.
        on_the_wire_s = busiest(lambda board: 0.0 if board.abilities.timed_moves else board.move_s)
        delays_s = [
            board.delay_s if board.abilities.timed_moves else board.delay_s + on_the_wire_s
            for board in boards
        ]
        poll_s = max(_SHORTEST_POLL_S, _STATUSES_PER_POLL * busiest(lambda board: board.status_s))
        return cls(
            move_s=busiest(lambda board: board.move_s),
            link_s=link_s,
            lead_s=max(config.schedule.lead_ms / 1e3, _TRIES_IN_LEAD * ahead_s, link_s),
            delay_s=max(delays_s),
            poll_s=poll_s,
            detection_s=link_s + POLL_STRETCH * poll_s + max(board.give_up_s for board in boards),
        )

    @property
    def withdrawal_s(self) -> float:
        """The shortest watchdog time that lets a radio stop before a board acts on its own.

        A frozen host withdraws nothing. The radio then stops after half the watchdog time (docs/radio.md),
        which for the board began a poll earlier.
        """
        return max(self.detection_s, 2 * POLL_STRETCH * self.poll_s)

    def applied_to(self, model: Actuators) -> Actuators:
        return replace(
            model,
            settle_s=model.settle_s + self.delay_s,
            start_delay_s=model.start_delay_s + self.delay_s,
            stagger_s=max(model.stagger_s, _MOVES_PER_STAGGER * self.move_s),
        )
