"""The cable's loading, from readings with many slots open, and the gains that go with it.

The loading has four numbers, and a fifth across a band. A grid finds them roughly. Least squares then
refines them, with the gains fitted afresh for each trial (variable projection).
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from controller.arrays import TINY, Bools, Complexes, Floats, Ints, rms
from controller.cable_loading import CableLoading
from controller.channels import UserChannel
from controller.planning.solvers.field_model import merge_slots

_DELAYS_RAD = np.geomspace(0.004, 0.4, 24)
"""Of one open slot."""
_DRAIN_PER_DELAY, _USUAL_ROUND_TRIP = 0.2, 0.95
"""For the grid alone."""
_PHASES_PER_SLOT, _FEWEST_PHASES, _MOST_PHASES = 3, 32, 192
"""Of the round trip. The further an echo travels, the more finely that must be known."""
_TURNS_PER_CASE_RAD = np.linspace(0, 0.6, 121)
"""The round trip's change from one case to the next. Slots 6 m apart reach the last, at 2 MHz a case."""
_MOST_DRAIN, _MOST_DELAY_RAD = 0.3, 0.6
_GRID_READINGS, _GRID_STARTS = 24, 3
_MOST_USERS, _MOST_CASES = 4, 5
"""The loading is fitted to no more than these."""
_MOST_SLOTS_TO_REFIT = 256
"""Beyond this, a slot's gain is what it gave alone."""
_READING_ERROR = 0.03
"""Over the rms sum of what is open. It weighs the readings against the prior of the gains."""
_MOST_EVALUATIONS = 12
_ROUNDS_BY_POWER, _STEPS_BY_POWER = 3, 6
_RESTARTS, _MOST_ACTUATORS_TO_RESTART, _MUCH_BETTER = 8, 16, 0.8
_LEAST_EVIDENCE = 12.0
"""Twice the log likelihood ratio, for a loading against none. Noise alone seldom gives so much."""


class UserReadings(NamedTuple):
    values: Complexes
    """Readings × cases. Without phase they are magnitudes."""
    has_phase: bool
    linear: UserChannel
    """As fitted with no loading: a group's slots share what that group gave alone."""


class _Parameters(NamedTuple):
    drain: float = 0.0
    """In nepers."""
    delay_rad: float = 0.0
    round_trip: float = 0.0
    round_trip_rad: float = 0.0
    turn_per_case_rad: float = 0.0

    @classmethod
    def on_grid(cls, delay_rad: float, round_trip_rad: float) -> "_Parameters":
        return cls(_DRAIN_PER_DELAY * abs(delay_rad), delay_rad, _USUAL_ROUND_TRIP, round_trip_rad)

    def loading(self, cases: Ints) -> CableLoading:
        """`cases` are counted from the carrier."""
        phases = self.round_trip_rad - self.turn_per_case_rad * cases
        return CableLoading.of(
            np.exp(-self.drain - 1j * self.delay_rad), self.round_trip * np.exp(1j * phases)
        )


class LoadingFit:
    """`amplitudes` is readings × slots. A slot that never `moves` is left as part of the background."""

    def __init__(self, amplitudes: Complexes, moves: Bools, actuator_of: Ints) -> None:
        self._amplitudes, self._apertures = amplitudes * moves, np.abs(amplitudes)
        self._actuator_of, self._sizes = actuator_of, np.bincount(actuator_of)[actuator_of]
        count = int(np.clip(_PHASES_PER_SLOT * len(actuator_of), _FEWEST_PHASES, _MOST_PHASES))
        self._phases = 2 * np.pi * np.arange(count) / count

    def __call__(self, users: Mapping[int, UserReadings]) -> dict[int, UserChannel]:
        """Gives each user's channel, with a negligible loading if the readings show none."""
        found, misfit = self._search(_guides(users, 1))
        if restarted := {
            user: better for user, each in users.items() if (better := self._restarted(found, each))
        }:
            users = {**users, **restarted}
            found, misfit = self._search(_guides(users, 1))
        at_carrier, across_band = _guides(users, 1), _guides(users, _MOST_CASES)
        if not self._is_significant(misfit, at_carrier):
            found = _Parameters()
        elif len(across_band[0].cases) > 1:
            found, _ = self._refined(self._with_turn(found, across_band), across_band)
        if not at_carrier[0].has_phase and found.delay_rad < 0:  # Power fits the mirror image as well.
            found = found._replace(delay_rad=-found.delay_rad, round_trip_rad=-found.round_trip_rad)
        whole = [_thinned(each, len(each.linear.gains)) for each in users.values()]
        return dict(zip(users, self._refined_gains(found, whole)[0], strict=True))

    def _search(self, users: list["_Cases"]) -> tuple[_Parameters, float]:
        return min((self._refined(start, users) for start in self._grid(users)), key=lambda each: each[1])

    def _restarted(self, found: _Parameters, user: UserReadings) -> UserReadings | None:
        """By power, the linear fit of large groups may be too wrong to start from. Gives any better start."""
        actuators = self._actuator_of.max() + 1
        if user.has_phase or self._sizes.max() == 1 or actuators > _MOST_ACTUATORS_TO_RESTART:
            return None
        turns = np.exp(2j * np.pi * np.random.default_rng(0).random((_RESTARTS, actuators)))[
            :, self._actuator_of
        ]
        starts = [
            user._replace(linear=user.linear._replace(gains=user.linear.gains * each)) for each in [1, *turns]
        ]
        fits = [self._refined_gains(found, [_thinned(each, 1)], 2 * _STEPS_BY_POWER) for each in starts]
        (channel,), misfit = min(fits, key=lambda each: each[1])
        if misfit > _MUCH_BETTER * fits[0][1]:
            return None
        alone = _fields_alone(channel, self._actuator_of).T[:, self._actuator_of] / self._sizes
        return user._replace(linear=UserChannel(alone, channel.background))

    def _is_significant(self, misfit: float, users: list["_Cases"]) -> bool:
        unknowns = 2 * (self._actuator_of.max() + 2)
        spare = sum(max(len(each.values) * (2 if each.has_phase else 1) - unknowns, 1) for each in users)
        return bool(spare * np.log(self._refined_gains(_Parameters(), users)[1] / misfit) > _LEAST_EVIDENCE)

    # Searching, with each actuator's gain as it was measured alone.

    def _grid(self, users: list["_Cases"]) -> list[_Parameters]:
        """The best few points that differ in their round trip."""
        phases, count = self._phases, len(self._phases)
        # Delays that differ by a whole turn across a group read alike, so only the least is tried.
        delays = np.unique(np.minimum(_DELAYS_RAD, np.pi / self._sizes.max()))
        if users[0].has_phase:
            delays = np.concatenate([delays, -delays])
        misfits = np.empty((len(delays), count))
        for row, delay in enumerate(delays):
            passed = np.exp(-_DRAIN_PER_DELAY * abs(delay) - 1j * delay)
            trials = CableLoading.of(passed, _USUAL_ROUND_TRIP * np.exp(1j * phases))
            misfits[row] = self._rough_misfits(trials, users, case=0)
        best, best_delays = misfits.min(0), delays[misfits.argmin(0)]
        if self._must_refit_to_search:
            best_delays[:] = delays[np.median(misfits, axis=1).argmin()]
            points = map(_Parameters.on_grid, best_delays, phases)
            best = np.array([self._refined_gains(point, users, steps_by_power=1)[1] for point in points])
        dips = np.flatnonzero((best <= np.roll(best, 1)) & (best <= np.roll(best, -1)))
        deepest = dips[np.argsort(best[dips], kind="stable")[:_GRID_STARTS]]
        return [_Parameters.on_grid(best_delays[column], phases[column]) for column in deepest]

    @property
    def _must_refit_to_search(self) -> bool:
        """What a group radiates of an echo is not known from its reading alone."""
        return bool(self._sizes.max() > 1 and len(self._sizes) <= _MOST_SLOTS_TO_REFIT)

    def _with_turn(self, found: _Parameters, users: list["_Cases"]) -> _Parameters:
        if self._must_refit_to_search:
            return self._with_turn_for_groups(found, users)
        with_band = [each for each in users if np.array_equal(each.cases, users[0].cases)]
        misfits = np.zeros(len(_TURNS_PER_CASE_RAD))
        for index, case in enumerate(users[0].cases):
            trials = found._replace(turn_per_case_rad=1).loading(case * _TURNS_PER_CASE_RAD)
            misfits += self._rough_misfits(trials, with_band, index)
        return found._replace(turn_per_case_rad=_TURNS_PER_CASE_RAD[misfits.argmin()])

    def _with_turn_for_groups(self, found: _Parameters, users: list["_Cases"]) -> _Parameters:
        """The carrier alone may leave their round trip in doubt, so its phase is searched again too."""

        def misfit(trial: _Parameters) -> float:
            return self._refined_gains(trial, users, steps_by_power=1)[1]

        found = found._replace(round_trip=_USUAL_ROUND_TRIP)
        found = min((found._replace(turn_per_case_rad=each) for each in _TURNS_PER_CASE_RAD[::2]), key=misfit)
        return min((found._replace(round_trip_rad=each) for each in self._phases[::2]), key=misfit)

    def _rough_misfits(self, trials: CableLoading, users: list["_Cases"], case: int) -> Floats:
        """For each of the round trips in `trials`, in one case, over the readings with most open."""
        rows = np.argsort(-self._apertures.sum(1), kind="stable")[:_GRID_READINGS]
        excitations = self._amplitudes[rows, None] * trials.drives(self._apertures[rows])
        excitations /= trials.mean_drives_alone(self._sizes)
        total = np.zeros(len(trials.round_trips))
        for user in users:
            values, weights = user.values[rows, case, None], self._weights(user)[rows, None]
            by_mirror = []
            for channel in _mirror_images(user):
                misses = _misses(excitations @ channel.gains[case] + channel.background[case], values, user)
                by_mirror.append(np.sum(np.abs(misses * weights) ** 2, axis=0))
            total += np.min(by_mirror, axis=0)
        return total

    # Refining.

    def _refined(self, start: _Parameters, users: list["_Cases"]) -> tuple[_Parameters, float]:
        """Gives the parameters, and their misfit."""
        from scipy.optimize import least_squares  # Slow to import.

        def residuals(point: Floats, channels: list[UserChannel]) -> Floats:
            trial = _Parameters(*point)
            steps = [self._step(trial, *each) for each in zip(users, channels, strict=True)]
            return np.concatenate([misses for _, misses in steps])

        free = len(start) if len(users[0].cases) > 1 else len(start) - 1
        lows, highs = (
            (0, -_MOST_DELAY_RAD, 0, -np.inf, -np.inf),
            (_MOST_DRAIN, _MOST_DELAY_RAD, 1, np.inf, np.inf),
        )
        channels, misfit = self._refined_gains(start, users)
        for _ in range(1 if all(each.has_phase for each in users) else _ROUNDS_BY_POWER):
            fit = least_squares(
                residuals,
                start[:free],
                bounds=(lows[:free], highs[:free]),
                x_scale="jac",
                ftol=1e-3,
                max_nfev=_MOST_EVALUATIONS,
                args=(channels,),
            )
            start = _Parameters(*fit.x)
            channels = [self._step(start, *each)[0] for each in zip(users, channels, strict=True)]
            misfit = 2 * fit.cost
        return start, misfit

    def _refined_gains(
        self, found: _Parameters, users: list["_Cases"], steps_by_power: int = _STEPS_BY_POWER
    ) -> tuple[list[UserChannel], float]:
        """Gives each user's channel under these parameters, and the misfit of them all."""
        channels, total = [], 0.0
        for user in users:
            alone, candidates = found.loading(user.cases).mean_drives_alone(self._sizes), []
            for channel in _mirror_images(user):
                channel = channel._replace(gains=channel.gains / alone)
                for _ in range(1 if user.has_phase else steps_by_power):
                    channel, misses = self._step(found, user, channel)
                candidates.append((float(misses @ misses), channel))
            misfit, channel = min(candidates, key=lambda each: each[0])
            channels.append(channel)
            total += misfit
        return channels, total

    def _step(self, trial: _Parameters, user: "_Cases", start: UserChannel) -> tuple[UserChannel, Floats]:
        """One Gauss-Newton step for the gains, which with phase is exact. Gives them and their residuals."""
        loading = trial.loading(user.cases)
        excitations = self._amplitudes[:, None] * loading.drives(self._apertures)
        excitations = np.broadcast_to(excitations, (*user.values.shape, len(self._sizes)))
        weights, deviations = self._weights(user) / _READING_ERROR, self._deviations(user)
        unknowns, residuals = np.column_stack([start.gains, start.background]), []
        for case, values in enumerate(user.values.T):
            design = np.column_stack([excitations[:, case], np.ones(len(values))])
            if len(self._sizes) <= _MOST_SLOTS_TO_REFIT:
                scaled = design * weights[:, None] * deviations
                phases = None if user.has_phase else np.exp(1j * np.angle(design @ unknowns[case]))
                solution, log_determinant = _ridge_solution(scaled, values * weights, phases)
                unknowns[case] = solution * deviations
                if (
                    self._sizes.max() > 1
                ):  # Strong echoes would otherwise win, by giving the groups more freedom.
                    residuals.append(np.sqrt([log_determinant + 0j]))
            misses = _misses(design @ unknowns[case], values, user) * weights
            residuals += [misses.astype(complex), unknowns[case] / deviations]
        return UserChannel(unknowns[:, :-1], unknowns[:, -1], loading), np.concatenate(residuals).view(float)

    def _deviations(self, user: "_Cases") -> Floats:
        """The size that is expected of each slot's gain, and of the background."""
        powers = np.mean(np.abs(user.linear.gains) ** 2, axis=0) * self._sizes
        return np.sqrt(np.append(powers, rms(user.linear.background) ** 2) + powers.mean() + TINY)

    def _weights(self, user: "_Cases") -> Floats:
        """A reading's error grows with all that is open, whether or not the fields happen to cancel."""
        deviations = self._deviations(user)
        return 1 / np.sqrt(self._apertures**2 @ deviations[:-1] ** 2 + deviations[-1] ** 2)


class _Cases(NamedTuple):
    """Some of the cases of one user's readings."""

    values: Complexes
    has_phase: bool
    linear: UserChannel
    cases: Ints
    """Counted from the carrier."""


def _guides(users: Mapping[int, UserReadings], most_cases: int) -> list[_Cases]:
    """Those to whom the loading is fitted. Any with phase come first."""
    return [
        _thinned(each, most_cases)
        for each in sorted(users.values(), key=lambda each: not each.has_phase)[:_MOST_USERS]
    ]


def _thinned(user: UserReadings, most: int) -> _Cases:
    count = len(user.linear.gains)
    picks = (
        np.array([count // 2])
        if most == 1
        else np.unique(np.linspace(0, count - 1, most).round().astype(int))
    )
    linear = UserChannel(user.linear.gains[picks], user.linear.background[picks])
    return _Cases(user.values[:, picks], user.has_phase, linear, picks - count // 2)


def _mirror_images(user: _Cases) -> list[UserChannel]:
    """On a linear cable, power cannot tell a channel from its conjugate."""
    return [user.linear] if user.has_phase else [user.linear, user.linear.conjugated()]


def _misses(fields: Complexes, values: Complexes, user: _Cases) -> np.ndarray:
    return fields - values if user.has_phase else np.abs(fields) - values.real


def _ridge_solution(
    design: np.ndarray, values: np.ndarray, phases: Complexes | None
) -> tuple[Complexes, float]:
    """Minimises |design·x - values|² + |x|². With `phases`, only each field's part along its phase counts.

    Also gives the term that makes that minimum a marginal likelihood.
    """
    if phases is not None:
        design, values = np.ascontiguousarray(design.conj() * phases[:, None]).view(float), values.real
    factor = cho_factor(design.conj().T @ design + np.eye(design.shape[1]), check_finite=False)
    solution = cho_solve(factor, design.conj().T @ values, check_finite=False)
    log_determinant = float(np.log(factor[0].diagonal().real).sum()) * (2 if phases is None else 1)
    return solution.view(complex), log_determinant


def _fields_alone(channel: UserChannel, actuator_of: Ints) -> Complexes:
    """Actuators × cases: what each adds when it alone is open."""
    assert channel.loading
    if (sizes := np.bincount(actuator_of)).max() == 1:
        return channel.gains.T
    drives = np.concatenate([channel.loading.drives(np.ones(size)) for size in sizes], axis=-1)
    return merge_slots(channel.gains * drives, actuator_of).T


def as_if_unloaded(
    user: UserReadings, channel: UserChannel, amplitudes: Complexes, actuator_of: Ints
) -> Complexes:
    """What those readings would have been, if actuators that are open together did not affect one another."""
    by_actuator = merge_slots(amplitudes, actuator_of) / np.bincount(actuator_of)
    alone = _fields_alone(channel, actuator_of)
    linear, loaded = by_actuator @ alone + channel.background, channel.fields(amplitudes)
    if user.has_phase:
        return user.values + linear - loaded
    return np.maximum(user.values.real + np.abs(linear) - np.abs(loaded), 0) + 0j
