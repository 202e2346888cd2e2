"""The travel-aware plan: apertures, their scale and the order of users, chosen together for goodput."""

from dataclasses import replace

import numpy as np

from controller.arrays import TINY, Floats, Ints
from controller.planning import cycles, rounding, tours
from controller.planning.gliding.glide_cost import GLIDE_PRICE
from controller.planning.gradient_ascent import AscentStage, AscentState, GradientAscent
from controller.planning.plan import DwellMetrics, Plan
from controller.planning.problem import Problem
from controller.planning.quantize import quantize
from controller.planning.solvers.metrics import goodputs, rates, snr_under_feed

_WORK = 60_000
"""Apertures optimised at once. Large rigs try fewer tours."""
_WORK_OVER_CASES = 200_000
"""The same for gains, counting every case."""
_ROUGH = AscentStage(steps=12, strides=(0.15, 0.06), sharpnesses=(6, 12), is_rough=True)
"""For every tour: just enough to tell the promising ones."""
_FINE = AscentStage(steps=44, strides=(0.05, 0.003), sharpnesses=(12, 120))
"""For the finalists. The last stride is about one level of a hobby servo."""
_FINALISTS, _FEWEST_FINALISTS = 4, 2
_NEAR_STATIC = 0.15
"""One start of each tour lies this share of the way from the static vector to the users' own."""
_COARSE_SCALES = np.geomspace(1.1, 4, 6)
_SCALES_FOR_ROUNDING = (1, rounding.NORM_OVER_LEAST)
"""Rounding may take a norm under the least that the radio can feed, so a larger one is tried too."""
_HELD_SHARES = np.append(0, np.geomspace(1e-4, 0.3, 11))
"""Shares of a frame's radiated power that the held actuators would otherwise have varied."""


def plan_for_goodput(problem: Problem, static: Ints, dynamic: Ints, search: bool = True) -> Plan:
    """The plan that serves most users, among those with at least the goodput of both given ones."""
    users = np.arange(len(problem.users))
    orders, levels = [users, users], [static, dynamic]
    if search and can_move(problem):
        for order, found in search_frames(problem, static, dynamic):
            orders += [order] * len(found)
            levels += list(found)
    goodput, served = worth(problem, np.array(orders), np.array(levels))
    is_still = np.ptp(levels, axis=1).max(1) == 0
    credit = np.where(is_still & (goodput >= goodput[:2].max()), 1 / (1 - cycles.STILLNESS_MAY_COST), 1)
    best = best_frame(goodput * credit, served, least_goodput=goodput[:2].max())
    plan = Plan.price(problem, orders[best], levels[best], "")
    return replace(plan, reason=_reason(problem, plan, goodput[best], *goodput[:2]))


def best_frame(goodput: Floats, served: Ints, least_goodput: float) -> int:
    """Of those with that much goodput: the most users served, then the most goodput, and then the first."""
    served = np.where(goodput < least_goodput, -1, served)
    return int(np.lexsort((-np.arange(len(goodput)), goodput.round(9), served))[-1])


def _reason(problem: Problem, plan: Plan, goodput: float, static: float, dynamic: float) -> str:
    moves = sum(dwell.guard_s > 0 for dwell in plan.dwells)
    choice = "hold one vector, since no move repays its guard"
    if not cycles.most_per_frame(problem):
        choice = "hold one vector, since actuators.max_cycles_per_hour is less than a cycle a frame"
    if moves:
        movers = f"{np.count_nonzero(plan.travel)} of {len(plan.travel)} actuators"
        choice = f"{moves} moves a frame, by {movers}, with guards up to {plan.longest_guard_s * 1e3:.0f} ms"
    full_stroke = f"gives {dynamic:.2f}" if dynamic >= 0 else "does not fit"
    measure = "allowing for amplitude error, goodput" if problem.stray_norm else "goodput"
    return (
        f"auto: {choice}; {measure} {goodput:.2f}, where static gives {static:.2f} and dynamic {full_stroke}"
    )


def can_move(problem: Problem) -> bool:
    has_time = problem.dwells_s.max() > max(problem.actuators.settle_s, problem.link_s)
    return len(problem.users) > 1 and has_time and cycles.most_per_frame(problem) > 0


def worth(problem: Problem, orders: Ints, levels: Ints, gliding: bool = False) -> tuple[Floats, Ints]:
    """Each frame's expected goodput (-1 if the rig cannot keep to it), and a rank by users served.

    A user counts once for making the minimum rate, and a little more for making it after the guard.
    With `gliding` it is only a rough guide, which takes each move to cost a fixed share of its time.
    """
    guards_s, norms, powers = DwellMetrics.of(problem, orders, levels)
    users, least = len(problem.users), problem.min_rates[orders]
    snr = snr_under_feed(powers, problem.feed_gains(norms, with_strays=True))
    user_rates = rates(snr, problem.turns[orders])
    lost_s = GLIDE_PRICE * guards_s if gliding else guards_s
    earned = goodputs(user_rates, least, 1 - lost_s / problem.dwells_s[orders])
    fits = problem.fits(orders, guards_s) & problem.allows(norms).all(-1)
    fits &= cycles.is_within_cap(problem, levels)
    served = (user_rates >= least).sum(-1) * users + (earned >= least).sum(-1)
    return np.where(fits, earned.sum(-1), -1), served


def search_frames(
    problem: Problem, static: Ints, dynamic: Ints, glide_rest_s: float | None = None
) -> list[tuple[Ints, Ints]]:
    """Orders, each with a few frames of levels to choose from."""
    actuators, users = problem.actuators, np.arange(len(problem.users))
    shared, own = (
        problem.at_least_scale(actuators.apertures[actuators.rows, levels], problem.norms(levels))
        for levels in (static, dynamic)
    )
    snr = snr_under_feed(problem.powers(users, dynamic), problem.ideal_feed_gains(problem.norms(dynamic)))
    affordable = min(_WORK // (2 * own.size), _WORK_OVER_CASES // problem.merged.size)
    proposed = tours.propose(own, snr, most=max(affordable, _FEWEST_FINALISTS))
    # Start each tour twice: near the static vector, and at the users' own.
    doubled = tours.Tours(np.tile(proposed.order, (2, 1)), np.tile(proposed.moves, (2, 1)))
    blend = np.repeat([_NEAR_STATIC, 1], len(proposed.order))[:, None, None]
    climb = AscentState.start(doubled, shared[doubled.order] + blend * (own - shared)[doubled.order])
    climber = GradientAscent(problem, (snr >= problem.floor).astype(float), glide_rest_s)
    climber.climb(climb, _ROUGH)
    climb = climb.best(_FINALISTS if own.size * _FINALISTS < _WORK else _FEWEST_FINALISTS)
    climber.climb(climb, _FINE)
    climb = climb.best(_FINALISTS if problem.is_coarse else _FEWEST_FINALISTS)
    return [
        (order, rounded(problem, order, moves, apertures, glide_rest_s is not None))
        for order, moves, apertures in zip(*climb.tours, climb.apertures, strict=True)
    ]


def rounded(problem: Problem, order: Ints, moves: np.ndarray, apertures: Floats, gliding: bool) -> Ints:
    frames = [_with_idlers_held(problem, order, apertures, gliding)]
    if problem.is_coarse:  # Few levels may be worth more at a larger scale, rounded by gain.
        frames += list(problem.levels_near(_COARSE_SCALES[:, None, None] * apertures))
        blocks = np.split(np.arange(len(order)), np.flatnonzero(moves)[1:])
        vectors = [
            quantize(problem, order[block], apertures[block[:1]] / (apertures[block[0]].max() + TINY))
            for block in blocks
        ]
        frames.append(np.array(vectors)[moves.cumsum() - 1])
    return np.array([cycles.brought_within_cap(problem, frame) for frame in frames])


def _with_idlers_held(problem: Problem, order: Ints, apertures: Floats, gliding: bool) -> Ints:
    """Hold as many actuators at their mean as costs little. Under a cap on starts, that gains."""
    mean = apertures.mean(0)
    motion = ((apertures - mean) ** 2).sum(0) * problem.sizes
    up_to = np.sort(motion).cumsum()[motion.argsort().argsort()]
    held = (up_to <= _HELD_SHARES[:, None] * (apertures**2 @ problem.sizes).sum())[:, None]
    frames = problem.levels_near(_made_up(problem, apertures, held * mean, ~held * apertures))
    goodput, served = worth(problem, order, frames, gliding)
    good = (goodput >= goodput.max() * (1 - cycles.STILLNESS_MAY_COST)) & (served >= served[goodput.argmax()])
    if not good.any():  # None fits its dwells.
        return frames[0]
    stillness = np.arange(len(frames)) % len(_HELD_SHARES)
    stillest = np.flatnonzero(good & (stillness == stillness[good].max()))
    return frames[stillest[goodput[stillest].argmax()]]


def _made_up(problem: Problem, apertures: Floats, held: Floats, moving: Floats) -> Floats:
    """Under a tracking feed, the actuators that still move make up the norm, with a little for rounding."""
    if problem.radio.is_fixed:
        return held + moving
    room = (
        np.maximum(apertures**2 @ problem.sizes, rounding.NORM_JUST_OVER_LEAST * problem.min_norm)
        - held**2 @ problem.sizes
    )
    scale = np.sqrt(np.maximum(room, 0) / (moving**2 @ problem.sizes + TINY))
    return np.concatenate([held + moving * (scale * more)[..., None] for more in _SCALES_FOR_ROUNDING])
