"""Settings for users who move, and baselines that are worked out from the emulator's truth alone."""

from pathlib import Path

import numpy as np

HALL = Path(__file__).parents[1] / "data" / "hall-walk.npz"
FOLLOWING = {"sounding__on_drop_db": 1.5}
TAGS = {"emulator__tags": {"every_s": 0.5, "error_m": 0.3}}
LOOKS = 8


def walking(speed_m_per_s, users=4):
    people = [{"user": user, "kind": "walk", "speed_m_per_s": speed_m_per_s} for user in range(1, users + 1)]
    return {"emulator__people": people}


def reseating(seed, first_at_s, users=4):
    """One user moves 20 cm every minute."""
    return {"emulator__people": [{"user": 1 + seed % users, "kind": "reseat", "at_s": first_at_s}]}


def _channels(run, user, start_s, stop_s):
    """Moments × cases × slots."""
    emulator = run.parts.emulator
    times = (
        run.control.events.epoch
        - emulator.started_at
        + start_s
        + (stop_s - start_s) * (np.arange(LOOKS) + 0.5) / LOOKS
    )
    return np.array([emulator.air.movers[user].channel(time)[0] for time in times])


def _goodput_of_one_slot(run, slot_for):
    config, total, last = run.parts.config, 0.0, None
    dwell_s, users = config.schedule.dwell_ms / 1e3, run.dwells[0].users
    for dwell in run.dwells:
        snr = np.abs(_channels(run, dwell.user, dwell.start_s, dwell.start_s + dwell_s)) ** 2 * 10 ** (
            config.radio.snr_db / 10
        )
        slot = slot_for(dwell.user, snr.mean((0, 1)))
        guard_s = 0 if slot == last else (config.actuators.stroke_ms + config.actuators.settle_ms) / 1e3
        capacity, last = np.log2(1 + snr[..., slot]).mean(), slot
        if capacity / users >= config.schedule.min_rate:
            total += capacity * (1 - guard_s / dwell_s)
    return total / len(run.dwells)


def best_slot_oracle(run):
    """In each of that run's dwells, open the slot whose true power is greatest over the dwell."""
    return _goodput_of_one_slot(run, lambda user, strengths: strengths.argmax())


def one_slot_left_open(run):
    """Keep to each user's best slot in their first dwell."""
    slots = {}
    return _goodput_of_one_slot(run, lambda user, strengths: slots.setdefault(user, strengths.argmax()))
