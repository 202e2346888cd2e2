"""The channels that a rig keeps from one sounding to the next."""

from collections.abc import Mapping

from controller.channels import UserChannel
from controller.measuring.replacement import Trust, worse_than_before
from controller.measuring.sounding.result import SoundingResult


class KeptChannels:
    """A channel for each user who has been sounded: the latest that was allowed to replace the one before."""

    def __init__(self, on_file: Mapping[int, UserChannel]) -> None:
        """`on_file` are channels that were measured earlier, and that a poor sounding must not replace."""
        self.channels: dict[int, UserChannel] = {}
        self._on_file = on_file
        self._trusts = dict.fromkeys(on_file, Trust.PASSED)
        self._sounded: set[int] = set()

    @property
    def from_file(self) -> list[int]:
        """The users whose every sounding has been worse than the file."""
        return sorted(self.channels.keys() - self._sounded)

    def add(self, found: Mapping[int, SoundingResult]) -> list[int]:
        """Gives the users who keep the channel that they had."""
        worse = worse_than_before({user: each.trust for user, each in found.items()}, self._trusts)
        for user, each in found.items():
            if user not in worse:
                self.channels[user], self._trusts[user] = each.channel, each.trust
                self._sounded.add(user)
            elif user not in self.channels:
                self.channels[user] = self._on_file[user]
        return worse

    def doubt_all(self) -> None:
        """The rig has changed since they were measured."""
        self._trusts = {user: min(trust, Trust.DOUBTFUL) for user, trust in self._trusts.items()}
