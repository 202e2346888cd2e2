"""An emulated native board without feedback stands for our firmware, and is as late as that is."""

import re

import numpy as np
import pytest

from tests.support.paths import FIRMWARE
from tests.support.rigs import Recording


def run_and_lateness_ms(feedback):
    """For each true move, how long after the start of its dwell it came."""
    run = Recording(schedule__mode="dynamic", emulator={"ideal": True, "feedback": feedback}).run(10)
    starts = np.array([dwell.start_s for dwell in run.dwells]) + run.control.events.epoch
    times = np.array([time for time, cause, *_ in run.moves if cause == "move" and time > starts[0]])
    return run, (times - starts[np.searchsorted(starts, times) - 1]) * 1e3


def test_it_declares_the_delay_of_the_firmware_and_really_has_one():
    source = (FIRMWARE / "mega2560" / "main.c").read_text()
    declared_ms = int(re.search(r"#define OUTPUT_DELAY_US (\d+)", source)[1]) / 1e3
    run, late_ms = run_and_lateness_ms(feedback=False)
    assert run.parts.boards[0].delay_s * 1e3 == pytest.approx(declared_ms)
    assert 1.5 < late_ms.min() < 6 and 22 < late_ms.max() < declared_ms
    assert run.summary["disturbed_grants"] == 0 and run.wrong_positions() == []


def test_a_board_with_feedback_has_none():
    run, late_ms = run_and_lateness_ms(feedback=True)
    assert run.parts.boards[0].delay_s == 0 and late_ms.max() < 0.2
