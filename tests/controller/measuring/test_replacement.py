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


def test_a_doubtful_sounding_does_not_replace_one_that_passed(monkeypatch):
    rng = np.random.default_rng(0)

    async def drowned(self):
        return 1 + 1e-3 * rng.normal(size=2).view(complex)

    async def drown(radio):
        monkeypatch.setattr(InProcessReceiver, "read_band", drowned)

    assert keeps_its_channel(drown)


@pytest.mark.parametrize("is_given", [False, True])
def test_an_unchecked_sounding_replaces_another_but_not_a_channel_from_the_radio(is_given):
    async def give(radio):
        if is_given:
            await radio.ask("channel", user=1, channel=[[1e-3, 0]] * 4)

    assert keeps_its_channel(give, readings=5) == is_given
