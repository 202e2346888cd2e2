"""What minimum rate would leave nobody in outage."""

from collections.abc import Mapping
from dataclasses import replace

from controller.config.schema import UserSettings
from controller.errors import InputError
from controller.planning.planner import make_plan
from controller.planning.problem import Problem
from controller.planning.solvers.fairness import highest_common_rate

_TRIES = 5
_MOST_TO_SEARCH = 4000
"""Users × actuators. On a larger rig, several more plans would take too long."""


def min_rate_for_all(problem: Problem, delivered: Mapping[int, float], kept: float) -> float | None:
    """`delivered` are the users' rates now, and `kept` the least share of a plan that was delivered."""
    is_small = len(problem.users) * len(problem.sizes) <= _MOST_TO_SEARCH

    def lowest_rate_at(min_rate: float) -> float:
        schedule = problem.schedule.model_copy(update={"min_rate": min_rate / kept, "glide": False})
        needs = {user: UserSettings(share=each.share) for user, each in problem.needs.items()}
        try:
            plan = make_plan(replace(problem, schedule=schedule, needs=needs))
        except InputError:
            return 0.0
        return kept * min(dwell.rate for dwell in plan.dwells)

    asked = float(problem.min_rates.max())
    tries = _TRIES if is_small and kept else 0
    return highest_common_rate(lowest_rate_at, min(delivered.values()), asked, tries)
