from types import SimpleNamespace

import numpy as np
import pytest

from controller.clock import VirtualClock
from controller.errors import CallbackError, InputError, RigError, StoppedError
from controller.limits import MAX_USERS
from controller.measuring.replacement import Trust
from controller.serving import roster as roster_module
from controller.serving.roster import Roster

CHANNEL = SimpleNamespace(gains=np.ones((1, 2)))


class Site:
    """Stands for both the rig and the plans. Users 1 and 2 have receivers."""

    ready, absent, failure, trust = True, (), None, Trust.PASSED
    state = SimpleNamespace(model=SimpleNamespace(rows=[0, 1], layout=SimpleNamespace(actuator_of=[0, 1])))

    def __init__(self):
        self.clock, self.channels, self.needs, self.told, self.insisted = VirtualClock(), {}, {}, [], []
        self.roster = Roster(self, self, rng=None)
        self.roster.receivers = {1: None, 2: None}

    def report(self, kind, message):
        self.told.append(message)

    async def unless_stopped(self, work):
        return await work

    async def change_channels(self, changes, insist=False, needs=None):
        self.channels = {user: each for user, each in (self.channels | changes).items() if each}
        self.needs |= needs or {}
        self.insisted.append(insist)

    async def sound(self, checked, rng, purpose):
        if self.failure:
            raise self.failure
        return {
            user: SimpleNamespace(channel="new", trust=self.trust, notes=["weak"])
            for user in checked.receivers
        }

    def do(self, work):
        """Nothing here ever has to wait."""
        with pytest.raises(StopIteration):
            work.send(None)


@pytest.fixture
def site(monkeypatch):
    site = Site()
    monkeypatch.setattr(roster_module, "sound", site.sound)
    return site


def test_a_full_roster_takes_a_channel_only_from_someone_who_is_on_it(site):
    for user in range(2, MAX_USERS + 1):
        site.do(site.roster.join(user, CHANNEL, {}))
    site.do(site.roster.join(1, None, {}))
    with pytest.raises(InputError, match=f"the limit is {MAX_USERS} users"):
        site.do(site.roster.join(MAX_USERS + 1, CHANNEL, {}))
    assert site.roster.unsounded == [1]
    site.do(site.roster.join(1, CHANNEL, {}))
    assert len(site.channels) == MAX_USERS and not site.roster.awaits_sounding(1)


def test_new_needs_add_to_the_old_and_only_leaving_insists_on_a_plan(site):
    site.do(site.roster.join(1, CHANNEL, {"share": 2}))
    site.do(site.roster.set_needs(1, {"min_rate": 3}))
    assert (site.needs[1].share, site.needs[1].min_rate) == (2, 3)
    site.do(site.roster.update(1, None))
    assert site.insisted == [False, False, True]
    with pytest.raises(InputError, match="present: none"):
        site.do(site.roster.update(1, CHANNEL))


@pytest.mark.parametrize("failure", [RigError("no luck"), InputError("no luck")])
def test_after_a_failed_sounding_only_those_with_no_channel_wait_for_another(site, failure):
    site.channels, site.failure = {1: CHANNEL}, failure
    site.roster.sound_soon([1, 2])
    for wait_s in (2, 4, 8):
        site.do(site.roster.try_sounding())
        site.clock.stall(wait_s - 0.25)
        assert not site.roster.sounding_is_due
        site.clock.stall(0.25)
        assert site.roster.sounding_is_due and not site.roster.awaits_sounding(1)
    assert site.told[0] == "could not sound users 1, 2, so the old plan stays: no luck"
    assert site.told[1].startswith("could not sound user 2,")


def test_a_stop_leaves_a_sounding_due_and_a_callers_bug_is_raised(site):
    site.roster.sound_soon([1])
    site.failure = StoppedError()
    site.do(site.roster.try_sounding())
    assert site.roster.sounding_is_due and not site.told
    site.failure = CallbackError()
    with pytest.raises(CallbackError):
        site.do(site.roster.try_sounding())


@pytest.mark.parametrize(("trust", "channel"), [(Trust.FAILED, CHANNEL), (Trust.DOUBTFUL, "new")])
def test_a_failed_result_serves_only_a_user_who_had_no_channel(site, trust, channel):
    site.channels, site.trust = {1: CHANNEL}, trust
    site.roster.sound_soon([1, 2])
    site.do(site.roster.try_sounding())
    assert site.channels == {1: channel, 2: "new"} and site.insisted == [True]
    assert (site.told[0], site.told[-1]) == ("user 1: weak", "user 2: weak")
    assert not site.roster.sounding_is_due
