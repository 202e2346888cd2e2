"""The best apertures when the feed is fixed, so that a gain is the power that arrives, with no ‖α‖².

On a linear cable, one user's best vector opens fully every slot whose field lies in some half-plane. Anything
else is climbed to from such patterns, within the box 0 ≤ α ≤ 1 and under any cap on Σ size·α².
"""

from dataclasses import dataclass

import numpy as np

from controller.arrays import TINY, Bools, Complexes, Floats
from controller.planning.solvers.field_model import FieldModel, merge_slots
from controller.planning.solvers.metrics import PerUser, over_cases
from controller.planning.solvers.static import (
    MOMENTUM,
    POLISH,
    ProjectedAscent,
    Round,
    Stepper,
    explore,
    random_mixes,
)

_HALF_PLANES, _FEWEST_HALF_PLANES = 32, 6
_WORK = 120_000
"""Starts × gains, for one user."""
_POLISH_WORK = 20_000
"""Finalists × gains."""
_THINNED_CASES = 7
_LOADED_WORK = 32
"""A gain on a loaded cable takes about this many times as long as one on a linear cable."""
_ALONE = Round(steps=32, enough=1e-4)
_LOADED_POLISH = Round(steps=40, margin=1e-3, enough=1e-4)
"""A measured model is not worth climbing as closely as an exact one."""
_STEP = 1.0
_MOST_TO_TRY_ALL, _MOST_WORK_TO_TRY_ALL = 12, 2**22
"""Actuators, and patterns × gains."""
_THRESHOLDS = np.array([0.5, 0.25, 0.75])
"""At which apertures are rounded to open or shut, as shares of the largest."""
_MOST_FLIPS = 200
_PROJECTION_STEPS = 12


@dataclass(frozen=True)
class ApertureLimits:
    sizes: Floats
    """Slots per actuator."""
    most_open: float = np.inf
    """The cap on Σ size·α²."""

    def allow(self, x: Floats) -> Bools:
        return x**2 @ self.sizes <= self.most_open * (1 + 1e-9)

    def widest_that_fit(self, x: Floats) -> Bools:
        """Marks as many actuators as could be fully open together, taking the widest first."""
        order = np.argsort(-x, axis=-1, kind="stable")
        return np.take_along_axis(self.sizes[order].cumsum(-1) <= self.most_open, order.argsort(-1), -1)

    def nearest(self, x: Floats) -> Floats:
        """The nearest point that is allowed. It is x scaled down and then clipped."""
        if self.most_open >= self.sizes.sum():
            return np.clip(x, 0, 1)
        x = np.maximum(x, 0)
        # Start from a scale that is too small. Each step solves for those that are not yet clipped.
        squared_scale = np.minimum(self.most_open / (x**2 @ self.sizes + TINY), 1)
        for _ in range(_PROJECTION_STEPS):
            is_clipped = x**2 * squared_scale[..., None] >= 1
            room, rest = self.most_open - is_clipped @ self.sizes, (x**2 * ~is_clipped) @ self.sizes
            squared_scale = np.clip(room / (rest + TINY), squared_scale, 1)
        return np.minimum(x * np.sqrt(squared_scale)[..., None], 1)


def best_for_each_user(model: FieldModel, limits: ApertureLimits, binary: bool) -> Floats:
    """Users × actuators. It is exact for one case on a linear cable with no cap."""
    users, cases, _ = model.gains.shape
    if cases == 1 and not model.loading and limits.most_open >= limits.sizes.sum():
        return np.array([best_half_plane(model.gains[row, 0], model.offsets[row, 0]) for row in range(users)])
    return np.array([_best_alone(model.for_rows(np.array([row])), limits, binary) for row in range(users)])


def best_for_all_users(
    model: FieldModel, limits: ApertureLimits, binary: bool, floor: PerUser, weights: PerUser
) -> Floats:
    """One vector: the most users at an SNR of `floor`, and then the highest sum rate."""
    rough_model = model.thinned(_THINNED_CASES)
    alone = best_for_each_user(rough_model, limits, binary=False)
    reachable = over_cases(rough_model.powers(alone)) >= floor
    floor = floor if reachable.any() else 0.0
    rough = _AscentInBox(rough_model, limits, floor, weights)
    rough.keep(alone)
    rough.keep(every_pattern(rough_model, limits))
    explore(rough, reachable, rough_model.gains.size * (_LOADED_WORK if model.loading else 1))
    return _AscentInBox(model, limits, floor, weights).finish(rough.elite, binary)


def best_half_plane(gains: Complexes, background: complex) -> Floats:
    """Maximises |hᵀα + b|. As the half-plane makes one turn, each slot enters it once and leaves it once."""
    enters = (np.angle(gains) - np.pi / 2) % (2 * np.pi)
    leaves = (enters + np.pi) % (2 * np.pi)
    starts_open, order = leaves < enters, np.argsort(np.concatenate([enters, leaves]), kind="stable")
    totals = background + gains @ starts_open + np.concatenate([gains, -gains])[order].cumsum()
    best = totals[np.abs(totals).argmax()]
    return ((gains * best.conjugate()).real > 0).astype(float) if best else np.ones(len(gains))


def _best_alone(model: FieldModel, limits: ApertureLimits, binary: bool) -> Floats:
    rough = _AscentInBox(model.thinned(_THINNED_CASES), limits)
    starts = rough.half_planes()
    rough.climb(starts, np.ones((len(starts), 1), bool), _ALONE)
    rough.keep(every_pattern(rough.model, limits))
    return _AscentInBox(model, limits).finish(rough.elite, binary)


def every_pattern(model: FieldModel, limits: ApertureLimits) -> Floats:
    """Every open-or-shut pattern that is allowed, or none if there are too many."""
    actuators = len(limits.sizes)
    if actuators > _MOST_TO_TRY_ALL or 2**actuators * model.gains.size > _MOST_WORK_TO_TRY_ALL:
        return np.empty((0, actuators))
    every = (np.arange(2**actuators)[::-1, None] >> np.arange(actuators) & 1).astype(float)
    return every[limits.allow(every)]


class _AscentInBox(ProjectedAscent):
    may_shut_all = True

    def __init__(
        self, model: FieldModel, limits: ApertureLimits, floor: PerUser = 0.0, weights: PerUser = 1.0
    ) -> None:
        super().__init__(len(limits.sizes), floor, weights)
        self.model, self._limits = model, limits
        # With half of the slots open, the wave reaches each as it would if all were half open.
        self._usual_gains = model.gains
        if model.loading:
            half_open = np.full(len(model.actuator_of), 0.5)
            self._usual_gains = merge_slots(model.gains * model.loading.drives(half_open), model.actuator_of)
        self._curvatures = np.abs(self._usual_gains) ** 2 @ (1 / limits.sizes)
        self.keep(limits.nearest(np.ones((1, len(limits.sizes)))))

    def snr(self, x: Floats) -> Floats:
        return over_cases(self.model.powers(x[:, None]))

    def look(self, x: Floats) -> tuple[Floats, Stepper]:
        local = self.model.near(x[:, None])

        def stepped(previous: Floats, slopes: Floats) -> Floats:
            curvature = (slopes * self._curvatures).sum((1, 2))[:, None] + TINY
            pull = local.pull(slopes).sum(1) / self._limits.sizes
            return self._limits.nearest(x + _STEP * pull / curvature + MOMENTUM * (x - previous))

        return np.abs(local.fields) ** 2, stepped

    def scatter(self, serve: Bools, rng: np.random.Generator) -> Floats:
        return self._facing(random_mixes(self._usual_gains, serve, rng))

    def half_planes(self) -> Floats:
        """Of the first user's middle case, at evenly spaced angles."""
        count = int(np.clip(_WORK // self.model.gains.size, _FEWEST_HALF_PLANES, _HALF_PLANES))
        turns = np.exp(2j * np.pi * np.arange(count) / count)[:, None]
        return self._facing(turns * self._usual_gains[0, self._usual_gains.shape[1] // 2])

    def finish(self, found: Floats, binary: bool) -> Floats:
        """Gives the best point near those that a rougher search has found."""
        self.keep(found)
        self.elite = self.elite[: max(_POLISH_WORK // self.model.gains.size, 2)]
        self.polish(_LOADED_POLISH if self.model.loading else POLISH)
        if not binary:
            return self.elite[0]
        patterns = every_pattern(self.model, self._limits)
        if not len(patterns):
            patterns = np.array([self._after_flips(each) for each in self._rounded_elite()])
        return patterns[self.merits(patterns).argmax()]

    def _facing(self, gains: Complexes) -> Floats:
        """Opens whatever has a positive real part. Under a cap, the strongest are opened most."""
        along = gains.real / self._limits.sizes
        return self._limits.nearest(along / (1e-3 * np.abs(along).max(1, keepdims=True) + TINY))

    def _rounded_elite(self) -> Floats:
        """Under a cap, the widest actuators that fit are kept open."""
        x, limits = self.elite, self._limits
        rounded = (x > _THRESHOLDS[:, None, None] * x.max(1, keepdims=True)) & limits.widest_that_fit(x)
        all_open = np.ones((1, x.shape[1]))
        patterns = np.unique(np.vstack([*rounded, all_open[limits.allow(all_open)]]), axis=0)
        return patterns[np.argsort(-self.merits(patterns), kind="stable")[: len(x)]]

    def _after_flips(self, pattern: Floats) -> Floats:
        """Flip the actuator that promises most, for as long as that helps."""
        worth = self.merits(pattern[None])[0]
        for _ in range(_MOST_FLIPS):
            local = self.model.near(pattern)
            after = np.moveaxis(local.fields[..., None] + local.changes(pattern, 1 - pattern), -1, 0)
            opened = (pattern @ self._limits.sizes) + (1 - 2 * pattern) * self._limits.sizes
            promised = self.merits_of(over_cases(np.abs(after) ** 2))
            row = np.where(opened <= self._limits.most_open, promised, -np.inf).argmax()
            flipped = np.where(np.arange(len(pattern)) == row, 1 - pattern, pattern)
            flipped_worth = self.merits(flipped[None])[0]
            if flipped_worth <= worth or not self._limits.allow(flipped):
                break
            pattern, worth = flipped, flipped_worth
        return pattern
