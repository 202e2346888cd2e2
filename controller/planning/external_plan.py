"""A plan from apertures that someone else has chosen: quantized, timed and checked, but not improved."""

import numpy as np

from controller.arrays import Floats
from controller.errors import InputError
from controller.planning import rounding
from controller.planning.gliding.glide_plan import better_of, glided
from controller.planning.plan import Plan
from controller.planning.planner import require_cycles_within_cap, why_too_short
from controller.planning.problem import Problem


def plan_as_given(problem: Problem, apertures: Floats) -> Plan:
    """`apertures` is users × slots, from 0 to 1. Raises InputError if the rig cannot keep to them."""
    actuators = problem.actuators
    wanted = actuators.per_actuator(apertures)
    for row, norm in enumerate(wanted**2 @ problem.sizes):
        if norm < rounding.NORM_ACCEPTED * problem.min_norm:
            raise InputError(
                f"the planner's apertures for user {problem.users[row]} have a sum of squares of {norm:.3g}, "
                f"which needs more feed gain than the radio's {problem.radio.max_feed_gain:.3g}; "
                f"scale them up to at least {problem.min_norm:.3g}, or raise radio.max_feed_dbm"
            )
        if problem.is_capped and rounding.NORM_ACCEPTED * norm > (cap := problem.schedule.most_open or 0):
            raise InputError(
                f"the planner's apertures for user {problem.users[row]} have a sum of squares of {norm:.3g}, "
                f"and schedule.most_open is {cap:g}; scale them down, or raise it"
            )
    order = np.arange(len(problem.users))
    plan = Plan.price(problem, order, problem.levels_within_cap(wanted), "as the given planner chose")
    if problem.schedule.glide:
        plan = better_of(problem, plan, [glided(problem, plan)], plan.reason)
    if not plan.fits(problem):
        raise InputError(f"{why_too_short(problem, plan)}, or have the planner move less")
    require_cycles_within_cap(problem, plan, "have the planner move less")
    return plan
