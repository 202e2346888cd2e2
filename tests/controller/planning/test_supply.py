"""The supply's caps hold for the true shafts, and `scan` gives the currents that follow."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.supervision.stopping.making_safe import make_safe
from tests.controller.planning.toys import shutters
from tests.support.rigs import SMALL, Recording, options

CAPS = ("max_starts", "max_moving", "max_starts_per_rail", "max_moving_per_rail")


def one_by_one(travel, overrun, rail_of, caps):
    """The rule itself: in each wave, every servo that waits is offered a start, the longest first."""
    starts, wave = {}, 0
    waiting = sorted((row for row, each in enumerate(travel) if each), key=lambda row: -travel[row])
    while waiting:
        for row in list(waiting):
            moving = [other for other, at in starts.items() if at + travel[other] + overrun > wave]
            starting = [other for other in moving if starts[other] == wave]
            on_rail = [[n for n in some if rail_of[n] == rail_of[row]] for some in (starting, moving)]
            if all(
                len(some) < caps.get(key, np.inf)
                for key, some in zip(CAPS, (starting, moving, *on_rail), strict=True)
            ):
                starts[row] = wave
                waiting.remove(row)
        wave += 1
    return [starts.get(row, 0) for row in range(len(travel))]


@given(
    st.dictionaries(st.sampled_from(CAPS), st.integers(1, 4)),
    st.sampled_from([1, 3, 7, [1, 4, 2]]),
    st.lists(st.lists(st.sampled_from([0, 0.25, 1, 2.5, 6]), min_size=7, max_size=7), min_size=1, max_size=3),
)
def test_waves_for_many_moves_at_once_are_those_found_one_by_one(caps, rails, travel):
    found = shutters(7, caps=caps | {"rails": rails}).caps
    expected = [one_by_one(each, 0.5, found.rail_of, caps) for each in travel]
    assert found.waves(np.array(travel, float), 0.5).tolist() == expected


def watch(run):
    """Gives the most that truly start together and that move together, on any rail of four and in all."""
    most, devices, loop = Counter(), run.parts.emulator.devices, run.parts.clock.loop
    last = [None, np.zeros(8, bool)]

    def sample():
        loop.call_later(0.004, sample)
        shafts = run.parts.emulator.positions()
        moving = np.zeros(8, bool) if last[0] is None else shafts != last[0]
        for key, chosen in (("starts", moving & ~last[1]), ("moving", moving)):
            most[f"max_{key}"] = max(most[f"max_{key}"], chosen.sum())
            most[f"max_{key}_per_rail"] = max(most[f"max_{key}_per_rail"], chosen.reshape(2, 4).sum(1).max())
        last[:] = shafts, moving

    assert len(devices) == 2
    loop.call_soon(sample)
    return most


@pytest.mark.parametrize("glide", [False, True])
@pytest.mark.parametrize("cap", ["max_moving", "max_starts_per_rail", "max_moving_per_rail"])
def test_the_true_shafts_keep_to_a_cap_from_the_first_move_to_the_exit(cap, glide):
    rig = {"boards": [{}, {}], "room__users": 2, "emulator__ideal": True, "schedule__glide": glide}
    run = Recording(**SMALL, **rig, schedule__dwell_ms=700, actuators={cap: 2, "stroke_ms": 60})
    most = watch(run)
    assert run.run(1).summary["missed_dwells"] == 0 and not run.summary["faults"]
    assert most[cap] == 2


def test_lcxctl_safe_keeps_to_a_cap_on_moving_servos_across_boards():
    run = Recording(
        **SMALL, boards=[{}, {}], emulator__ideal=True, safety__state="open", actuators__max_moving=3
    )
    most, loaded = watch(run), run.parts.loaded
    verdicts = run.parts.clock.run(make_safe(run.parts.boards, loaded.actuators, loaded.config, clear=False))
    assert all(each.safe for each in verdicts) and most["max_moving"] == 3


@pytest.mark.parametrize(
    ("settings", "rails_a", "peak_a"),
    [
        ({}, [40, 40, 40, 5], 125),
        ({"max_starts": 5}, [18, 18, 18, 5], 35),
        ({"max_starts_per_rail": 4, "max_moving_per_rail": 8}, [12, 12, 12, 5], 41),
        ({"max_starts": 12, "max_moving": 24, "rails": [30, 20]}, [36, 34], 36),
        ({"max_starts": 2, "rails": 50, "stall_a": 0.4}, [20], 20),
    ],
)
def test_scan_gives_the_peak_currents(lcxctl, settings, rails_a, peak_a):
    supply = lcxctl("scan", "--json", *options(actuators=settings)).json["supply"]
    assert [rail["peak_a"] for rail in supply["rails"]] == pytest.approx(rails_a)
    assert supply["peak_a"] == pytest.approx(peak_a)
    assert supply["all_at_once_a"] == pytest.approx(50 * settings.get("stall_a", 2.5))


def test_scan_warns_of_a_terminal_only_where_it_would_be_overloaded(lcxctl):
    boards = [{"actuators": 17}, {"driver": "maestro", "actuators": 2}, {"driver": "dynamixel"}]
    shown = lcxctl("scan", *options(boards=boards, cable__slots=21)).out
    assert "about 3 A, so power the servos of rail 1 through" in shown
    assert "rail 4, actuators 20 to 21: peak 2.9 A" in shown


@pytest.mark.parametrize("device", ["native", "maestro", "dynamixel", "feetech"])
def test_no_starter_starts_a_whole_rail_at_once(lcxctl, device):
    lcxctl("init", "--device", device, "--port", "emulated")
    rail = lcxctl("scan", "rig.toml", "--json").json["supply"]["rails"][0]
    assert rail["peak_a"] < 0.7 * rail["all_at_once_a"]


def test_rails_must_add_up(lcxctl):
    outcome = lcxctl("scan", *options(actuators__rails=[16, 16]))
    assert (
        outcome.code == 2 and "actuators.rails adds up to 32 actuators; make it add up to 50" in outcome.err
    )


@pytest.mark.parametrize("key", ["rails", "groups"])
def test_an_empty_list_is_called_too_short_and_not_a_bad_integer(lcxctl, key):
    assert "at least 1 item" in lcxctl("scan", "--set", f"actuators.{key}=[]").err
