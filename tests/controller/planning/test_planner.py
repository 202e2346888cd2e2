import itertools
import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller import solve
from controller.errors import InputError
from controller.planning.planner import make_plan
from tests.support.rigs import problem


@settings(max_examples=25)
@given(
    st.integers(0, 999),
    st.sampled_from(["static", "dynamic"]),
    st.sampled_from([2, 3, 8, 400]),
    st.booleans(),
    st.sampled_from([1, 3]),
    st.sampled_from([14, 20, 30]),
)
def test_a_plan_keeps_to_the_hardware_and_prices_what_it_commands(seed, mode, levels, backwards, group, feed):
    posed = problem(
        seed=seed,
        cable__slots=20,
        schedule__mode=mode,
        radio__max_feed_dbm=feed,
        actuators={"min_position": 700, "max_position": 1099, "levels": levels, "reversed": backwards},
        actuators__groups=group,
    )
    plan = make_plan(posed)
    allowed = np.rint(np.linspace(700, 1099, levels))
    for before, dwell in zip(plan.dwells[-1:] + plan.dwells, plan.dwells, strict=False):
        assert np.abs(dwell.positions[:, None] - allowed).min(1).max() <= (
            levels == 3
        )  # 899.5 may go either way.
        a = np.repeat(np.abs(dwell.positions - (1099 if backwards else 700)) / 399, group)[:20]
        snr = 10**8.4 * abs(posed.channels[dwell.user - 1] @ a) ** 2 / (a @ a)
        assert dwell.rate == pytest.approx(np.log2(1 + snr) / 4)
        assert dwell.feed_gain == pytest.approx(1 / (a @ a))
        assert dwell.feed_gain <= 10 ** ((feed - 20) / 10) * (1 + 1e-9)
        longest = np.abs(dwell.positions - before.positions).max() / 399
        assert dwell.guard_s == pytest.approx(0.011 + 0.1 * longest if longest else 0)


def test_fine_actuators_lose_nothing():
    posed = problem(schedule__mode="dynamic")
    np.testing.assert_allclose(
        [d.rate for d in make_plan(posed).dwells], solve(posed.channels).rates, atol=1e-4
    )


def test_two_levels_are_chosen_by_gain_not_by_rounding():
    patterns = np.array(list(itertools.product([0, 1], repeat=10)))[1:]
    for seed in range(10):
        posed = problem(seed=seed, cable__slots=10, actuators__levels=2, schedule__mode="dynamic")
        best = (np.abs(patterns @ posed.channels.T) ** 2 / patterns.sum(1)[:, None]).max(0)
        rates = [dwell.rate for dwell in make_plan(posed).dwells]
        np.testing.assert_allclose(rates, np.log2(1 + 10**8.4 * best) / 4, atol=1e-4)


def test_a_dwell_that_is_too_short_is_refused_with_one_that_works():
    with pytest.raises(InputError, match="static") as refusal:
        make_plan(problem(schedule__mode="dynamic", schedule__dwell_ms=50))
    least = int(re.search(r"at least (\d+) ms", str(refusal.value))[1])
    assert (
        make_plan(problem(schedule__mode="dynamic", schedule__dwell_ms=least)).longest_guard_s < least / 1e3
    )
    assert make_plan(problem(schedule__mode="static", schedule__dwell_ms=5)).longest_guard_s == 0


def test_a_link_that_is_too_slow_is_refused():
    with pytest.raises(InputError, match="latency_timer"):
        make_plan(replace(problem(schedule__mode="dynamic"), link_s=0.6))


def test_a_feed_limit_that_no_pattern_meets_is_refused():
    with pytest.raises(InputError, match="max_feed_dbm"):
        make_plan(problem(radio__max_feed_dbm=-10))
