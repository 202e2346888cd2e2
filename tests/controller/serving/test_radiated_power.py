"""Whatever fails, no grant radiates over the nominal power for longer than it takes to notice."""

import re

import numpy as np
import pytest

from controller.errors import InputError
from controller.serving.events import Withdrawal
from tests.support.rigs import DRIVERS, SMALL, Recording, options, parts

AT_S = 3.3


def rig(*faults, driver="native", boards=2, feedback=True, **settings):
    emulator = {"ideal": True, "feedback": feedback, "faults": list(faults)}
    room = {"cable__slots": 12, "room__length_m": 12, "seed": 2}
    return Recording(**SMALL | room | settings, boards=[{"driver": driver}] * boards, emulator=emulator)


def true_excess_db(run, frames, after_s):
    """Runs it, and gives each grant's excess by the blades themselves, sampled as they stand."""
    loop, found = run.parts.clock.loop, []

    def sample():
        loop.call_later(0.02, sample)
        withdrawn, now = {each.number for each in run.of(Withdrawal)}, loop.time()
        for grant in run.grants[-60:]:
            if grant.start_s <= now < grant.stop_s and grant.number not in withdrawn:
                power = grant.feed_gain * np.sum(np.abs(run.parts.emulator.amplitudes(now)) ** 2)
                found.append(10 * np.log10(power))

    loop.call_at(after_s, sample)
    run.run(frames)
    return np.array(found)


def test_a_board_that_dies_with_its_shutters_open_is_counted_as_open():
    run = rig({"kind": "restart", "at_s": AT_S}, {"kind": "vanish", "at_s": AT_S})
    assert -0.5 < true_excess_db(run, 5, AT_S + 1).max() < 0.01


@pytest.mark.parametrize("state", ["shut", "open", "hold"])
@pytest.mark.parametrize(("driver", "feedback"), [("native", False), *((name, True) for name in DRIVERS)])
@pytest.mark.parametrize("at_s", [2.95, AT_S])
def test_a_loss_of_power_in_a_move_or_at_rest(driver, feedback, state, at_s):
    fault = {"kind": "power_loss", "at_s": at_s}
    run = rig(fault, driver=driver, feedback=feedback, safety__state=state, schedule__min_rate=0.1)
    assert true_excess_db(run, 4, at_s + 1).max() < 0.01 and run.summary["faults"]["absent"] == 1


def test_glides_allow_for_the_absent_shutters_too():
    run = rig({"kind": "power_loss", "at_s": AT_S}, schedule__glide=True, schedule__mode="auto")
    assert true_excess_db(run, 5, AT_S + 1).max() < 0.01
    assert any(grant.moving for grant in run.grants if grant.start_s > AT_S + 3)


def test_the_whole_gain_comes_back_with_the_power():
    run = rig({"kind": "power_loss", "at_s": AT_S, "for_s": 4}).run(7)
    assert run.summary["faults"]["recovered"] == 1
    assert sum(each.goodput for each in run.dwells[-4:]) == pytest.approx(4 * run.plans[0].goodput, rel=0.01)


@pytest.mark.parametrize("driver", ["dynamixel", "feetech"])
def test_a_bank_of_bus_servos_that_dies_on_its_way_shut(driver):
    healthy = rig(driver=driver, boards=1).run(2)
    at_s = healthy.dwells[3].start_s + 0.03
    run = rig({"kind": "power_loss", "actuator": 1, "count": 8, "at_s": at_s}, driver=driver, boards=1)
    assert true_excess_db(run, 4, at_s + 1).max() < 0.01 and run.summary["faults"]["servo"] == 8


def test_a_binary_shutter_that_jams_part_open_is_not_counted_as_shut():
    settings = {"boards": 1, "schedule__binary": True}
    healthy = rig(**settings).run(2)
    first, second = np.array(healthy.plans[0].positions[:2])
    jam = {"kind": "jam", "actuator": int(np.argmax(second - first)) + 1}
    run = rig(jam | {"at_s": healthy.dwells[1].start_s + 0.04}, **settings)
    assert true_excess_db(run, 3, 3).max() < 0.01 and run.summary["faults"]["jam"] == 1


def test_grants_stop_when_too_little_is_left_and_the_board_is_named():
    fault = {"kind": "power_loss", "board": 2, "at_s": AT_S, "for_s": 5}
    run = rig(fault, safety__state="open", schedule__min_rate=2.9).run(7)
    (notice,) = [each for each in run.faults if each.kind == "plan"]
    assert notice.message.startswith("grants have stopped: too little is left without board 2 (native")
    assert not [each for each in run.grants if notice.time_s < each.start_s < AT_S + 5]
    assert any("without board 2" in each.reason for each in run.of(Withdrawal))
    assert not run.dwells[-1].missed


def test_the_only_board_is_named_when_it_is_gone_and_the_radio_is_not_blamed():
    told = " ".join(each.message for each in rig({"kind": "vanish", "at_s": AT_S}, boards=1).run(4).faults)
    assert "too little is left without board 1" in told and "feed" not in told


def test_a_watchdog_that_would_open_the_shutters_under_a_grant_is_refused():
    with pytest.raises(InputError, match="would open its shutters 300 ms after") as refusal:
        rig(safety={"state": "open", "watchdog_ms": 300}).run(1)
    shortest_ms = int(re.search(r"may stand for (\d+) ms", str(refusal.value))[1])
    for at_s in AT_S + np.linspace(0, 0.5, 6):
        run = rig(
            {"kind": "vanish", "at_s": float(at_s)}, safety={"state": "open", "watchdog_ms": shortest_ms}
        )
        run.run(3)
        opened_at = min(time for time, cause, *_ in run.moves if cause == "watchdog")
        assert run.of(Withdrawal)[0].time_s < opened_at


@pytest.mark.parametrize(("driver", "state"), [("native", "shut"), ("native", "hold"), ("maestro", "open")])
def test_a_short_watchdog_that_opens_nothing_is_accepted(driver, state):
    assert rig(driver=driver, safety={"state": state, "watchdog_ms": 300}).run(1).summary["frames"] == 1


def test_the_emulator_finds_the_peak_of_a_grant_wherever_it_falls():
    built = parts(**SMALL, emulator__ideal=True)
    shutters, layout = built.emulator.devices[0].shutters, built.loaded.layout
    shutters.command(layout.open.astype(float), 0.1)
    shutters.command(layout.shut.astype(float), 0.25)
    built.clock.stall(1)
    delivery = built.emulator.snapshot().deliver(1, 0, 1, feed_gain=0.5)
    assert delivery.radiated == pytest.approx(4) and delivery.disturbed_s == pytest.approx(0.22)


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"kind": "power_loss", "count": 2}, "names its first actuator"),
        ({"kind": "jam", "actuator": 1, "count": 2}, "count is for a power_loss"),
        ({"kind": "power_loss", "actuator": 7, "count": 3}, "names actuator 9, but the rig has 8"),
    ],
)
def test_a_bank_must_lie_on_the_rig(lcxctl, fault, words):
    outcome = lcxctl("run", *options(**SMALL, emulator__faults=[fault]))
    assert outcome.code == 2 and words in outcome.err


@pytest.mark.parametrize("driver", ["dynamixel", "feetech"])
def test_a_servo_whose_power_returns_just_before_the_end_is_still_made_safe(driver):
    run = rig(
        {"kind": "power_loss", "actuator": 2, "at_s": 1.5}, driver=driver, boards=1, safety__state="open"
    )

    def restore_power(event):
        if event.type == "dwell" and event.number == 8:
            run.parts.emulator.devices[0].set_servo_power(slice(1, 2), True, run.parts.clock.now())

    run.listen(restore_power)
    assert run.run(2).summary["unsafe"] == [] and run.summary["faults"]["servo"] == 1
    assert (run.parts.emulator.positions() == run.parts.loaded.layout.open).all()


@pytest.mark.parametrize("back", [2, 4])
def test_whichever_of_two_silent_servos_comes_back_is_found(back):
    faults = [
        {"kind": "power_loss", "actuator": each, "at_s": 1.5, "for_s": 2 if each == back else 99}
        for each in (2, 4)
    ]
    run = rig(*faults, driver="feetech", boards=1).run(6)
    assert f"actuator {back} is answering again" in str(run.faults)
