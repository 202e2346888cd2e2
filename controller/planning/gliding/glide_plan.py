"""A plan whose moves are made with the radio on, where that pays."""

from dataclasses import replace

import numpy as np

from controller.planning.cycles import STILLNESS_MAY_COST
from controller.planning.gliding.glide_cost import rest_s
from controller.planning.gliding.glide_pieces import Glide, GlideOptions
from controller.planning.plan import Dwell, Plan
from controller.planning.problem import Problem

_SPLITS = (0.5, 0.35, 0.65)
"""The shares of a crowded dwell's spare time that the move at its end may have."""


def glided(problem: Problem, plan: Plan) -> Plan | None:
    """The same vectors in the same order, with no guards. None if nothing moves, or the moves do not fit."""
    dwells = plan.dwells
    crossings = [
        _crossing(problem, dwells[n - 1], dwell) if dwell.guard_s else None for n, dwell in enumerate(dwells)
    ]
    if not any(crossings):
        return None
    spare_s = np.array([dwell.length_s for dwell in dwells]) - rest_s(problem)
    free = _priced(plan, crossings, [each.best() if each else None for each in crossings], spare_s)
    if free:
        return free
    found = []
    for split in _SPLITS:
        glides = []
        for n, crossing in enumerate(crossings):
            most_early_s = spare_s[n - 1] * (split if crossings[n - 1] else 1)
            most_late_s = spare_s[n] * (1 - split if crossings[(n + 1) % len(dwells)] else 1)
            glides.append(crossing.best(most_early_s, most_late_s) if crossing else None)
        found.append(_priced(plan, crossings, glides, spare_s))
    return max(filter(None, found), key=lambda each: each.goodput, default=None)


def better_of(problem: Problem, guarded: Plan, candidates: list[Plan | None], heading: str) -> Plan:
    """The best that glides, unless it serves fewer users than `guarded` or earns no more.

    Against a plan that moves nothing, it must repay its wear too.
    """
    to_beat = guarded.goodput if guarded.longest_guard_s else guarded.goodput / (1 - STILLNESS_MAY_COST)
    best = max(filter(None, candidates), key=lambda each: (-each.outage, each.goodput), default=None)
    fits = guarded.fits(problem)
    if not best or (fits and (best.goodput <= to_beat or best.outage > guarded.outage)):
        why = "gliding does not pay"
        if guarded.longest_guard_s and not best:
            why = "the moves are too long to glide"
        return replace(guarded, reason=f"{guarded.reason}; {why}")
    lengths_s = [each.glide.early_s + each.glide.late_s for each in best.dwells if each.glide]
    moves = f"gliding through {len(lengths_s)} moves a frame, of up to {max(lengths_s) * 1e3:.0f} ms"
    rival = f"guards give {guarded.goodput:.2f}" if fits else "guards do not fit"
    return replace(best, reason=f"{heading}: {moves}; goodput {best.goodput:.2f}, where {rival}")


def entered_from(problem: Problem, before: Dwell, plan: Plan) -> Dwell:
    """The dwell of `plan` that follows that user's, with a glide from `before`, which is of another plan."""
    dwell = plan.dwell_after(before.user)
    guard_s = float(problem.actuators.guard_between_s(before.positions, dwell.positions))
    glide = None
    if guard_s:
        taken_s = before.glide.late_s if before.glide else before.guard_s
        most_early_s = before.length_s - taken_s - rest_s(problem)
        glide = _crossing(problem, before, dwell).best(most_early_s, dwell.length_s - rest_s(problem))
    return replace(dwell, guard_s=0.0 if glide else guard_s, glide=glide)


def _crossing(problem: Problem, before: Dwell, after: Dwell) -> GlideOptions:
    rows = (problem.users.index(before.user), problem.users.index(after.user))
    capacities = np.array([_capacity_at_rest(before), _capacity_at_rest(after)])
    return GlideOptions(problem, rows, before.positions, after.positions, capacities)


def _capacity_at_rest(dwell: Dwell) -> float:
    """In nats. A user in outage has nothing to lose."""
    return dwell.rate * dwell.turns * np.log(2) if dwell.rate >= dwell.min_rate else 0.0


def _priced(
    plan: Plan, crossings: list[GlideOptions | None], glides: list[Glide | None], spare_s: np.ndarray
) -> Plan | None:
    if any(crossing and not glide for crossing, glide in zip(crossings, glides, strict=True)):
        return None
    dwells = []
    for n, (dwell, into) in enumerate(zip(plan.dwells, glides, strict=True)):
        out_of = glides[(n + 1) % len(glides)]
        moving_s = (into.late_s if into else 0) + (out_of.early_s if out_of else 0)
        if moving_s and moving_s > spare_s[n] + 1e-9:
            return None
        pieces = [*(into.pieces_after if into else ()), *(out_of.pieces_before if out_of else ())]
        bits = dwell.rate * (dwell.length_s - moving_s)
        bits += sum(each.rate * (each.stop_s - each.start_s) for each in pieces)
        goodput = bits / dwell.length_s if dwell.rate >= dwell.min_rate else 0.0
        dwells.append(replace(dwell, guard_s=0.0, goodput=goodput, glide=into))
    return replace(plan, dwells=dwells, goodput=sum(dwell.goodput for dwell in dwells))
