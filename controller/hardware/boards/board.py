"""What supervision needs from a board, whatever it speaks."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np

from controller.arrays import Bools, Floats, Ints
from controller.config.layout import BoardSpec
from controller.config.schema import ActuatorSettings
from controller.devices import BoardFacts
from controller.errors import BoardError, listed
from controller.faults import FaultKind
from controller.hardware.links.link import Link

CONNECT_PATIENCE_S = 4.0
"""Opening its port may reset a board, which then takes up to 3 s to start."""


class Abilities(NamedTuple):
    timed_moves: bool
    """Moves happen on the board's clock, out of reach of the host's jitter."""
    feedback: bool
    """Reported positions are measured at the shaft, not repeated from the command."""
    watchdog: bool
    """The board takes its shutters to the safe state unaided when the host goes quiet."""


class BoardLimits(NamedTuple):
    """What the config asks of one board's actuators."""

    low: Ints
    high: Ints
    safe: Ints | None
    """None to hold still."""
    watchdog_s: float


class BoardStatus(NamedTuple):
    positions: Floats
    """NaN where unknown."""
    moving: Bools
    dead: dict[int, str]
    """Actuators, by index on the board, that will not follow commands, and why."""
    notices: Sequence[str] = ()
    """Warnings about the supply."""
    stopped: bool = False
    """Whether it refuses moves until it is resumed."""
    sampled_at: Floats | None = None
    """The host's time at which each shaft was read, if the driver can tell. Otherwise it is filled in."""


class Survey(NamedTuple):
    """What can be learnt about a board without changing anything."""

    found: str
    missing: list[int]
    """Actuators, by index on the board, that the config has and the board does not."""
    notes: list[str]
    claimed: bool = False
    stopped: bool = False
    problems: Sequence[str] = ()
    """Why some actuators that answer cannot be used."""


@dataclass
class LinkHealth:
    requests: int = 0
    retries: int = 0
    round_trip_s: float = 0.0
    """Of the shortest exchange, smoothed."""


@dataclass(eq=False)
class Board(ABC):
    """A driver. It sends what it is told and reports what it hears; its supervisor decides the rest.

    Its coroutines raise BoardError, after which `connect` is called again. A stop may cancel any of them.
    """

    spec: BoardSpec
    link: Link
    limits: BoardLimits
    health: LinkHealth = field(default_factory=LinkHealth)

    facts: ClassVar[BoardFacts]
    abilities = Abilities(timed_moves=False, feedback=False, watchdog=False)
    delay_s = 0.0
    """How long after its stated time a move may begin."""
    move_s = 0.0
    """How long one move keeps the link."""
    status_s = 0.0
    """How long one status keeps the link."""
    usual_miss = 1
    """By how many counts a healthy shaft may stop short, unless the config sets a tolerance."""
    reads_in_turn = False
    """Whether a status samples its shafts one after another, over most of `status_s`."""
    give_up_s = 0.0
    """How long a status is retried before the board counts as lost."""

    def error(self, kind: FaultKind, problem: str) -> BoardError:
        return BoardError(kind, f"{self.spec}: {problem}")

    def silence(self) -> BoardError:
        where = f"address {self.spec.address} at {self.link.baud} baud"
        return self.error(
            FaultKind.LOST, f"no answer from {where}; check its power and cable, or try `lcxctl scan`"
        )

    def latched(self) -> BoardError:
        return self.error(
            FaultKind.STOPPED, "its emergency stop is latched; clear it with `lcxctl safe --clear`"
        )

    def name(self, indexes: Iterable[int]) -> str:
        """For messages: actuators on this board, by their numbers in the rig."""
        return listed("actuator", (self.spec.span.start + index + 1 for index in indexes))

    def read_first(self, indexes: Iterable[int]) -> None:  # noqa: B027  Most boards have no order.
        """If it reads in turn: from now on, read these actuators before the rest, in this order."""

    def tolerance(self, settings: ActuatorSettings) -> Floats:
        """By how many counts each shaft may miss."""
        least = 1 if "tolerance" in settings.model_fields_set else self.usual_miss
        return np.maximum(settings.tolerance * (self.limits.high - self.limits.low), least)

    def within_travel(self, positions: Floats) -> Ints:
        """The nearest positions that may be commanded. An unknown one gives the lower limit."""
        return np.clip(np.nan_to_num(positions), self.limits.low, self.limits.high).round().astype(np.int64)

    @abstractmethod
    async def survey(self, patience_s: float) -> Survey:
        """Find the board, check it against the config, and measure its timing.

        It is only read, though opening its port may reset it.
        """

    @abstractmethod
    async def connect(self, patience_s: float, insist: bool = False) -> None:
        """Survey, claim and configure the board. Nothing moves.

        With `insist`, neither a latched stop nor a missing actuator stands in the way.
        """

    @abstractmethod
    async def move(self, positions: Ints, at: float) -> None:
        """Return once the move is accepted for host time `at`. Negative positions stay as they are."""

    @abstractmethod
    async def status(self) -> BoardStatus:
        """Also keeps the watchdog fed."""

    @abstractmethod
    async def stop(self, goals: Ints | None) -> None:
        """Drop pending moves, set off for `goals` or hold still, and refuse moves until `resume`.

        Only `status` can show that it worked.
        """

    @abstractmethod
    async def resume(self) -> None:
        """Take moves again. It follows `connect`."""

    @abstractmethod
    async def release(self, goals: Ints | None) -> None:
        """As `stop`, but latch nothing, and let another controller have the board."""
