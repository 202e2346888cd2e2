"""Everything that a plan depends on."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np

from controller.arrays import TINY, Bools, Complexes, Floats, Ints
from controller.cable_loading import CableLoading
from controller.channels import Channels
from controller.config.schema import Radio, Schedule, UserSettings
from controller.planning import rounding
from controller.planning.actuators import Actuators
from controller.planning.solvers.field_model import FieldModel, merge_slots
from controller.planning.solvers.fixed_feed import ApertureLimits
from controller.planning.solvers.metrics import needed_snrs

_MARGIN_PER_ERROR = 5.0
"""A plan aims above a minimum SNR by this many times the rms error of an amplitude."""
_MOST_OPEN = 1.2
"""With more open, the cable's loading costs more than errors in the curves do with less (docs/model.md)."""
_MOST_DELAY_WITHIN_A_GROUP_RAD = 0.25
_LEAKS_MAY_CANCEL = 4.0
"""A background may be this much fainter than its leaks would usually make it."""
_DEVIATIONS = 4.0
"""About one vector in 30,000 lies further out than this."""


@dataclass(frozen=True)
class Problem:
    users: tuple[int, ...]
    channels: Complexes
    """Users × slots, or users × cases × slots."""
    actuators: Actuators
    schedule: Schedule
    radio: Radio
    link_s: float = 0.0
    """The time that the slowest link needs to carry one move and confirm it."""
    with_margin: bool = True
    background: Complexes | None = None
    """Users, or users × cases: what arrives with every slot shut."""
    needs: Mapping[int, UserSettings] = field(default_factory=dict)
    """By user. One who is not listed has a share of 1, and the schedule's minimum rate."""
    loading: CableLoading | None = None

    @classmethod
    def of(cls, known: Channels, actuators: Actuators, schedule: Schedule, radio: Radio, **more: Any) -> Self:
        return cls(
            known.users,
            known.gains,
            actuators,
            schedule,
            radio,
            background=known.background,
            loading=known.loading,
            **more,
        )

    @cached_property
    def shares(self) -> Floats:
        return np.array([self.needs[user].share if user in self.needs else 1.0 for user in self.users])

    @cached_property
    def min_rates(self) -> Floats:
        own = [self.needs[user].min_rate if user in self.needs else None for user in self.users]
        return np.array([self.schedule.min_rate if each is None else each for each in own])

    @cached_property
    def dwells_s(self) -> Floats:
        """The length of each user's dwell."""
        return self.shares * self.schedule.dwell_ms / 1e3

    @cached_property
    def turns(self) -> Floats:
        """How many of each user's dwells would fill a frame."""
        return self.shares.sum() / self.shares

    @cached_property
    def weights(self) -> Floats:
        return self.shares / self.shares.mean()

    @cached_property
    def merged(self) -> Complexes:
        """Users × cases × actuators, scaled so that a gain is an SNR."""
        channels = self.channels.reshape(len(self.users), -1, self.channels.shape[-1])
        return merge_slots(channels, self.actuators.layout.actuator_of) * 10 ** (self.radio.snr_db / 20)

    @cached_property
    def offsets(self) -> Complexes:
        """The background as users × cases, scaled in the same way."""
        if self.background is None:
            return np.zeros(self.merged.shape[:2], complex)
        return self.background.reshape(self.merged.shape[:2]) * 10 ** (self.radio.snr_db / 20)

    @cached_property
    def model(self) -> FieldModel:
        """Its powers are SNRs at a feed gain of 1."""
        if not self.loading or self.loading.is_negligible:
            return FieldModel(self.merged, self.offsets, self.actuators.rows)
        gains = self.channels.reshape(*self.offsets.shape, -1) * 10 ** (self.radio.snr_db / 20)
        return FieldModel.of(gains, self.offsets, self.actuators.layout.actuator_of, self.loading)

    @cached_property
    def leakage(self) -> float:
        """The most that a shut slot is taken to let through. A faint measured background rules out much."""
        if not self.offsets.any():
            return self.actuators.leakage
        # Leaks add up with the slots' own phases, so the background is about the leakage times ‖h‖.
        ratios = np.abs(self.offsets) ** 2 / (np.sum(np.abs(self.merged) ** 2, axis=2) + TINY)
        return min(self.actuators.leakage, _LEAKS_MAY_CANCEL * float(np.sqrt(ratios.mean())))

    @cached_property
    def radiated(self) -> Floats:
        """Actuators × levels: the power that each level lets out of a slot, with its leakage."""
        return np.ascontiguousarray(self.let_out(self.actuators.apertures.T).T) ** 2

    @cached_property
    def max_norm(self) -> float:
        """The largest ‖α‖² at which the cable is taken not to notice its own slots.

        Small apertures need known curves and many levels, so without those there is no limit. Under a fixed
        feed, it is instead the largest that is sure to keep to the cap on radiated power.
        """
        most = self.schedule.most_open
        if self.radio.is_fixed:
            return np.inf if most is None else self._norm_radiating_at_most(most)
        is_calibrated = self.actuators.scatter and self.actuators.has_known_curves
        if most is None and (not is_calibrated or self.is_coarse):
            return np.inf
        stuck_open = float(self.radiated[:, 0] @ self.sizes)
        one_open = float(self.sizes.max()) if self.actuators.coarse else 0.0
        return max(most or _MOST_OPEN, rounding.NORM_RANGE * max(self.min_norm, one_open)) + stuck_open

    @cached_property
    def aperture_limits(self) -> ApertureLimits:
        """For a fixed feed. Leaks, and shutters that are stuck open, take their part of any cap."""
        if not self.is_capped:
            return ApertureLimits(self.sizes)
        return ApertureLimits(self.sizes, max(self.max_norm - float(self.radiated[:, 0] @ self.sizes), 0))

    def _norm_radiating_at_most(self, power: float) -> float:
        """The inverse of `at_most`."""
        squared_length = power / self.margin - self.actuators.scatter**2 * self.sizes.sum()
        return float(max(np.sqrt(max(squared_length, 0)) - self.length_error, 0) ** 2)

    @property
    def is_capped(self) -> bool:
        """Whether the shutters alone must keep the radiated power down."""
        return self.radio.is_fixed and self.schedule.most_open is not None

    @cached_property
    def is_all_or_nothing(self) -> bool:
        """Whether plans keep to the ends of each stroke, since what lies between cannot be predicted.

        A fixed feed loses little by that, so it does without part-open shutters whose curves are unknown.
        A large group delays the wave within itself, so part open it gives each user something different.
        """
        if self.schedule.most_open is not None and not self._has_room_for_a_whole_actuator:
            return False
        if self.radio.is_fixed and not self.actuators.has_known_curves:
            return True
        loading = self.model.loading
        return bool(loading and self._delay_within_a_group(loading) > _MOST_DELAY_WITHIN_A_GROUP_RAD)

    @property
    def _has_room_for_a_whole_actuator(self) -> bool:
        if not self.radio.is_fixed:
            return False
        leaks = self.leakage**2 * self.sizes.sum()
        return bool(self.sizes.max() + leaks <= self.max_norm)

    def _delay_within_a_group(self, loading: CableLoading) -> float:
        return float(np.abs(np.angle(loading.passed)).mean() * (np.median(self.sizes) - 1))

    @property
    def is_coarse(self) -> bool:
        return self.actuators.coarse or self.is_all_or_nothing

    def allows(self, norms: Floats) -> Bools:
        """Whether the radio can feed vectors of these ‖α‖², and keep to its radiated power."""
        if self.radio.is_fixed:
            return norms <= self.max_norm * (1 + 1e-12)
        return norms >= self.min_norm * (1 - 1e-12)

    @cached_property
    def sizes(self) -> Floats:
        return self.actuators.layout.sizes.astype(float)

    @cached_property
    def min_norm(self) -> float:
        """The smallest ‖α‖² that the radio has the feed power for."""
        return 0.0 if self.radio.is_fixed else 1 / self.radio.max_feed_gain

    @cached_property
    def all_open_norm(self) -> float:
        """‖α‖² with every shutter that can move fully open."""
        return float(self.actuators.apertures[:, -1] ** 2 @ self.sizes)

    @property
    def can_open_enough(self) -> bool:
        return self.all_open_norm >= self.min_norm * (1 - 1e-9)

    @cached_property
    def stray_norm(self) -> float:
        """What amplitude errors add to ‖α‖². It makes small apertures dearer than large ones.

        Static and dynamic mode keep to the paper's objective, and leave it out. With a background they
        cannot, since that would draw them to the smallest apertures.
        """
        if self.radio.is_fixed or (self.schedule.mode != "auto" and not self.offsets.any()):
            return 0.0
        return self.actuators.error**2 * float(self.sizes.sum())

    @cached_property
    def floor(self) -> Floats:
        """The SNRs to aim at: the minimum rates', plus a margin that grows with the amplitude error."""
        needed = needed_snrs(self.min_rates, self.turns, len(self.users))
        margin = _MARGIN_PER_ERROR * self.actuators.error if self.with_margin else 0.0
        return needed * (1 + 1e-9 + margin)

    @cached_property
    def length_error(self) -> float:
        """The most by which errors in the curves are taken to lengthen a vector."""
        return _DEVIATIONS * self.actuators.scatter * float(np.sqrt(self.sizes.max()))

    @cached_property
    def margin(self) -> float:
        return 10 ** (self.radio.margin_db / 10)

    def fits(self, order: Ints, guards_s: Floats) -> Bools:
        """Whether the shutters and the link can keep to frames in this order, with these guards."""
        return ((guards_s == 0) | (np.maximum(guards_s, self.link_s) < self.dwells_s[order] - 1e-9)).all(-1)

    @cached_property
    def _curve_margins(self) -> Floats | None:
        """On a loaded cable, a group whose slots cancelled at the probe has a curve that is bent."""
        margins, curves = self.actuators.own_margins, np.abs(self.actuators.curves)
        if margins is None or not self.model.loading or self.sizes.max() == 1:
            return margins
        return np.maximum(margins, (np.median(curves, axis=0) - curves).max(1) * (self.sizes > 1))

    def let_out(self, apertures: Floats) -> Floats:
        """The most that slots may let out under these planned apertures, which lie along the last axis."""
        if (margins := self._curve_margins) is not None:  # Any curve is right at its two ends.
            apertures = apertures + np.clip(np.minimum(apertures, 1 - apertures), 0, margins)
        return self.leakage + (1 - self.leakage) * np.maximum(apertures, self.actuators.widest)

    def norms(self, levels: Ints) -> Floats:
        """‖α‖² for each vector of levels, with leakage."""
        norms = self.radiated[self.actuators.rows, levels] @ self.sizes
        return norms * self.loading_gains(self.actuators.apertures[self.actuators.rows, levels])

    def loading_gains(self, apertures: Floats) -> Floats | float:
        """What these vectors are taken to radiate on the loaded cable, over ‖α‖², where that is limited.

        Echoes can raise it. Credit for the wave's being drained is taken only where whole groups are open.
        """
        loading = self.model.loading
        if not loading or (self.radio.is_fixed and not self.is_capped):
            return 1.0
        loading, by_slot = loading.for_rows(0), apertures[..., self.model.actuator_of]

        def gains(model: CableLoading) -> Floats:
            drives = np.mean(np.abs(model.drives(by_slot)) ** 2, axis=-2)
            return (drives * by_slot**2).sum(-1) / ((by_slot**2).sum(-1) + TINY)

        return np.maximum(gains(loading), gains(loading.without_echoes()) if self.is_all_or_nothing else 1)

    def levels_near(self, apertures: Floats) -> Ints:
        """For our own plans. If they are all or nothing, the widest actuators that fit any cap are opened."""
        if not self.is_all_or_nothing:
            return self.levels_within_cap(apertures)
        return self.actuators.nearest_levels(
            apertures.round() * self.aperture_limits.widest_that_fit(apertures)
        )

    def levels_within_cap(self, apertures: Floats) -> Ints:
        """The nearest levels, with each vector scaled down as far as a fixed feed's cap needs."""
        levels = self.actuators.nearest_levels(apertures)
        if not self.is_capped:
            return levels
        scales = np.ones(apertures.shape[:-1])
        for margin in rounding.SHRINKING_MARGINS:
            norms = self.norms(levels)
            if (allowed := self.allows(norms)).all():
                break
            scales = np.where(allowed, scales, scales * margin * np.sqrt(self.max_norm / (norms + TINY)))
            levels = self.actuators.nearest_levels(apertures * scales[..., None])
        return levels

    def at_most(self, norms: Floats, with_strays: bool = False) -> Floats:
        """Gives what those vectors may really radiate, with curves that are a little off.

        Independent errors add their power on average, and their part along the vector moves its length.
        `with_strays` adds `stray_norm`. That is for choosing between vectors, and never goes into a grant.
        """
        if scatter := self.actuators.scatter:
            norms = (np.sqrt(np.maximum(norms, 0)) + self.length_error) ** 2 + scatter**2 * self.sizes.sum()
        return norms * self.margin + (self.stray_norm if with_strays else 0.0)

    def feed_gains(self, norms: Floats, with_strays: bool = False) -> Floats:
        """Gives the highest that the radio has, and that radiates no more than the nominal power."""
        if self.radio.is_fixed:
            return np.ones_like(norms)
        return 1 / np.maximum(self.at_most(norms, with_strays), self.min_norm)

    def ideal_feed_gains(self, norms: Floats) -> Floats:
        """The same with no margin and no limit, for comparing vectors whose scale is not yet settled."""
        return np.ones_like(norms) if self.radio.is_fixed else 1 / (norms + TINY)

    def at_least_scale(self, apertures: Floats, norms: Floats) -> Floats:
        """Under a tracking feed, a smaller vector is worth as much and is nearer."""
        if self.radio.is_fixed:
            return apertures
        return apertures * np.sqrt(self.min_norm / (norms + TINY))[..., None]

    def powers(self, user_rows: Ints, levels: Ints) -> Floats:
        """The SNR of each of those users under its row of `levels`, at a feed gain of 1, in each case."""
        amplitudes = self.actuators.amplitudes[self.actuators.rows, levels]
        return self.model.for_rows(user_rows).powers(amplitudes)
