"""A search for a lost user needs a rig whose shutters are where they are believed to be."""

import pytest

from controller.following.refinding import Refinding
from controller.serving.events import Withdrawal
from tests.support.people import FOLLOWING
from tests.support.rigs import Recording, now

RIG = {"cable__slots": 16, "room": {"length_m": 15, "users": [[-4, 3], [1, 6]]}, **FOLLOWING}
LOST = {"kind": "walk", "user": 2, "at_s": 2.3}


def run_with(*faults):
    """Also gives the time at which each search's readings went into the belief."""
    run, taken_at, take = (
        Recording(**RIG, emulator={"ideal": True, "faults": [LOST, *faults]}),
        [],
        Refinding.take,
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Refinding, "take", lambda *arguments: taken_at.append(now(run)) or take(*arguments))
        return run.run(5), taken_at


@pytest.fixture(scope="module")
def first_search():
    run, taken_at = run_with()
    dwell = next(dwell for dwell in run.dwells if dwell.readings)
    assert dwell.start_s < taken_at[0] < dwell.start_s + 0.6
    return dwell


def test_none_begins_while_the_rig_is_not_ready(first_search):
    run, _ = run_with({"kind": "restart", "at_s": first_search.start_s - 0.33})
    reasons = [each.reason for each in run.of(Withdrawal) if each.number == first_search.number]
    assert reasons == ["the rig is not ready"] and not run.dwells[first_search.number - 1].readings
    assert "late" not in run.summary["faults"] and "refused" not in run.summary["faults"]


def test_readings_that_a_fault_may_have_spoilt_are_dropped(first_search):
    run, taken_at = run_with({"kind": "restart", "at_s": first_search.start_s + 0.1})
    assert run.dwells[first_search.number - 1].readings > 1 and run.summary["faults"]["restart"] == 1
    assert not [time for time in taken_at if time < first_search.start_s + 0.9]
