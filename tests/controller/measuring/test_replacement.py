"""The radio's soundings go by the same rule as those of the command line and of Python."""

import asyncio

import numpy as np
import pytest

from controller.hardware.receivers.receiver import InProcessReceiver
from tests.support.radio import converse_directly

RIG = {"cable__slots": 4, "room__length_m": 4, "room__users": 1, "schedule__mode": "dynamic"}
SOUNDING = {"at_start": True, "during_grants": False}


def keeps_its_channel(between, **sounding):
    """Whether the user does so when sounded again, after `between(radio)`."""

    async def script(radio):
        await between(radio)
        roster = radio.run.control._run.roster
        roster.sound_soon([1])
        while roster.awaits_sounding(1):
            await asyncio.sleep(0.1)

    run, _ = converse_directly(script, **RIG, sounding=SOUNDING | sounding)
    return any("user 1 keeps the channel" in fault.message for fault in run.faults)


@pytest.mark.parametrize(("background", "keeps"), [(0, True), (1, False)], ids=["failed", "doubtful"])
def test_a_user_who_is_lost_takes_any_sounding_that_has_not_failed(monkeypatch, background, keeps):
    rng = np.random.default_rng(0)

    async def noise(self):
        return background + 1e-3 * rng.normal(size=2).view(complex)

    async def spoil(radio):
        monkeypatch.setattr(InProcessReceiver, "read_band", noise)

    assert keeps_its_channel(spoil) == keeps


def test_an_unchecked_sounding_replaces_a_channel_that_was_given_and_no_longer_holds():
    async def give(radio):
        await radio.ask("channel", user=1, channel=[[1e-3, 0]] * 4)

    assert not keeps_its_channel(give, readings=5)
