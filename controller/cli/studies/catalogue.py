"""The studies, and what each trial of one computes."""

from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from controller.arrays import Complexes, Floats
from controller.config.layout import group_labels, group_sizes, lay_out
from controller.config.schema import ActuatorSettings, BoardSettings, Schedule
from controller.control.assembly import RigConfig
from controller.control.assembly.physics import FINER, room_channels
from controller.planning.actuators import Actuators
from controller.planning.planner import make_plan
from controller.planning.problem import Problem
from controller.planning.solvers import solve
from controller.planning.solvers.metrics import all_open_rates, rates_under, sum_rate
from simulator.room import Room

Schemes = Callable[[RigConfig, Room], dict[str, Floats]]
"""Each scheme's rate for each user."""

_ROOM_STREAM = 3
"""Part of each trial's seed. Changing it changes every study's rooms."""


def _solved(config: RigConfig, channels: Complexes, methods: tuple[str, ...]) -> dict[str, Floats]:
    groups = group_labels(group_sizes(config.actuators.groups, config.cable.slots))
    snr_db, min_rate = config.radio.snr_db, config.schedule.min_rate
    results = {"all open": all_open_rates(channels, snr_db)}
    for method, mode, binary in product(methods, ("static", "dynamic"), (True, False)):
        kind = f"{mode} binary" if binary else mode
        results[f"{kind}, {method}"] = solve(channels, mode, binary, method, snr_db, min_rate, groups).rates
    return results


def _paper_and_best(config: RigConfig, room: Room) -> dict[str, Floats]:
    fixed = all_open_rates(room.fixed_array_channels(), config.radio.snr_db)
    return {"fixed antenna": fixed} | _solved(config, room.channels(), ("paper", "best"))


def _best_alone(config: RigConfig, room: Room) -> dict[str, Floats]:
    return _solved(config, room.channels(), ("best",))


def _quantized(config: RigConfig, room: Room) -> dict[str, Floats]:
    """Through the controller's own planner, beside plain rounding of the continuous optimum."""
    channels, snr_db, steps = room.channels(), config.radio.snr_db, (config.actuators.levels or 2) - 1
    settings = ActuatorSettings(groups=config.actuators.groups, levels=steps + 1)
    rig = config.model_copy(update={"actuators": settings, "actuator": {}, "boards": [BoardSettings()]})
    actuators = Actuators.build(lay_out(rig, config.cable.slots), rig)
    results = {"all open": all_open_rates(channels, snr_db)}
    for mode in ("static", "dynamic"):
        schedule = Schedule(mode=mode, min_rate=config.schedule.min_rate)
        plan = make_plan(Problem(tuple(range(len(channels))), channels, actuators, schedule, config.radio))
        exact = solve(
            channels, mode, snr_db=snr_db, min_rate=schedule.min_rate, groups=actuators.layout.actuator_of
        )
        rounded = np.rint(exact.apertures * steps)
        results[f"{mode}, best"] = np.array([dwell.rate for dwell in plan.dwells])
        results[f"{mode}, rounded"] = rates_under(channels, rounded, snr_db)
    return results


def _across_the_band(config: RigConfig, room: Room) -> dict[str, Floats]:
    """Each scheme is scored on finer frequencies than it was told of."""
    told, true = (room_channels(room, config, finer).gains for finer in (1, FINER))
    snr_db, min_rate = config.radio.snr_db, config.schedule.min_rate
    groups = group_labels(group_sizes(config.actuators.groups, config.cable.slots))
    strongest = (np.abs(told.reshape(len(told), -1, config.cable.slots)) ** 2).mean(1).argmax(1)
    apertures = {"all open": np.ones(config.cable.slots), "one slot": np.eye(config.cable.slots)[strongest]}
    for mode in ("static", "dynamic"):
        for name, channels in (("best", told), ("at the carrier", room.channels())):
            apertures[f"{mode}, {name}"] = solve(
                channels, mode, snr_db=snr_db, min_rate=min_rate, groups=groups
            ).apertures
    return {name: rates_under(true, each, snr_db) for name, each in apertures.items()}


class Study(NamedTuple):
    key: str
    """The config key that is swept."""
    values: tuple[float, ...]
    label: str
    schemes: Schemes
    logarithmic: bool = False
    unit: float = 1.0
    """Of the plot's axis."""


STUDIES = {
    "power": Study("radio.power_dbm", (0, 5, 10, 15, 20, 25, 30), "transmit power (dBm)", _paper_and_best),
    "rate": Study(
        "schedule.min_rate", (0.25, 0.5, 0.75, 1, 1.25, 1.5, 2), "target rate (bit/s/Hz)", _paper_and_best
    ),
    "width": Study("room.width_m", (10, 20, 30, 40, 50), "room width (m)", _paper_and_best),
    "users": Study("room.users", (2, 4, 6, 8, 10, 12, 14), "users", _paper_and_best),
    "groups": Study(
        "actuators.groups", (1, 2, 3, 5, 10, 25), "slots per actuator", _best_alone, logarithmic=True
    ),
    "resolution": Study(
        "actuators.levels", (2, 3, 4, 8, 16, 64), "positions per actuator", _quantized, logarithmic=True
    ),
    "bandwidth": Study(
        "radio.bandwidth_hz",
        (1e6, 5e6, 20e6, 40e6, 100e6),
        "bandwidth (MHz)",
        _across_the_band,
        logarithmic=True,
        unit=1e6,
    ),
}


def run_trial(name: str, setups: list[RigConfig], trial: int) -> dict[str, Any]:
    """One random room at each swept value. It depends on the seed and the trial's number alone."""
    results: dict[str, list[tuple[float, float]]] = {}
    for config in setups:
        room = Room.draw(config.cable, config.room, np.random.default_rng([config.seed, _ROOM_STREAM, trial]))
        least = config.schedule.min_rate
        for scheme, rates in STUDIES[name].schemes(config, room).items():
            results.setdefault(scheme, []).append(
                (round(sum_rate(rates, least), 9), float(np.mean(rates < least)))
            )
    return {"trial": trial, "results": results}
