"""Bus servos that are slower than the config says, or that stop short."""

import pytest

from tests.support.rigs import SMALL, Recording

bus_servos = pytest.mark.parametrize("driver", ["dynamixel", "feetech"])


@bus_servos
@pytest.mark.parametrize(("mode", "dwell_ms", "frames"), [("dynamic", 500, 8), ("auto", 2000, 11)])
@pytest.mark.soak
def test_a_slow_group_read_does_not_hide_a_late_servo(driver, mode, dwell_ms, frames):
    run = Recording(
        boards__1__driver=driver,
        actuators={"stroke_ms": 130, "max_starts": 25},
        emulator__stroke_ms=175,
        schedule={"mode": mode, "dwell_ms": dwell_ms},
    ).run(frames)
    assert run.summary["faults"]["slow"] and not any(dwell.disturbed_ms for dwell in run.dwells[-8:])


@bus_servos
def test_stopping_15_counts_short_is_no_jam(driver):
    summary = Recording(**SMALL, boards__1__driver=driver, emulator__stop_short=15 / 682).run(3).summary
    assert (summary["faults"], summary["unsafe"]) == ({}, [])


@bus_servos
@pytest.mark.parametrize(("short", "actuators"), [(30, {}), (15, {"tolerance": 0.01})])
def test_a_near_miss_names_the_tolerance(driver, short, actuators):
    run = Recording(**SMALL, boards__1__driver=driver, actuators=actuators, emulator__stop_short=short / 682)
    jams = [fault.message for fault in run.run(2).faults if fault.kind == "jam"]
    assert jams and all("counts short" in each and "actuators.tolerance" in each for each in jams)
