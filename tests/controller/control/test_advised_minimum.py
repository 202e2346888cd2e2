"""When a run advises a lower minimum rate, and from which figures."""

from types import SimpleNamespace

import pytest

from controller.clock import VirtualClock
from controller.control.run import Run


@pytest.mark.parametrize(
    ("rates", "outage", "present", "advised_from"),
    [
        ([(4, 3), (2, 2)], [], [1, 2], None),
        ([(4, 3), (0.5, 0.25)], [2], [1, 2], ([1, 2], 0.75)),
        ([(4, 3), (1, 0.5)], [2], [1, 2], ([1, 2], 0.5)),
        ([(4, 8), (0.5, 0.5)], [2], [1, 2], ([1, 2], 1)),
        ([(0.5, 0.4), (0.5, 0.1)], [1, 2], [1, 2], ([1, 2], 0.2)),
        ([(4, 3), (0.5, 0)], [2], [1, 2], ([1], 0.75)),
        ([(4, 1), (0.5, 0.25)], [2], [2], ([2], 0.5)),
        pytest.param([(4, 3), (1, 0)], [2], [1, 2], None, id="planned for, but never given a dwell"),
        pytest.param([(4, 3), (0.5, 0.25)], [2], [1], None, id="gone"),
        pytest.param([(0.5, 0)], [1], [1], None, id="nothing delivered"),
    ],
)
def test_advice_goes_by_the_least_share_of_a_plan_that_a_served_user_got(
    monkeypatch, rates, outage, present, advised_from
):
    """`rates` are each user's planned and delivered ones, against a minimum of 1."""
    monkeypatch.setattr(
        "controller.control.run.min_rate_for_all",
        lambda _, delivered, kept: (list(delivered), round(kept, 6)),
    )
    users = [
        {"user": user, "planned_rate": planned, "delivered_rate": delivered, "min_rate": 1}
        for user, (planned, delivered) in enumerate(rates, 1)
    ]
    clock = VirtualClock()
    run = SimpleNamespace(
        tally=SimpleNamespace(totals=lambda: {"users": users, "outage": outage}, latest_rate=float),
        plans=SimpleNamespace(latest=SimpleNamespace(problem=None), channels=dict.fromkeys(present)),
        _rig=SimpleNamespace(clock=clock),
    )
    assert clock.run(Run.min_rate_for_all(run)) == advised_from
