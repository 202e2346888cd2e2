import pytest

from controller.clock import VirtualClock
from controller.supervision.stillness import wait_until_still
from tests.controller.supervision.scripted import status


@pytest.mark.parametrize(
    ("seen", "not_before", "reads"),
    [
        ([status(1000), status(1001)], 0, 2),
        ([status(1000), status(1002), status(1002)], 0, 3),
        ([status(1000), status(1000, moving=[0]), status(1000)], 0, 3),
        ([status(1000)] * 5, 0.25, 5),
        ([status(1000), status(2000)], 9, 2),
        ([status(1000, moving=[0])] * 62, 1.05, 62),
    ],
    ids=["noise", "creep", "motion", "too early", "arrival", "hunting"],
)
def test_the_wait_ends_at_rest_on_arrival_or_when_it_is_hopeless(seen, not_before, reads):
    clock, given = VirtualClock(), []

    async def read():
        given.append(seen[len(given)])
        return given[-1]

    last = clock.run(wait_until_still(read, clock, not_before, lambda each: each.positions[0] == 2000))
    assert len(given) == reads and last is given[-1]
