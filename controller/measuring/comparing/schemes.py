"""The ways of setting the shutters that are compared."""

import re
from dataclasses import replace

import numpy as np

from controller.arrays import Ints
from controller.errors import InputError
from controller.planning.planner import best_single_actuators, levels_for
from controller.planning.problem import Problem

BASELINE = "all_open"
OURS = (BASELINE, "one_slot", "binary", "static", "dynamic")
MOST_SCHEMES = 20
NAME = re.compile(r"[^\W\d_][\w .+-]{0,39}(?<! )")
"""It begins with a letter, so that no spreadsheet takes it for a formula."""


def our_schemes(problem: Problem) -> dict[str, Ints]:
    """Each scheme's positions, users × actuators."""
    actuators = problem.actuators
    two_levels = actuators.open_or_shut()
    binary = replace(
        problem, actuators=two_levels, schedule=problem.schedule.model_copy(update={"binary": True})
    )
    all_open = np.ones((len(problem.users), len(actuators.rows)), int)
    return {
        BASELINE: two_levels.positions[actuators.rows, all_open],
        "one_slot": two_levels.positions[actuators.rows, best_single_actuators(problem).astype(int)],
        "binary": two_levels.positions[actuators.rows, levels_for(binary, "dynamic")],
        "static": actuators.positions[actuators.rows, levels_for(problem, "static")],
        "dynamic": actuators.positions[actuators.rows, levels_for(problem, "dynamic")],
    }


def check_own_names(names: list[object]) -> None:
    if len(names) + len(OURS) > MOST_SCHEMES:
        raise InputError(
            f"there are {len(names)} schemes of your own; the limit is {MOST_SCHEMES - len(OURS)}"
        )
    for name in names:
        if name in OURS:
            raise InputError(f"the scheme {name} is always measured; give yours another name")
        if not (isinstance(name, str) and NAME.fullmatch(name)):
            raise InputError(
                f"{name!r:.60} cannot name a scheme; begin with a letter, and use up to 40 letters, digits, "
                "spaces and any of _.+-"
            )
