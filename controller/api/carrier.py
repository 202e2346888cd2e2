"""Gets a lone antenna to each user's place, for a caller in Python."""

from collections.abc import Callable, Collection, Iterable

from controller.api import checks
from controller.control.assembly.placement import ReceiverPlacement, Visit
from controller.errors import InputError
from controller.limits import MAX_USERS

_CURE = "give open_rig a function as `carry`, or name one user at a time"


class Carrier:
    """It uses the caller's `carry` if there is one, and otherwise asks at the prompt if it `may_prompt`."""

    def __init__(
        self, placement: ReceiverPlacement, carry: Callable[[int], object] | None, may_prompt: bool
    ) -> None:
        self._placement, self._carry, self._may_prompt = placement, carry, may_prompt
        self._place: int | None = None
        """Where the antenna was last put in this call."""

    def visits(self, users: object = None, among: Collection[int] | None = None) -> list[Visit]:
        """For one user, for several, or by default for all. It raises before anything has moved."""
        if not self._placement.receivers:
            raise InputError(
                "the rig has no receiver; add [[receivers]] to its config, or give open_rig receivers"
            )
        chosen = None
        if users is not None:
            listed = users if isinstance(users, Iterable) else [users]
            chosen = sorted(checks.whole_number(user, "user", MAX_USERS) for user in listed)
        visits = self._placement.visits(chosen, among)
        if visits[0].must_ask and not (self._carry or self._may_prompt):
            raise InputError(f"the one receiver would have to be carried between users; {_CURE}")
        return sorted(visits, key=lambda visit: visit.place != self._place)

    @property
    def can_carry(self) -> bool:
        return self._carry is not None

    def forget_place(self) -> None:
        """Anyone may have moved the antenna between two of the caller's calls."""
        self._place = None

    def bring_to(self, visit: Visit) -> None:
        if visit.place and visit.place != self._place:
            self._place = None
            if self._carry:
                self._carry(visit.place)
            elif visit.must_ask and self._may_prompt:
                _prompt(visit.place)
            self._place = visit.place
        self._placement.arrive(visit)


def _prompt(user: int) -> None:
    try:
        input(f"Put the antenna at user {user}'s place, stand clear, and press Enter. ")
    except (EOFError, OSError, RuntimeError):
        raise InputError(f"the antenna must go to user {user}, but nobody can be asked; {_CURE}") from None
