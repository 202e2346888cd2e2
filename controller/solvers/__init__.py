"""Aperture vectors from channels: arrays in, arrays out (docs/model.md)."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from controller.arrays import Complexes, Floats, Ints
from controller.errors import InputError
from controller.limits import size_problem
from controller.solvers import paper
from controller.solvers.binary import best_pattern, best_shared_pattern
from controller.solvers.metrics import PerUser, needed_snrs, rates, snrs, sum_rate
from controller.solvers.static import best_for_each, best_shared_weights

__all__ = ["Solution", "solve"]


@dataclass(frozen=True)
class Solution:
    """Apertures (users × slots, 0 to 1) and each user's rate in bit/s/Hz, for its share of the time."""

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
    *,
    background: ArrayLike | None = None,
    shares: ArrayLike | None = None,
) -> Solution:
    """Choose apertures for complex amplitude `channels`: users × slots, or users × cases × slots.

    With cases, a user's rate is the mean over them. `shares` divides the time, and is equal by default.

    `mode` is "dynamic" (a vector per user) or "static" (one for all: the most users at `min_rate`,
    then the highest sum rate). `min_rate` is one rate for all, or one for each user. With `binary`,
    each slot is open or shut. `method` is "best" or "paper". `snr_db` is transmit power over noise. Slots
    with the same label in `groups` share an actuator. The largest aperture of each row is 1.

    `background` is what reaches each user, in each case, with every slot shut. A vector's scale then matters,
    so each row has a sum of squares of 1, unless it is binary. Bad arguments raise ValueError.
    """
    scaled = _checked(channels, snr_db)
    least = _checked_min_rate(min_rate, len(scaled))
    if mode not in ("dynamic", "static"):
        raise InputError(f"mode must be 'dynamic' or 'static', not {mode!r}")
    if method not in ("best", "paper"):
        raise InputError(f"method must be 'best' or 'paper', not {method!r}")
    users, cases, slots = scaled.shape
    offsets = _checked_background(background, users, cases) * 10 ** (snr_db / 20)
    if groups is None:
        merged, sizes = scaled, np.ones(slots)
    else:
        actuator_of = _number_groups(groups, slots)
        merged, sizes = merge_slots(scaled, actuator_of), np.bincount(actuator_of).astype(float)

    turns = _turns(shares, users)
    floor = needed_snrs(least, turns, users) if mode == "static" else 0.0
    if method == "best":
        chosen, notes = _best(merged, offsets, sizes, floor, users / turns, mode == "static", binary)
    else:
        chosen, notes = _paper(merged[:, cases // 2], sizes, floor, mode == "static", binary)
        if cases > 1 or offsets.any():
            notes.append(
                "the paper's method knows one case and no background, so it plans for the middle case"
            )
    chosen = np.where(chosen.any(1, keepdims=True), chosen, 1.0)  # With no signal at all, open everything.
    chosen /= chosen.max(1, keepdims=True)
    if offsets.any() and not binary:
        chosen /= np.sqrt(chosen**2 @ sizes)[:, None]
    chosen = chosen if len(chosen) == users else chosen.repeat(users, 0)
    apertures = chosen if groups is None else chosen[:, actuator_of]
    return Solution(apertures, rates(snrs(scaled, apertures, offsets), turns), least, tuple(notes))


def _best(
    channels: Complexes,
    background: Complexes,
    sizes: Floats,
    floor: PerUser,
    weights: PerUser,
    static: bool,
    binary: bool,
) -> tuple[Floats, list[str]]:
    """Apertures per actuator, as one row or one per user, and notes."""
    is_plain = channels.shape[1] == 1 and not background.any()
    if binary and is_plain and (not static or len(channels) == 1):
        patterns, proven = zip(*(best_pattern(channel, sizes) for channel in channels[:, 0]), strict=True)
        note = "too many patterns nearly tie for an exact binary search, so the best one found is given"
        return np.array(patterns), [] if all(proven) else [note]
    # An actuator on g slots is one slot with the channel Σh/√g and the aperture √g·α.
    root = np.sqrt(sizes)
    if static:
        shared = best_shared_weights(channels / root, background, floor, weights) / root
        return best_shared_pattern(channels, background, sizes, floor, shared, weights)[
            None
        ] if binary else shared[:1], []
    own = best_for_each(channels / root, background) / root
    if binary:
        own = np.array(
            [
                best_shared_pattern(channels[[row]], background[[row]], sizes, 0.0, own[[row]])
                for row in range(len(own))
            ]
        )
    return own, []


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
    """Sum the channels of the slots that share an actuator, along the last axis."""
    if np.array_equal(actuator_of, np.arange(len(actuator_of))):
        return channels
    merged = np.zeros((actuator_of.max() + 1, *channels.T.shape[1:]), complex)
    np.add.at(merged, actuator_of, channels.T)
    return np.ascontiguousarray(merged.T)


def _checked(channels: ArrayLike, snr_db: float) -> Complexes:
    """Users × cases × slots, scaled so that a gain is an SNR."""
    try:
        array = np.array(channels, dtype=complex, ndmin=2, copy=None, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"channels must be a users × slots array of numbers: {error}") from None
    if array.ndim > 3 or not array.size:
        raise InputError(
            f"channels must be users × slots, or users × cases × slots, not of shape {array.shape}"
        )
    if problem := size_problem(array.shape):
        raise InputError(problem)
    if not np.abs(array).max() < 1e30:
        index = np.argwhere(~(np.abs(array) < 1e30))[0].tolist()
        raise InputError(f"channels{index} is {array[tuple(index)]}; gains must be finite, under 1e30")
    if not (np.ndim(snr_db) == 0 and np.asarray(snr_db).dtype.kind in "iuf" and -300 <= snr_db <= 300):
        raise InputError(f"the SNR must be between -300 and 300 dB, not {snr_db}")
    return array.reshape(len(array), -1, array.shape[-1]) * 10 ** (snr_db / 20)


def _checked_background(background: ArrayLike | None, users: int, cases: int) -> Complexes:
    if background is None:
        return np.zeros((users, cases), complex)
    try:
        array = np.array(background, complex)
        array = array.reshape(users, cases) if array.ndim < 2 else np.broadcast_to(array, (users, cases))
    except (TypeError, ValueError):
        raise InputError(
            f"background must have one gain for each of {users} users and {cases} cases"
        ) from None
    if not np.abs(array).max() < 1e30:
        raise InputError("background must be finite, under 1e30")
    return array


def _turns(shares: ArrayLike | None, users: int) -> PerUser:
    """How many of each user's dwells would fill a frame."""
    if shares is None:
        return float(users)
    try:
        array = np.array(shares, float).reshape(users)
    except (TypeError, ValueError):
        raise InputError(f"shares must have one number for each of {users} users") from None
    if not ((array > 1e-9) & (array < 1e9)).all():
        raise InputError(f"shares must be positive and finite, not {shares!r}")
    return array.sum() / array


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
