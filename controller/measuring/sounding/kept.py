"""The channels that a rig keeps from one sounding to the next."""

from collections.abc import Mapping

from controller.channels import UserChannel
from controller.measuring.replacement import Trust, worse_than_before
from controller.measuring.sounding.result import SoundingResult


class KeptChannels:
    """A channel for each user who has been sounded: the latest that was allowed to replace the one before."""

    def __init__(self) -> None:
        self.channels: dict[int, UserChannel] = {}
        self._trusts: dict[int, Trust] = {}
        self._sounded: set[int] = set()

    @property
    def has_a_sounding(self) -> bool:
        return bool(self._sounded)

    @property
    def from_file(self) -> list[int]:
        """The users whose every sounding has been worse than the file."""
        return sorted(self.channels.keys() - self._sounded)

    def add(self, found: Mapping[int, SoundingResult], on_file: Mapping[int, UserChannel]) -> list[int]:
        """Gives the users who keep the channel that they had. `on_file` are those measured on another day."""
        for user in (found.keys() & on_file.keys()) - self._sounded:
            self.channels[user] = on_file[user]
            self._trusts.setdefault(user, Trust.PASSED)
        worse = worse_than_before({user: each.trust for user, each in found.items()}, self._trusts)
        for user in found.keys() - set(worse):
            self.channels[user], self._trusts[user] = found[user].channel, found[user].trust
            self._sounded.add(user)
        self.channels = dict(sorted(self.channels.items()))
        return worse

    def doubt_all(self) -> None:
        """The rig has changed since they were measured."""
        self._trusts = {user: min(trust, Trust.DOUBTFUL) for user, trust in self._trusts.items()}
