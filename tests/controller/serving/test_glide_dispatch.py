"""A glide's pieces are priced for one move. The frame loop grants them only if that is the move it makes."""

import pytest

from tests.support.rigs import Recording
from tests.support.sampling import Sampler

GLIDING = {
    "seed": 6,
    "cable__slots": 8,
    "room": {"length_m": 8, "width_m": 4},
    "emulator__ideal": True,
    "schedule": {"glide": True, "dwell_ms": 120},
}


def after_the_still_grant_of(dwell, run, act):
    done = []

    def hear(event):
        if event.type == "grant" and event.dwell == dwell and not event.moving and not done:
            done.append(act(event))

    run.listen(hear)


def glides_into(run, number):
    return any(moving and start_ms < 1 for start_ms, *_, moving in run.dwells[number - 1].pieces)


@pytest.fixture(scope="module")
def undisturbed():
    return Recording(**GLIDING).run(3)


def test_after_a_move_that_was_never_made_the_next_has_a_guard(undisturbed):
    run = Recording(**GLIDING)
    sampler = Sampler(run)
    after_the_still_grant_of(6, run, lambda grant: run.parts.clock.stall(0.32))
    run.run(3)
    assert [dwell.number for dwell in run.dwells if dwell.missed] == [7]
    assert glides_into(undisturbed, 8) and not glides_into(run, 8) and run.dwells[7].guard_ms > 0
    assert sampler.worst_shortfall < 1e-6 and sampler.most_radiated <= 1 + 1e-9


def test_no_glide_begins_while_an_earlier_move_is_under_way(undisturbed):
    run, boundary = Recording(**GLIDING), undisturbed.dwells[6].start_s

    def prolong_its_move(grant):
        run.control.rig.still_at = boundary - 0.001

    after_the_still_grant_of(6, run, prolong_its_move)
    run.run(3)
    assert glides_into(undisturbed, 7) and not glides_into(run, 7)
    assert not [time for time, *_ in run.moves if boundary - 0.05 < time < boundary - 0.001]
