"""Keeps an emulated room in step with the users whom a radio or a program says there are."""

import asyncio
from collections.abc import AsyncIterator, Collection

import numpy as np

from controller.arrays import Floats
from controller.channels import UserChannel
from controller.control.assembly.loaded import LoadedConfig
from controller.control.assembly.physics import channel_at
from controller.errors import InputError, listed
from controller.serving.events import UserDescribed
from simulator.emulator import Emulator


class EmulatedRoom:
    """The config's own users are its residents. Anyone else is a visitor."""

    def __init__(self, emulator: Emulator, loaded: LoadedConfig) -> None:
        self._emulator, self._loaded = emulator, loaded

    def follow(self, news: UserDescribed) -> None:
        """A channel describes the room. A place only seats a visitor: a resident stays where they are."""
        if news.channel is not None:
            self._give_channel(news.user, news.channel, news.in_use)
        elif news.place is not None and news.user not in self._loaded.known.users:
            channel = channel_at(news.place, self._loaded.room, self._loaded.config)
            self._give_channel(news.user, channel, news.in_use)

    def require_users(self, users: Collection[int]) -> None:
        if strangers := sorted(set(users) - self._emulator.channels.keys()):
            raise InputError(
                f"the emulated room has no {listed('user', strangers)} to score; raise room.users"
            )

    async def tag_reports(self) -> AsyncIterator[tuple[int, Floats, float]]:
        config, emulator = self._loaded.config, self._emulator
        tags, rng = config.emulator.tags, np.random.default_rng([config.seed, 4])
        while tags:
            for user in list(emulator.channels):
                if (place := emulator.place(user, emulator.loop.time())) is not None:
                    yield user, place + tags.error_m * rng.normal(size=2), tags.error_m
            await asyncio.sleep(tags.every_s)

    def _give_channel(self, user: int, channel: UserChannel, in_use: Collection[int]) -> None:
        """Visitors who are no longer `in_use` are forgotten, so that the room does not fill up."""
        air, residents = self._emulator.air, len(self._loaded.channels)
        for other in [user, *air.channels]:
            if other == user or (other > residents and other not in in_use):
                air.forget(other)
        air.channels[user] = channel.gains[0] if len(channel.gains) == 1 else channel.gains
        air.backgrounds[user] = channel.background
