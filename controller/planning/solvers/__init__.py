"""Aperture vectors from channels: arrays in, arrays out (docs/model.md)."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from controller.arrays import Complexes, Floats, Ints
from controller.cable_loading import CableLoading
from controller.errors import InputError
from controller.planning.solvers import fixed_feed, paper
from controller.planning.solvers.arguments import (
    checked_background,
    checked_channels,
    checked_loading,
    checked_min_rate,
    number_groups,
    turns_for,
)
from controller.planning.solvers.binary import best_pattern
from controller.planning.solvers.field_model import FieldModel, merge_slots
from controller.planning.solvers.metrics import PerUser, needed_snrs, over_cases, rates, snrs, sum_rate
from controller.planning.solvers.static import best_for_each, best_shared_weights
from controller.planning.solvers.tabu import best_shared_pattern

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
    feed: str = "tracking",
    loading: CableLoading | None = None,
) -> Solution:
    """Choose apertures for complex amplitude `channels`: users × slots, or users × cases × slots.

    With cases, a user's rate is the mean over them. `shares` divides the time, and is equal by default.

    `mode` is "dynamic" (a vector per user) or "static" (one for all: the most users at `min_rate`,
    then the highest sum rate). `min_rate` is one rate for all, or one for each user. With `binary`,
    each slot is open or shut. `method` is "best" or "paper". `snr_db` is transmit power over noise. Slots
    with the same label in `groups` share an actuator. The largest aperture of each row is 1.

    `background` is what reaches each user, in each case, with every slot shut. A vector's scale then matters,
    so each row has a sum of squares of 1, unless it is binary. Bad arguments raise ValueError.

    With `feed="fixed"`, `snr_db` is the feed's power over noise, and the apertures maximise what arrives, at
    whatever scale. `loading`, which is that of sounded `Channels`, then counts the cable's loading.
    """
    scaled = checked_channels(channels, snr_db)
    least = checked_min_rate(min_rate, len(scaled))
    if mode not in ("dynamic", "static"):
        raise InputError(f"mode must be 'dynamic' or 'static', not {mode!r}")
    if method not in ("best", "paper"):
        raise InputError(f"method must be 'best' or 'paper', not {method!r}")
    if feed not in ("tracking", "fixed"):
        raise InputError(f"feed must be 'tracking' or 'fixed', not {feed!r}")
    users, cases, slots = scaled.shape
    loading = checked_loading(loading, feed, users, cases)
    offsets = checked_background(background, users, cases) * 10 ** (snr_db / 20)
    if groups is None:
        actuator_of, merged, sizes = np.arange(slots), scaled, np.ones(slots)
    else:
        actuator_of = number_groups(groups, slots)
        merged, sizes = merge_slots(scaled, actuator_of), np.bincount(actuator_of).astype(float)

    turns = turns_for(shares, users)
    floor = needed_snrs(least, turns, users) if mode == "static" else 0.0
    notes: list[str] = []
    model = FieldModel.of(scaled, offsets, actuator_of, loading) if feed == "fixed" else None
    if method == "paper":
        chosen, notes = _paper(merged[:, cases // 2], sizes, floor, mode == "static", binary)
        if cases > 1 or offsets.any():
            notes.append(
                "the paper's method knows one case and no background, so it plans for the middle case"
            )
        if model:
            notes.append("the paper's method is for a tracking feed; its vectors are given at full stroke")
        chosen = _in_standard_scale(chosen, sizes, bool(offsets.any()) and not binary and not model)
    elif model and mode == "static":
        limits = fixed_feed.ApertureLimits(sizes)
        chosen = fixed_feed.best_for_all_users(model, limits, binary, floor, users / turns)[None]
    elif model:
        chosen = fixed_feed.best_for_each_user(model, fixed_feed.ApertureLimits(sizes), binary)
    else:
        chosen, notes = _best(merged, offsets, sizes, floor, users / turns, mode == "static", binary)
        chosen = _in_standard_scale(chosen, sizes, has_unit_norm=bool(offsets.any()) and not binary)
    if len(chosen) < users:
        chosen = chosen.repeat(users, 0)
    apertures = chosen if groups is None else chosen[:, actuator_of]
    snr = over_cases(model.powers(chosen)) if model else snrs(scaled, apertures, offsets)
    return Solution(apertures, rates(snr, turns), least, tuple(notes))


def _in_standard_scale(apertures: Floats, sizes: Floats, has_unit_norm: bool) -> Floats:
    apertures = np.where(apertures.any(1, keepdims=True), apertures, 1.0)  # With no signal, open everything.
    apertures /= apertures.max(1, keepdims=True)
    if has_unit_norm:
        apertures /= np.sqrt(apertures**2 @ sizes)[:, None]
    return apertures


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
        if binary:
            return best_shared_pattern(channels, background, sizes, floor, shared, weights)[None], []
        return shared[:1], []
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
