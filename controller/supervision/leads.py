"""How far ahead a move is sent when someone is waiting for it."""

from dataclasses import dataclass
from typing import Self

from controller.supervision.timing import Timing


@dataclass
class ShortLead:
    """The time for `sends` tries at a move, and some slack, which doubles whenever a move fails."""

    slack_s: float
    sends: int
    may_be_late: bool = False
    """Whether a late move is how it finds its length, and no fault to tell of."""

    @classmethod
    def for_measuring(cls) -> Self:
        """Hundreds of moves follow one another, and a lost packet should cost none of them."""
        return cls(slack_s=0.025, sends=2)

    @classmethod
    def for_holding(cls) -> Self:
        """The least that a quiet host can keep to. A busy one soon finds its own."""
        return cls(slack_s=0.002, sends=1, may_be_late=True)

    def seconds(self, timing: Timing) -> float:
        return min(self.slack_s + self.sends * timing.move_s, timing.lead_s)

    def lengthen(self, timing: Timing) -> None:
        self.slack_s = min(2 * self.slack_s, timing.lead_s)
