"""How far ahead a move is sent when someone is waiting for it."""

from typing import Self

from controller.supervision.link_timing import LinkTiming

_MOVES_BEFORE_EASING = 16
"""A late move costs a reconnection, which is as long as the slack that this many moves would save."""


class ShortLead:
    """The time for `sends` tries at a move, and some slack.

    The slack doubles whenever a move fails, and halves again after a run of good ones. With `may_be_late`,
    a late move is how it finds its length, and no fault to tell of.
    """

    def __init__(self, slack_s: float, sends: int, may_be_late: bool = False) -> None:
        self.may_be_late = may_be_late
        self._slack_s = self._least_slack_s = slack_s
        self._sends, self._good_moves = sends, 0

    @classmethod
    def for_measuring(cls) -> Self:
        """Hundreds of moves follow one another, and a lost packet should cost none of them."""
        return cls(slack_s=0.025, sends=2)

    @classmethod
    def for_holding(cls) -> Self:
        """The least that a quiet host can keep to. A busy one soon finds its own."""
        return cls(slack_s=0.002, sends=1, may_be_late=True)

    def seconds(self, timing: LinkTiming) -> float:
        return min(self._slack_s + self._sends * timing.move_s, timing.lead_s)

    def note_failure(self, timing: LinkTiming) -> None:
        self._slack_s, self._good_moves = min(2 * self._slack_s, timing.lead_s), 0

    def note_success(self) -> None:
        self._good_moves += 1
        if self._good_moves == _MOVES_BEFORE_EASING:
            self._slack_s, self._good_moves = max(self._slack_s / 2, self._least_slack_s), 0
