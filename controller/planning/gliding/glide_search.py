"""Auto mode's search, with moves priced as glides."""

import numpy as np

from controller.arrays import Ints
from controller.planning.auto import can_move, search_frames, worth
from controller.planning.cycles import is_within_cap
from controller.planning.gliding.glide_cost import rest_s, with_room_to_glide
from controller.planning.gliding.glide_plan import better_of, glided
from controller.planning.plan import Plan
from controller.planning.problem import Problem


def plan_for_gliding(problem: Problem, guarded: Plan, static: Ints, dynamic: Ints) -> Plan:
    """`guarded` is the best plan without gliding, and is kept unless one that glides beats it."""
    frames = [(np.arange(len(problem.users)), dynamic)]
    if problem.schedule.method == "best" and can_move(problem):
        frames = [
            (order, found[worth(problem, order, found, gliding=True)[0].argmax()])
            for order, found in search_frames(with_room_to_glide(problem), static, dynamic, rest_s(problem))
        ]
    candidates = [
        glided(problem, Plan.price(problem, order, levels, ""))
        for order, levels in frames
        if is_within_cap(problem, levels)
    ]
    if not any(each and each.goodput > guarded.goodput for each in candidates):
        candidates.append(glided(problem, guarded))
    return better_of(problem, guarded, candidates, "auto")
