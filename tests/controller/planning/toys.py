"""Rigs small enough to work out by hand.

A stroke is 100 counts at 1 ms each, settling takes 10 ms, a dwell 500 ms, and a gain is an SNR.
Users are numbered from 11, so that a row is never mistaken for a user.
"""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np

from controller.config.layout import Layout
from controller.config.schema import ActuatorSettings, Radio, Schedule, UserSettings
from controller.planning.actuators import Actuators
from controller.planning.plan import Plan
from controller.planning.problem import Problem

APART = [[3, 0], [0, 3]]
"""Each user hears one slot, at an SNR of 9."""
SWAP = np.array([[100, 0], [0, 100]])


def shutters(count=2, *, levels=101, sizes=None, backwards=(), curves=None, travel=100, caps=None, **fields):
    sizes = np.array(sizes or [1] * count)
    shut = travel * np.isin(np.arange(len(sizes)), backwards)
    layout = Layout([], sizes, shut, travel - shut, np.full(len(sizes), levels), np.full(len(sizes), 0.1))
    settings = ActuatorSettings(settle_ms=10, **(caps or {}))
    config = SimpleNamespace(schedule=Schedule(), actuators=settings, skew_s=0.0)
    for name in {"ramp_s", "lag_s", "backlash"} & set(fields):
        fields[name] = np.full(len(sizes), fields[name], float)
    return replace(Actuators.build(layout, config, curves), **fields)


def toy(channels=APART, rig=None, *, feed=1, margin=1, needs=None, link_s=0.0, background=None, **schedule):
    channels = np.array(channels, complex)
    decibels = {"max_feed_dbm": 10 * float(np.log10(feed)), "margin_db": 10 * float(np.log10(margin))}
    return Problem(
        tuple(range(11, 11 + len(channels))),
        channels,
        rig or shutters(channels.shape[-1]),
        Schedule(**{"min_rate": 0, "dwell_ms": 500, **schedule}),
        Radio(power_dbm=0, noise_dbm=0, **decibels),
        link_s,
        background=None if background is None else np.array(background, complex),
        needs={user: UserSettings(**own) for user, own in (needs or {}).items()},
    )


def priced(posed, levels=SWAP, order=None):
    return Plan.price(posed, np.array(order or range(len(levels))), np.array(levels), "given")


def positions(plan):
    return [dwell.positions.tolist() for dwell in plan.dwells]


def close(found, expected, tolerance=1e-7):
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)
