"""A quick new plan for the same users in the same order, starting from the last one."""

from dataclasses import replace

import numpy as np

from controller.arrays import Floats, Ints
from controller.planning.auto import best_frame, can_move, rounded, worth
from controller.planning.gliding.glide_cost import GLIDE_PRICE, rest_s, with_room_to_glide
from controller.planning.gliding.glide_plan import glided
from controller.planning.gradient_ascent import AscentStage, AscentState, GradientAscent
from controller.planning.plan import Plan
from controller.planning.planner import best_single_actuators, levels_for
from controller.planning.problem import Problem
from controller.planning.solvers.dynamic import best_weights
from controller.planning.solvers.fixed_feed import best_for_each_user
from controller.planning.solvers.metrics import snr_under_feed
from controller.planning.tours import Tours

REVISED = "following users who move"
_FRAMES_TO_REPAY, _LEAST_TIME_TO_REPAY_S = 2, 2.0
"""A change of vectors must repay the move into them within this long."""
_CASES_PER_STEP, _CASES_FOR_A_START = 64, 16
_FINALISTS = 2
_ROUGH = AscentStage(steps=8, strides=(0.2, 0.08), sharpnesses=(6, 12), is_rough=True)
_FINE = AscentStage(steps=20, strides=(0.08, 0.005), sharpnesses=(12, 80))


def revised(problem: Problem, last: Plan, next_user: int, positions: Ints) -> Plan:
    """The shutters will be at `positions` when the dwell of `next_user` is due."""
    order = np.array([problem.users.index(dwell.user) for dwell in last.dwells])
    kept = problem.actuators.nearest_levels(np.array([dwell.apertures for dwell in last.dwells]))
    frames = np.array([kept, *_candidates(with_room_to_glide(problem), order, kept)])
    glides = problem.schedule.glide
    goodput, served = worth(problem, order, frames, gliding=glides)

    lost_s = _extra_airtime_lost_s(problem, last, frames, next_user, positions)
    repay_s = max(_FRAMES_TO_REPAY * problem.dwells_s.sum(), _LEAST_TIME_TO_REPAY_S)
    goodput = goodput - np.abs(goodput) * lost_s / repay_s
    best = best_frame(goodput, served, least_goodput=goodput[0])

    plan = Plan.price(problem, order, frames[best], f"{problem.schedule.mode}: {REVISED}")
    gliding = glided(problem, plan) if glides else None
    return gliding if gliding and gliding.goodput > plan.goodput else plan


def _extra_airtime_lost_s(
    problem: Problem, last: Plan, frames: Ints, next_user: int, positions: Ints
) -> Floats:
    """For each frame, by entering it from `positions` and not from its own previous dwell."""
    actuators = problem.actuators
    index = next(n for n, dwell in enumerate(last.dwells) if dwell.user == next_user)
    previous, first = (actuators.positions[actuators.rows, frames[:, n]] for n in (index - 1, index))
    entry_s = actuators.guard_between_s(positions, first)
    lost_s = np.maximum(entry_s - actuators.guard_between_s(previous, first), 0)
    if problem.schedule.glide:
        lost_s *= GLIDE_PRICE
    return np.where(entry_s < last.dwells[index].length_s, lost_s, entry_s)


def _candidates(problem: Problem, order: Ints, kept: Ints) -> list[Ints]:
    """Frames of levels."""
    schedule = problem.schedule
    if schedule.mode != "auto":
        return [levels_for(problem, schedule.mode)[order]]
    if schedule.method != "best" or not can_move(problem):
        return [levels_for(problem, mode)[order] for mode in ("static", "dynamic")]

    actuators = problem.actuators
    singles = best_single_actuators(problem)
    if problem.radio.is_fixed:
        singles = actuators.apertures[actuators.rows, problem.levels_within_cap(singles)]
        own = best_for_each_user(
            problem.model.thinned(_CASES_FOR_A_START), problem.aperture_limits, binary=False
        )
    else:
        own = best_weights(problem.merged.mean(1)) / np.sqrt(problem.sizes)
    own = _better_for_each(problem, singles, own)
    reachable = _snrs(problem, own) >= problem.floor
    climb = _starts(problem, order, kept, own[order])
    climber = GradientAscent(problem, reachable.astype(float), rest_s(problem) if schedule.glide else None)
    batches = max(problem.merged.shape[1] // _CASES_PER_STEP, 1)
    climber.climb(climb, _ROUGH._replace(batches=batches))
    climb = climb.best(_FINALISTS)
    climber.climb(climb, _FINE._replace(batches=batches))
    frames = [actuators.nearest_levels(singles[order])]
    for tour_moves, found in zip(climb.tours.moves, climb.apertures, strict=True):
        frames += list(rounded(problem, order, tour_moves, found, schedule.glide))
    return frames


def _starts(problem: Problem, order: Ints, kept: Ints, own: Floats) -> AscentState:
    """Each says before which dwells the shutters move, and to where. `own` is each user's own best vector."""
    last = problem.actuators.apertures[problem.actuators.rows, kept]
    as_last_time = (kept != np.roll(kept, 1, axis=0)).any(1)
    as_last_time[0] = True
    turns = np.arange(len(order))
    starts = [
        (as_last_time, last),  # For users who have hardly moved.
        (turns >= 0, (last + own) / 2),  # Part of the way to a new place.
        (turns >= 0, own),
        (turns % 2 == 0, own),  # Pairs of users share a vector.
        (turns == 0, own),  # All share one.
    ]
    moves, apertures = (np.array(part) for part in zip(*starts, strict=True))
    apertures = problem.at_least_scale(apertures, apertures**2 @ problem.sizes)
    return AscentState.start(Tours(np.tile(order, (len(starts), 1)), moves), apertures)


def _snrs(problem: Problem, apertures: Floats) -> Floats:
    """Of each user, under their own row."""
    model = problem.model
    if not problem.radio.is_fixed:  # The background's part depends on the scale, which is not yet settled.
        model = replace(model, offsets=np.zeros_like(model.offsets))
    return snr_under_feed(model.powers(apertures), problem.ideal_feed_gains(apertures**2 @ problem.sizes))


def _better_for_each(problem: Problem, first: Floats, second: Floats) -> Floats:
    return np.where((_snrs(problem, first) >= _snrs(problem, second))[:, None], first, second)
