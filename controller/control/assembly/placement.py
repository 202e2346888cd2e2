"""Where the receivers stand: one at each user, or a single antenna that is carried from place to place."""

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import NamedTuple

from controller.errors import InputError, listed
from controller.hardware.receivers.receiver import Receiver


class Visit(NamedTuple):
    """Users who can be read together."""

    receivers: dict[int, Receiver]
    place: int | None = None
    """The user to whom the one antenna must have been carried."""
    must_ask: bool = False
    """Whoever names a single user has put the antenna there already."""


class ReceiverPlacement:
    """A reading is credited only to a user at whom its receiver is known to stand.

    `places` are the users among whom the antenna is said to be carried. Without them, a lone receiver may
    still be, if it `is_movable`. `move` carries it with nobody's help, as an emulator can.
    """

    def __init__(
        self,
        receivers: Mapping[int, Receiver],
        *,
        is_movable: bool,
        places: Collection[int] = (),
        stays_at: int | None = None,
        move: Callable[[int], None] | None = None,
    ) -> None:
        self._antenna = next(iter(receivers.values())) if is_movable and len(receivers) == 1 else None
        self._stays_at = stays_at if self._antenna else None
        if self._antenna and self._stays_at:
            receivers = {self._stays_at: self._antenna}
        self.receivers, self._move = dict(receivers), move
        self._places = set(places or receivers)

    @property
    def users(self) -> tuple[int, ...]:
        return tuple(sorted(self._places))

    @property
    def has_one_antenna(self) -> bool:
        return self._antenna is not None

    @property
    def is_carried(self) -> bool:
        return self.has_one_antenna and self._places != self.receivers.keys()

    @property
    def during_runs(self) -> dict[int, Receiver]:
        """Nobody knows where a carried antenna has been left, unless the config says."""
        return {} if self.is_carried and not self._stays_at else self.receivers

    @property
    def last_visit(self) -> Visit | None:
        """After a round of the places, the one that brings the antenna to where it stays during runs."""
        return Visit(self.receivers, self._stays_at, not self._move) if self._stays_at else None

    def note_measured(self, users: Iterable[int]) -> None:
        """Channels for these users have been measured on this rig. With one receiver, it must have moved."""
        if self._antenna:
            self._places.update(users)

    def visits(self, users: Iterable[int] | None = None, among: Collection[int] | None = None) -> list[Visit]:
        """To read the users whom the caller has named, or else all who are `among` those."""
        wanted = [user for user in self.users if among is None or user in among]
        if users is not None:
            wanted = list(dict.fromkeys(users))
        can_go_anywhere = self._antenna and not self._move
        if not wanted or not (can_go_anywhere or set(wanted) <= self._places):
            raise InputError(f"the rig has a receiver only at {listed('user', self.users)}; pick from those")
        if not self._antenna:
            return [Visit({user: self.receivers[user] for user in wanted})]
        is_in_place = len(wanted) == 1 and (users is not None or not self.is_carried)
        return [Visit({user: self._antenna}, user, not (is_in_place or self._move)) for user in wanted]

    def arrive(self, visit: Visit) -> None:
        """Call this once anyone who had to be asked has answered."""
        if visit.place:
            self._places.add(visit.place)
            if self._move:
                self._move(visit.place)
