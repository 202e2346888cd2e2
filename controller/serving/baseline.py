"""What every slot open would have given, to set a run against."""

import math

import numpy as np

from controller.arrays import TINY, Floats
from controller.config.schema import Config
from controller.planning.problem import Problem
from controller.planning.solvers.metrics import over_cases, rates, sum_rate
from controller.serving.plan_manager import ActivePlan
from controller.serving.scoring import GroundTruth
from controller.serving.summary import Baseline, UserGain, UserSummary


def baseline(
    config: Config,
    latest: ActivePlan | None,
    truth: GroundTruth | None,
    users: list[UserSummary],
    began: float,
) -> Baseline:
    """Under a tracking feed it is given twice: at equal radiated power, and at each user's own feed.

    The first is as things stand now, and the second over the run, which `began` at that time.
    """
    radio = config.radio
    found = Baseline(
        feed=radio.feed,
        all_open_source=_source(latest, truth),
        all_open_feed_dbm=radio.power_dbm,
        all_open_sum_rate=0.0,
        all_open_goodput=0.0,
        all_open_same_feed_sum_rate=0.0,
        over_all_open=[],
    )
    if not latest:
        return found
    problem, delivered_db = latest.problem, {each["user"]: each["delivered_snr_db"] for each in users}
    own_feed_gains = {dwell.user: dwell.feed_gain for dwell in latest.plan.dwells}
    snrs, feed_gains, same_feed_snrs = np.zeros((3, len(problem.users)))
    for row, user in enumerate(problem.users):
        powers, radiated = _all_open(problem, row, truth)
        feed_gains[row] = 1 if radio.is_fixed else 1 / (radiated + TINY)
        snrs[row] = over_cases(powers * feed_gains[row])
        same_feed_snrs[row] = snr = over_cases(
            _all_open(problem, row, truth, began)[0] * own_feed_gains[user]
        )
        snr_db, achieved_db = 10 * math.log10(snr) if snr else None, delivered_db.get(user)
        found["over_all_open"].append(
            UserGain(
                user=user,
                feed_dbm=radio.power_dbm + 10 * math.log10(own_feed_gains[user]),
                all_open_snr_db=snr_db,
                gain_db=None if snr_db is None or achieved_db is None else achieved_db - snr_db,
            )
        )
    all_open = rates(snrs, problem.turns)
    found["all_open_feed_dbm"] += 10 * math.log10(feed_gains.mean())
    found["all_open_sum_rate"] = float(all_open.sum())
    found["all_open_goodput"] = sum_rate(all_open, problem.min_rates)
    found["all_open_same_feed_sum_rate"] = float(rates(same_feed_snrs, problem.turns).sum())
    return found


def _all_open(
    problem: Problem, row: int, truth: GroundTruth | None, since: float | None = None
) -> tuple[Floats, float]:
    """The SNR in each case, and the power radiated, both at a feed gain of 1."""
    if truth:
        gains, radiated = truth.all_open(problem.users[row], since)
        return gains * 10 ** (problem.radio.snr_db / 10), radiated
    model, slots = problem.model.for_rows(row), np.ones(int(problem.sizes.sum()))
    drives = model.loading.drives(slots) if model.loading else slots
    return model.powers(np.ones(len(problem.sizes))), float(np.mean(np.abs(drives) ** 2) * len(slots))


def _source(latest: ActivePlan | None, truth: GroundTruth | None) -> str:
    if truth:
        return "calculated from the emulator's true cable"
    if latest and latest.problem.loading:
        return "calculated from the channels and the cable's measured loading"
    return "calculated from the channels, as if open slots did not load the cable"
