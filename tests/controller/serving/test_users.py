"""The users served are exactly those who joined and have not left."""

import asyncio
from dataclasses import replace

import numpy as np
import pytest

from controller.errors import RigError
from controller.hardware.receivers.receiver import InProcessReceiver
from controller.serving.tally import Tally
from tests.support.radio import converse_directly
from tests.support.rigs import DRIVERS, SMALL, Recording, is_shut, now

CHANNEL = (np.random.default_rng(0).normal(size=(8, 2)) * 1e-3).tolist()
SOUNDED = {**SMALL, "sounding__on_drop_db": 3}


async def served(radio):
    await radio.frames(2)
    return {dwell.user for dwell in radio.run.dwells if dwell.frame == radio.run.dwells[-1].frame - 1}


async def start_sounding(radio, user):
    """As when a user has long been lost, and their dwell is too short to find them in."""
    await radio.frames(1)
    radio.run.control._run.roster.sound_soon([user])
    while (await radio.ask("state"))["grants"]:
        await asyncio.sleep(0.1)


def test_users_come_and_go_after_dynamic_mode_has_fallen_back():
    async def script(radio):
        await radio.frames(4)
        assert radio.run.plans[-1].reason.startswith("auto")
        await radio.ask("leave", user=2)
        await radio.ask("join", user=9, channel=CHANNEL)
        await radio.ask("channel", user=1, channel=CHANNEL[::-1])
        assert "too short" in (await radio.try_to("mode", mode="dynamic"))["error"]
        assert await served(radio) == {1, 3, 4, 9}

    slow = [{"kind": "slow", "actuator": n, "at_s": 1, "factor": 8} for n in range(1, 9)]
    converse_directly(script, **SMALL, emulator__faults=slow)


def test_a_healthy_rig_refuses_a_user_whom_its_mode_cannot_fit():
    async def script(radio):
        assert "too short" in (await radio.try_to("join", user=9, channel=CHANNEL))["error"]
        assert await served(radio) == {1}

    converse_directly(script, **SMALL, room__users=1, schedule__dwell_ms=50)


def test_a_user_can_leave_when_no_plan_fits_at_all():
    async def script(radio):
        await asyncio.sleep(10)
        assert "feed" in (await radio.try_to("join", user=9, channel=CHANNEL))["error"]
        await radio.ask("leave", user=2)
        assert await served(radio) == {1, 3, 4}

    jams = [{"kind": "jam", "actuator": n} for n in range(1, 9)]
    run, _ = converse_directly(script, **SMALL, emulator__faults=jams)
    assert max(grant.feed_gain for grant in run.grants) <= 1  # Though next to nothing is radiated.


def test_a_user_who_leaves_during_a_sounding_stays_away():
    async def script(radio):
        await start_sounding(radio, 2)
        await radio.ask("leave", user=2)
        assert await served(radio) == {1, 3, 4}

    converse_directly(script, **SOUNDED)


def test_a_channel_given_during_a_sounding_outranks_it():
    async def script(radio):
        await start_sounding(radio, 2)
        await asyncio.sleep(0.8)
        await radio.ask("channel", user=2, channel=CHANNEL)
        await radio.frames(2)

    run, _ = converse_directly(script, **SOUNDED)
    last = [dwell for dwell in run.dwells if dwell.user == 2][-1]
    assert last.delivered_rate == pytest.approx(last.planned_rate) and len(run.plans) == 2


def test_a_user_who_joins_with_no_channel_gets_the_share_that_they_asked_for():
    async def script(radio):
        await radio.ask("leave", user=2)
        await radio.ask("join", user=2, share=3)
        assert await served(radio) == {1, 2, 3, 4}
        lengths_ms = {dwell.user: dwell.length_ms for dwell in radio.run.dwells}
        assert lengths_ms[2] == pytest.approx(3 * lengths_ms[1])

    converse_directly(script, **SOUNDED)


def test_a_user_who_joined_with_no_channel_can_leave_before_being_sounded():
    async def script(radio):
        await radio.ask("leave", user=2)
        await radio.ask("join", user=2)
        await radio.ask("leave", user=2)
        assert await served(radio) == {1, 3, 4}
        await radio.ask("join", user=2)
        assert (await radio.ask("state"))["unsounded"] == [2]
        assert await served(radio) == {1, 2, 3, 4}

    converse_directly(script, **SOUNDED)


def test_a_failed_sounding_is_tried_again_less_and_less_often(monkeypatch):
    async def fail(self):
        raise RigError("the probe fell off")

    async def script(radio):
        await radio.ask("leave", user=2)
        with monkeypatch.context() as broken:
            broken.setattr(InProcessReceiver, "read_band", fail)
            await radio.ask("join", user=2)
            await start_sounding(radio, 3)
            await asyncio.sleep(70)
        assert await served(radio) == {1, 3, 4}
        await asyncio.sleep(70)
        assert await served(radio) == {1, 2, 3, 4}

    run, _ = converse_directly(script, **SOUNDED)
    failures = [
        fault for fault in run.faults if fault.kind == "sounding" and "the probe fell off" in fault.message
    ]
    assert 5 <= len(failures) <= 6 and (np.diff([fault.time_s for fault in failures], 2) > 0).all()
    assert "sound user 2," in failures[-1].message


def test_a_sounding_of_noise_does_not_replace_a_channel(monkeypatch):
    rng = np.random.default_rng(0)

    async def noise(self):
        return rng.normal(size=2).view(complex) * 1e-3

    async def script(radio):
        monkeypatch.setattr(InProcessReceiver, "read_band", noise)
        await start_sounding(radio, 2)
        await radio.frames(2)

    run, _ = converse_directly(script, **SOUNDED, sounding__during_grants=False)
    assert len(run.plans) == 1 and "user 2 keeps" in run.faults[-1].message


def test_the_others_stay_on_the_air_while_an_absent_board_puts_a_sounding_off():
    async def script(radio):
        await radio.ask("leave", user=2)
        radio.run.parts.emulator.devices[1].connected = False
        await asyncio.sleep(4)
        await radio.ask("join", user=2)
        assert await served(radio) == {1, 3, 4}
        radio.run.parts.emulator.devices[1].connected = True
        await asyncio.sleep(5)
        assert await served(radio) == {1, 2, 3, 4}

    run, _ = converse_directly(script, **SMALL, sounding__on_drop_db=100, boards=[{}, {}])
    assert not any("could not sound" in fault.message for fault in run.faults)


@pytest.mark.parametrize("driver", DRIVERS)
def test_the_shutters_go_safe_when_the_last_user_leaves(driver):
    async def script(radio):
        await radio.frames(1)
        await radio.ask("leave", user=1)
        await asyncio.sleep(2)
        assert is_shut(radio.run) and not (await radio.ask("state"))["stopped"]
        moves, joined = len(radio.run.moves), now(radio.run) + 5
        await asyncio.sleep(5)
        assert len(radio.run.moves) == moves
        await radio.ask("join", user=7, channel=CHANNEL)
        await radio.frames(1)
        return joined

    run, joined = converse_directly(script, **SMALL, room__users=1, boards__1__driver=driver)
    assert next(grant for grant in run.grants if grant.user == 7).start_s < joined + 1


def test_the_tally_does_not_grow_with_every_user():
    dwell, tally = Recording(**SMALL).run(1).dwells[0], Tally(0.5)
    for user in range(2, 5000):
        tally(replace(dwell, user=user))
        tally(replace(dwell, user=1))
    assert len(tally._users) == 256 and tally._users[1].lately_served == 4998 and 4999 in tally._users
    assert tally.goodput == pytest.approx(dwell.goodput)


def test_visitors_leave_nothing_behind():
    async def script(radio):
        for user in range(100, 130):
            await radio.ask("join", user=user, channel=CHANNEL)
            await radio.frames(1)
            await radio.ask("leave", user=user)

    run, _ = converse_directly(script, **SOUNDED, room__users=1)
    assert len(run.parts.emulator.channels) <= 4 and len(run.control._run.drift._trends) <= 2
