"""Aperture vectors from channels: arrays in, arrays out (docs/model.md)."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from controller.arrays import Complexes, Floats, Ints
from controller.errors import InputError
from controller.limits import MAX_SLOTS, MAX_USERS
from controller.solvers import paper
from controller.solvers.binary import best_pattern, best_shared_pattern
from controller.solvers.dynamic import best_weights
from controller.solvers.metrics import PerUser, gains, needed_snr, rates, sum_rate
from controller.solvers.static import best_shared_weights

__all__ = ["Solution", "solve"]


@dataclass(frozen=True)
class Solution:
    """Apertures (users × slots, 0 to 1) and each user's rate in bit/s/Hz, with the 1/N of TDMA."""

    apertures: Floats
    rates: Floats
    min_rate: PerUser
    notes: tuple[str, ...] = ()
    """What the solver had to give up, if anything."""

    @property
    def sum_rate(self) -> float:
        """The total over the users who reach the minimum rate."""
        return sum_rate(self.rates, self.min_rate)

    @property
    def outage(self) -> Ints:
        """The rows of the users who do not."""
        return np.flatnonzero(self.rates < self.min_rate)


def solve(
    channels: ArrayLike,
    mode: str = "dynamic",
    binary: bool = False,
    method: str = "best",
    snr_db: float = 84.0,
    min_rate: ArrayLike = 0.0,
    groups: Sequence[Hashable] | Ints | None = None,
) -> Solution:
    """Choose apertures for complex amplitude `channels`, users × slots.

    `mode` is "dynamic" (a vector per user) or "static" (one for all: the most users at `min_rate`,
    then the highest sum rate). `min_rate` is one rate for all, or one for each user. With `binary`,
    each slot is open or shut. `method` is "best" or "paper". `snr_db` is transmit power over noise. Slots
    with the same label in `groups` share an actuator. The largest aperture of each row is 1.
    Bad arguments raise ValueError.
    """
    scaled = _checked(channels, snr_db)
    least = _checked_min_rate(min_rate, len(scaled))
    if mode not in ("dynamic", "static"):
        raise InputError(f"mode must be 'dynamic' or 'static', not {mode!r}")
    if method not in ("best", "paper"):
        raise InputError(f"method must be 'best' or 'paper', not {method!r}")
    users, slots = scaled.shape
    if groups is None:
        merged, sizes = scaled, np.ones(slots)
    else:
        actuator_of = _number_groups(groups, slots)
        merged, sizes = merge_slots(scaled, actuator_of), np.bincount(actuator_of).astype(float)

    floor = (
        needed_snr(least, users)
        if isinstance(least, float)
        else np.array([needed_snr(each, users) for each in least])
    )
    chosen, notes = (_best if method == "best" else _paper)(merged, sizes, floor, mode == "static", binary)
    peak = chosen.max(1, keepdims=True)
    if not peak.all():  # With no signal at all, open everything.
        chosen, peak = chosen + (peak == 0), peak + (peak == 0)
    chosen = chosen / peak
    chosen = chosen if len(chosen) == users else chosen.repeat(users, 0)
    apertures = chosen if groups is None else chosen[:, actuator_of]
    return Solution(apertures, rates(gains(scaled, apertures), users), least, tuple(notes))


def _best(
    channels: Complexes, sizes: Floats, floor: PerUser, static: bool, binary: bool
) -> tuple[Floats, list[str]]:
    """Apertures per actuator, as one row or one per user, and notes."""
    if binary and (not static or len(channels) == 1):
        patterns, proven = zip(*(best_pattern(channel, sizes) for channel in channels), strict=True)
        note = "too many patterns nearly tie for an exact binary search, so the best one found is given"
        return np.array(patterns), [note] * (not all(proven))
    # An actuator on g slots is one slot with the channel Σh/√g and the aperture √g·α.
    root = np.sqrt(sizes)
    if not static:
        return best_weights(channels / root) / root, []
    shared = best_shared_weights(channels / root, floor) / root
    return best_shared_pattern(channels, sizes, floor, shared)[None] if binary else shared[:1], []


def _paper(
    channels: Complexes, sizes: Floats, floor: PerUser, static: bool, binary: bool
) -> tuple[Floats, list[str]]:
    if binary:
        served = [(channels, floor)] if static else [(channel[None], 0.0) for channel in channels]
        return np.array([paper.flip_slots(each, sizes, least) for each, least in served]), []
    if not static:
        return paper.alternate(channels, sizes), []
    apertures, notes = paper.iterate_quadratic_transform(channels, sizes, floor)
    return apertures[None], notes


def merge_slots(channels: Complexes, actuator_of: Ints) -> Complexes:
    """Sum the channels of the slots that share an actuator: users × actuators."""
    merged = np.zeros((actuator_of.max() + 1, len(channels)), complex)
    np.add.at(merged, actuator_of, channels.T)
    return merged.T


def _checked(channels: ArrayLike, snr_db: float) -> Complexes:
    """The channels, scaled so that a gain is an SNR."""
    try:
        array = np.array(channels, dtype=complex, ndmin=2, copy=None, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"channels must be a users × slots array of numbers: {error}") from None
    if array.ndim != 2 or not array.size:
        raise InputError(f"channels must be a users × slots array, not one of shape {array.shape}")
    if len(array) > MAX_USERS or array.shape[1] > MAX_SLOTS:
        raise InputError(
            f"{len(array)} users × {array.shape[1]} slots is past the limit of {MAX_USERS} × {MAX_SLOTS}"
        )
    if not np.abs(array).max() < 1e30:
        user, slot = np.argwhere(~(np.abs(array) < 1e30))[0]
        raise InputError(f"channels[{user}, {slot}] is {array[user, slot]}; gains must be finite, under 1e30")
    if not (np.ndim(snr_db) == 0 and np.asarray(snr_db).dtype.kind in "iuf" and -300 <= snr_db <= 300):
        raise InputError(f"the SNR must be between -300 and 300 dB, not {snr_db}")
    return array * 10 ** (snr_db / 20)


def _checked_min_rate(min_rate: ArrayLike, users: int) -> PerUser:
    try:
        least = np.array(min_rate, float)
    except (TypeError, ValueError):
        least = np.array(np.nan)
    if not (np.isfinite(least) & (least >= 0)).all():
        raise InputError(f"the minimum rate must be a finite number, 0 or more, not {min_rate!r}")
    if least.ndim and least.shape != (users,):
        raise InputError(
            f"min_rate has the shape {least.shape}; give one rate, or one for each of {users} users"
        )
    return least if least.ndim else float(least)


def _number_groups(groups: Sequence[Hashable] | Ints, slots: int) -> Ints:
    if len(groups) != slots:
        raise InputError(f"groups has {len(groups)} labels for {slots} slots; give one label per slot")
    numbers: dict[Hashable, int] = {}
    return np.array([numbers.setdefault(label, len(numbers)) for label in groups])
