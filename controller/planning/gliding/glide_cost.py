"""A rough price for a glide, by which plans are searched before any is cut into pieces."""

from dataclasses import replace

import numpy as np

from controller.arrays import Floats
from controller.planning import rounding
from controller.planning.problem import Problem

GLIDE_PRICE = 0.12
"""About this share of the rate is lost while shutters glide."""
_SHORTEST_REST_S = 0.01


def rest_s(problem: Problem) -> float:
    """The shutters stand still for this long in every dwell, so that each move can be confirmed."""
    return max(problem.link_s, _SHORTEST_REST_S)


def with_room_to_glide(problem: Problem) -> Problem:
    """A vector that fills a fixed feed's cap would exceed it as soon as any blade might have moved."""
    if not (problem.is_capped and problem.schedule.glide and problem.schedule.most_open):
        return problem
    most_open = rounding.CAP_ROOM * problem.schedule.most_open
    return replace(problem, schedule=problem.schedule.model_copy(update={"most_open": most_open}))


def airtime_lost(moving_s: Floats, room_s: Floats) -> tuple[Floats, Floats]:
    """Gives the seconds that glides of this length lose, and the slope. What overruns `room_s` is lost."""
    over_s = np.maximum(moving_s - rounding.GLIDE_ROOM * room_s, 0)
    return GLIDE_PRICE * moving_s + over_s, np.where(over_s > 0, GLIDE_PRICE + 1, GLIDE_PRICE)
