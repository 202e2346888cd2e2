import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from controller.hardware.boards.clocksync import ClockSync
from firmware_protocol.messages import ticks_between


@given(st.floats(-5e-3, 5e-3), st.integers(0, 2**32 - 1) | st.just(2**32 - 5_000_000), st.integers(0, 999))
def test_drift_wrap_and_delayed_probes_leave_under_200_us(drift, start, seed):
    rng, sync = np.random.default_rng(seed), ClockSync()

    def board(time):
        return round(start + (time - 9000) * 1e6 * (1 + drift)) % 2**32

    for probe in range(60):
        sent = 9000 + probe / 2
        there, back = 0.002 + rng.exponential(50e-6, 2) + (rng.random(2) < 0.1) * 0.03
        sync.add(sent, sent + there + back, board(sent + there))
        if probe > 10:
            assert abs(ticks_between(sync.board_us(sent + 0.7), board(sent + 0.7))) < 200
