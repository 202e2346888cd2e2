"""The paper's figures of merit (docs/model.md). Channels are users × slots."""

import math

import numpy as np

from controller.arrays import TINY, Complexes, Floats

PerUser = Floats | float
"""One value for all users, or one for each."""

SERVED_BONUS = 1e4
"""In nats: more than any sum of capacities, so that one more user served outranks any rate."""
_OUTAGE_WEIGHT = 1e-6
_MOST_NATS = 700
"""Beyond this, an exponential overflows."""


def gains(channels: Complexes, apertures: Floats) -> Floats:
    """|hᵀα|²/‖α‖² for each user, given one vector for all or one row each. All shut gives 0."""
    return np.abs(np.vecdot(apertures, channels)) ** 2 / (np.vecdot(apertures, apertures) + TINY)


def over_cases(snr: Floats) -> Floats:
    """The steady SNR that gives the same rate as these do on average. The last axis holds the cases."""
    if snr.shape[-1] == 1:
        return snr[..., 0]
    return np.expm1(np.log1p(snr).mean(-1))


def snr_under_feed(powers: Floats, feed_gains: Floats | float) -> Floats:
    """Gives the steady SNR at these feed gains. `powers` are SNRs at a gain of 1, with the cases last."""
    return over_cases(powers * np.asarray(feed_gains)[..., None])


def fields(channels: Complexes, amplitudes: np.ndarray) -> Complexes:
    """Of cases × slots under one amplitude per slot, with any axes before those."""
    if channels.shape[-2] == 1:
        return (channels * amplitudes[..., None, :]).sum(-1)
    return (channels @ amplitudes[..., None])[..., 0]


def snrs(channels: Complexes, apertures: Floats, background: Complexes | float = 0.0) -> Floats:
    """As `gains`, for users × cases × slots that are scaled so that a gain is an SNR."""
    if channels.shape[1] == 1 and not np.count_nonzero(background):
        return gains(channels[:, 0], apertures)
    norms = np.vecdot(apertures, apertures)[..., None] + TINY
    return over_cases(np.abs(fields(channels, apertures) + background) ** 2 / norms)


def rates(snr: Floats, turns: PerUser) -> Floats:
    """Bit/s/Hz for users who each have 1/`turns` of the time. With equal shares, that is their number."""
    return np.log1p(snr) / (turns * math.log(2))


def rates_under(channels: Complexes, apertures: Floats, snr_db: float) -> Floats:
    """`channels` may have an axis for cases."""
    users = max(len(channels), 1)
    if channels.ndim == 2:
        return rates(gains(channels, apertures) * 10 ** (snr_db / 10), users)
    return rates(snrs(channels * 10 ** (snr_db / 20), apertures), users)


def all_open_rates(channels: Complexes, snr_db: float) -> Floats:
    return rates_under(channels, np.ones(channels.shape[-1]), snr_db)


def needed_snr(min_rate: float, turns: float) -> float:
    """The inverse of `rates`."""
    return math.expm1(min(min_rate * turns * math.log(2), _MOST_NATS))


def needed_snrs(min_rates: PerUser, turns: PerUser, users: int) -> Floats:
    pairs = zip(np.broadcast_to(min_rates, users), np.broadcast_to(turns, users), strict=True)
    return np.array([needed_snr(*pair) for pair in pairs])


def snr_db_of(rate: float, turns: float) -> float:
    return 10 * math.log10(needed_snr(rate, turns) + 1e-30)


def goodputs(user_rates: Floats | float, min_rate: PerUser, usable_share: Floats | float = 1.0) -> Floats:
    """What each rate is worth, given the share of its dwell in which the radio can send.

    A user under the minimum rate is in outage, and earns nothing.
    """
    return np.where(user_rates >= min_rate, user_rates * np.maximum(usable_share, 0), 0.0)


def sum_rate(user_rates: Floats, min_rate: PerUser) -> float:
    """The total over the users who are not in outage."""
    return float(goodputs(user_rates, min_rate).sum())


def merit(snr: Floats, floor: PerUser, weights: PerUser = 1.0) -> Floats:
    """Ranks static choices over the last axis: most users at or above `floor`, then their sum rate.

    Users in outage count a little, which gives a search a slope to climb when nobody is served.
    `weights` are the users' shares of the time, over the mean share.
    """
    capacity = weights * np.log1p(snr)
    return np.where(snr >= floor, capacity + SERVED_BONUS, _OUTAGE_WEIGHT * capacity).sum(-1)
