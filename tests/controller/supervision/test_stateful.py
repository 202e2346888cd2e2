import pytest
from hypothesis import HealthCheck, settings
from hypothesis.stateful import run_state_machine_as_test

from tests.support.machine import RIGS, machine_for


@pytest.mark.parametrize("rig", RIGS)
def test_any_requests_among_any_faults(rig):
    """A small seeded part of benchmarks/stateful.py."""
    brief = settings(max_examples=3, stateful_step_count=15, suppress_health_check=list(HealthCheck))
    run_state_machine_as_test(machine_for(rig), settings=brief)
