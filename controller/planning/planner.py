"""Makes the plan that a schedule mode calls for."""

from dataclasses import replace
from math import ceil, floor

import numpy as np

from controller.arrays import Bools, Floats, Ints
from controller.errors import InputError
from controller.planning import rounding
from controller.planning.auto import plan_for_goodput
from controller.planning.gliding.glide_cost import with_room_to_glide
from controller.planning.gliding.glide_plan import better_of, glided
from controller.planning.gliding.glide_search import plan_for_gliding
from controller.planning.plan import Plan
from controller.planning.problem import Problem
from controller.planning.quantize import quantize
from controller.planning.solvers import fixed_feed, solve
from controller.planning.solvers.metrics import over_cases, rates

_SURE_GAIN = 10 ** (0.2 / 10)
"""A measured channel may be out by this much, in power."""


def make_plan(problem: Problem) -> Plan:
    """The plan for `problem.schedule.mode`. Raises InputError if the rig cannot keep to it."""
    if not problem.can_open_enough:
        needed = problem.radio.power_dbm - 10 * np.log10(max(problem.all_open_norm, 1e-9))
        raise InputError(
            f"even with every slot open, the radio would have to feed {needed:.1f} dBm; "
            'raise radio.max_feed_dbm or lower radio.power_dbm, or set radio.feed = "fixed"'
        )

    _require_room_under_cap(problem)

    plan = _plan(problem)
    if plan.outage and problem.actuators.error:  # A safety margin is not worth a user.
        plan = min(plan, _plan(replace(problem, with_margin=False)), key=lambda each: each.outage)
    if not plan.fits(problem):
        raise InputError(f"{why_too_short(problem, plan)}, or schedule.mode = auto or static")
    require_cycles_within_cap(problem, plan, "use schedule.mode = auto or static")
    return plan


def _require_room_under_cap(problem: Problem) -> None:
    if not problem.is_capped:
        return
    first_steps = (problem.radiated[:, 1] - problem.radiated[:, 0]) * problem.sizes
    smallest_step = min(first_steps[first_steps > 0], default=0.0)
    least = problem.radiated[:, 0] @ problem.sizes + smallest_step
    if not problem.allows(least):
        raise InputError(
            f"with the least that can be opened, the cable may radiate as {problem.at_most(least):.3f} open "
            f"slots do, and schedule.most_open is {problem.schedule.most_open:g}; raise it, "
            "or mend any shutter that is stuck open"
        )


def require_cycles_within_cap(problem: Problem, plan: Plan, other_cure: str) -> None:
    cap = problem.actuators.max_cycles_per_hour
    if cap is None or (most := plan.cycles_per_hour.max()) <= cap * (1 + 1e-9):
        return
    longer = f"use a dwell of {ceil(problem.schedule.dwell_ms * most / cap)} ms, " if cap >= 1 else ""
    raise InputError(
        f"actuator {plan.cycles_per_hour.argmax() + 1} would make {most:.0f} cycles an hour, and "
        f"actuators.max_cycles_per_hour is {cap:g}; {longer}raise the cap, or {other_cure}"
    )


def _plan(problem: Problem) -> Plan:
    schedule, users = problem.schedule, np.arange(len(problem.users))
    if schedule.mode == "auto":
        static, dynamic = levels_for(problem, "static"), levels_for(problem, "dynamic")
        plan = plan_for_goodput(problem, static, dynamic, search=schedule.method == "best")
        return plan_for_gliding(problem, plan, static, dynamic) if schedule.glide else plan
    levels, reason = levels_for(problem, schedule.mode), f"{schedule.mode}, as configured"
    plan = Plan.price(problem, users, levels, reason)
    if not schedule.glide:
        return plan
    candidates = [glided(problem, plan)]
    if smaller := _with_smaller_vectors(problem):
        candidates.append(glided(problem, Plan.price(problem, users, levels_for(smaller, "dynamic"), reason)))
    return better_of(problem, plan, candidates, reason)


def _with_smaller_vectors(problem: Problem) -> Problem | None:
    """If dynamic mode may glide better with them."""
    if problem.schedule.mode != "dynamic" or problem.actuators.coarse:
        return None
    if problem.radio.is_fixed:
        return with_room_to_glide(problem) if problem.is_capped else None
    if problem.actuators.error:
        return None
    # On exact shutters a smaller vector is worth as much, and is nearer.
    return replace(problem, schedule=problem.schedule.model_copy(update={"most_open": 1.0}))


def levels_for(problem: Problem, mode: str) -> Ints:
    """One of the paper's two schemes, at full stroke: users × actuators."""
    actuators, schedule, users = problem.actuators, problem.schedule, np.arange(len(problem.users))
    if schedule.method == "paper":  # As published: no search for better rounding.
        return problem.levels_within_cap(_solved(problem, mode, schedule.binary))
    binary = schedule.binary or problem.is_all_or_nothing
    apertures = _solved(problem, mode, binary)
    starts = apertures[:, None]
    if actuators.coarse and not binary:
        starts = np.stack([apertures, _solved(problem, mode, binary=True)], axis=1)
    if problem.merged.shape[1] > 1 and mode == "dynamic":  # So that rounding leaves nobody below that.
        starts = np.concatenate([starts, best_single_actuators(problem)[:, None]], axis=1)
    if mode == "static":
        return np.tile(_quantized(problem, users, starts[0]), (len(users), 1))
    return np.array([_quantized(problem, users[[row]], starts[row]) for row in users])


def _quantized(problem: Problem, user_rows: Ints, starts: Floats) -> Ints:
    """Under a fixed feed, every slot is left open unless a plan promises more than its own error."""
    levels = quantize(problem, user_rows, starts)
    all_open = problem.actuators.nearest_levels(np.ones(len(levels)))
    if not (problem.radio.is_fixed and problem.actuators.error and problem.allows(problem.norms(all_open))):
        return levels
    planned, plain = (over_cases(problem.powers(user_rows, each)) for each in (levels, all_open))
    loses_nobody = ((plain >= problem.floor[user_rows]) | (planned < problem.floor[user_rows])).all()
    return all_open if loses_nobody and (planned < _SURE_GAIN * plain).all() else levels


def best_single_actuators(problem: Problem) -> Floats:
    """Users × actuators, with one open in each row."""
    feed_gains = problem.ideal_feed_gains(np.maximum(problem.sizes, problem.min_norm))
    snr = np.abs(problem.merged + problem.offsets[..., None]) ** 2 * feed_gains
    best = np.log1p(snr).mean(1).argmax(1, keepdims=True)
    return (best == problem.actuators.rows).astype(float)


def _solved(problem: Problem, mode: str, binary: bool) -> Floats:
    """Users × actuators. Stuck actuators are left for the quantizer to allow for."""
    layout, apertures = problem.actuators.layout, problem.actuators.apertures
    is_free = apertures[:, -1] > apertures[:, 0]
    if problem.radio.is_fixed and problem.schedule.method == "best":
        return _for_a_fixed_feed(problem, is_free, mode, binary)
    free = is_free[layout.actuator_of]
    channels = problem.channels
    if problem.is_all_or_nothing and problem.model.loading:  # What a group gives fully open is what counts.
        drives = problem.model.loading.mean_drives_alone(layout.sizes[layout.actuator_of])
        channels = channels * drives.reshape(channels.shape)
    least = rates(problem.floor * rounding.SNR_OVER_MINIMUM, problem.turns)
    background = problem.background if problem.schedule.method == "best" else None
    method, snr_db = problem.schedule.method, problem.radio.snr_db
    solution = solve(
        channels * free,
        mode,
        binary,
        method,
        snr_db,
        least,
        layout.actuator_of,
        background=background,
        shares=problem.shares,
    )
    return solution.apertures[:, layout.sizes.cumsum() - 1] / solution.apertures.max(1, keepdims=True)


def _for_a_fixed_feed(problem: Problem, is_free: Bools, mode: str, binary: bool) -> Floats:
    model = problem.model
    model = replace(model, gains=model.gains * is_free[model.actuator_of])
    limits = problem.aperture_limits
    if mode == "dynamic":
        return fixed_feed.best_for_each_user(model, limits, binary)
    floor = problem.floor * rounding.SNR_OVER_MINIMUM
    shared = fixed_feed.best_for_all_users(model, limits, binary, floor, problem.weights)
    return np.tile(shared, (len(problem.users), 1))


def why_too_short(problem: Problem, plan: Plan) -> str:
    """It speaks of the dwell that is furthest from holding its move."""
    moving = [dwell for dwell in plan.dwells if dwell.guard_s]
    worst = max(
        moving, key=lambda dwell: (max(dwell.guard_s, problem.link_s) / dwell.length_s, dwell.guard_s)
    )
    guard_s, share = worst.guard_s, problem.shares[problem.users.index(worst.user)]
    whose = "" if share == 1 else f" for user {worst.user}, whose share is {share:g}"
    causes = {
        f"the shutters need up to {guard_s * 1e3:.0f} ms to move and settle": guard_s,
        f"the link needs {problem.link_s * 1e3:.0f} ms to carry and confirm a move "
        "(a higher baud rate, or a lower latency_timer on a USB adapter, would shorten that)": problem.link_s,
    }
    cause = ", and ".join(words for words, seconds in causes.items() if seconds > worst.length_s - 1e-9)
    needed_ms = floor(max(guard_s, problem.link_s) / share * 1e3 + 1e-6) + 1
    return (
        f"schedule.dwell_ms = {problem.schedule.dwell_ms:g} is too short{whose}: {cause}. "
        f"Use a dwell of at least {needed_ms} ms"
    )
