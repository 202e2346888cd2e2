import numpy as np
import pytest

from tests.support.paths import ROOT
from tests.support.rigs import SMALL, Recording


def test_ideal_shutters_deliver_what_was_planned():
    run = Recording(emulator__ideal=True, schedule__mode="dynamic").run(3)
    assert (run.summary["frames"], run.summary["dwells"], run.summary["missed_dwells"]) == (3, 12, 0)
    assert run.summary["goodput"] == pytest.approx(run.plans[0].goodput)
    assert run.summary["goodput"] < run.summary["planned_sum_rate"]
    assert run.summary["disturbed_grants"] == 0


def test_a_lossy_link_applies_no_wrong_position_and_misses_nothing():
    """benchmarks/lossy_link.py does the same for 4,000 dwells."""
    run = Recording(**SMALL, emulator__link={"drop": 0.05, "corrupt": 0.05}).run(25)
    assert run.summary["links"][0]["retries"] > 0.15 * run.summary["links"][0]["requests"]
    assert run.wrong_positions() == []
    assert run.summary["missed_dwells"] == 0
    assert sum(cause == "move" for _, cause, *_ in run.moves) - 1 == 100  # None twice.


def test_the_same_seed_gives_the_same_run():
    first, second, other = (Recording(seed=seed, emulator__link__corrupt=0.1).run(4) for seed in (5, 5, 6))
    assert (first.summary, first.events) == (second.summary, second.events)
    assert first.summary != other.summary


def test_boards_with_their_own_clocks_move_together():
    run = Recording(cable__slots=150, emulator__clock_ppm=3000, schedule__mode="dynamic").run(5)
    starts = np.array([dwell.start_s for dwell in run.dwells]) + 0.00005
    times = np.array([time for time, cause, *_ in run.moves if cause == "move" and time > starts[0] - 0.1])
    assert len(times) == 3 * 20
    assert np.abs(times[:, None] - starts).min(1).max() < 30e-6


@pytest.mark.parametrize(("state", "position"), [("shut", 1000), ("open", 2000), ("hold", np.nan)])
def test_the_run_ends_in_the_configured_safe_state(state, position):
    _, cause, _, commanded = Recording(safety__state=state).run(1).moves[-1]
    assert cause == "release"
    np.testing.assert_equal(commanded, position)


def test_a_bug_in_a_listener_still_leaves_the_shutters_safe():
    run = Recording()
    run.control.events.listeners.append(lambda event: 1 / (event.type != "dwell"))
    with pytest.raises(ZeroDivisionError):
        run.run(2)
    assert run.moves[-1][1] == "release"


@pytest.mark.parametrize("name", ["emulated", "grouped"])
def test_the_emulated_examples_beat_all_open(name):
    summary = Recording(ROOT / "configs" / f"{name}.toml").run(2).summary
    assert summary["goodput"] > summary["all_open_goodput"]
