"""What is known of the users' channels."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike

from controller.arrays import Complexes, Floats, resampled
from controller.cable_loading import CableLoading


class UserChannel(NamedTuple):
    gains: Complexes
    """Cases × slots: what each slot adds when it alone is open."""
    background: Complexes
    """For each case, what arrives with every slot shut."""
    loading: CableLoading | None = None
    """None if it has not been measured."""

    @classmethod
    def of(
        cls, gains: Complexes, background: Complexes | complex = 0j, loading: CableLoading | None = None
    ) -> Self:
        """`gains` may be a single case."""
        gains = np.atleast_2d(gains)
        return cls(gains, np.broadcast_to(np.asarray(background, complex), len(gains)), loading)

    def with_cases(self, count: int) -> "UserChannel":
        """So that users can share one array."""
        return UserChannel(resampled(self.gains, count), resampled(self.background, count), self.loading)

    def conjugated(self) -> "UserChannel":
        return self._replace(gains=self.gains.conj(), background=self.background.conj())

    def excitations(self, amplitudes: Complexes) -> Complexes:
        """What each slot radiates, with an axis for the cases added before the slots."""
        if not self.loading:
            return amplitudes[..., None, :]
        return amplitudes[..., None, :] * self.loading.drives(np.abs(amplitudes))

    def fields(self, amplitudes: Complexes) -> Complexes:
        """The amplitude gain from the feed in each case, under one amplitude per slot."""
        return (self.excitations(amplitudes) * self.gains).sum(-1) + self.background

    def radiated(self, amplitudes: Complexes) -> Floats:
        """The power that the slots radiate, over that of one open slot at the same feed."""
        return (np.abs(self.excitations(amplitudes)) ** 2).sum(-1).mean(-1)


@dataclass(frozen=True, eq=False)
class Channels(NDArrayOperatorsMixin):
    """The users' channels. NumPy reads it as `gains`, and it is indexed and multiplied like that array."""

    gains: Complexes
    """Users × slots, or users × cases × slots: the amplitude gain that opening each slot fully adds."""
    users: tuple[int, ...]
    """The number of the user in each row, from 1."""
    background: Complexes
    """Users, or users × cases: the amplitude gain with every slot shut."""
    frequencies_hz: Floats | None = None
    """One for each case, if the cases are known to be frequencies."""
    residual_db: tuple[float | None, ...] = ()
    """After a sounding: each user's error on readings left out of the fit, relative to their power."""
    notes: tuple[str, ...] = ()
    """After a sounding: reasons to doubt it."""
    loading: CableLoading | None = None
    """How open slots load the cable, if a sounding has measured that."""

    @classmethod
    def of(cls, gains: Complexes) -> Self:
        """For users 1, 2 and so on, with no background."""
        return cls(gains, tuple(range(1, len(gains) + 1)), np.zeros(gains.shape[:-1], complex))

    @classmethod
    def stack(cls, channels: Mapping[int, UserChannel]) -> Self:
        """There is no axis for the cases if each user has just one.

        They share a cable, so a user with no loading of their own takes that of the first who has one.
        """
        cases = max(len(each.gains) for each in channels.values())
        rows = [each.with_cases(cases) for each in channels.values()]
        gains, background = np.array([row.gains for row in rows]), np.array([row.background for row in rows])
        if cases == 1:
            gains, background = gains[:, 0], background[:, 0]
        loading = None
        if measured := [row.loading for row in rows if row.loading]:
            loading = CableLoading.stack([row.loading or measured[0] for row in rows], cases)
        return cls(gains, tuple(channels), background, loading=loading)

    def by_user(self) -> dict[int, UserChannel]:
        return {
            user: UserChannel.of(
                self.gains[row], self.background[row], self.loading.for_rows(row) if self.loading else None
            )
            for row, user in enumerate(self.users)
        }

    @property
    def shape(self) -> tuple[int, ...]:
        return self.gains.shape

    def __len__(self) -> int:
        return len(self.gains)

    def __iter__(self) -> Iterator[Complexes]:
        return iter(self.gains)

    def __getitem__(self, index: Any) -> Any:
        return self.gains[index]

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        """The result is a plain array, also of `*=`, since the background would no longer go with it."""
        if any(isinstance(each, Channels) for each in options.get("out", ())):
            del options["out"]
        arrays = [each.gains if isinstance(each, Channels) else each for each in inputs]
        return getattr(ufunc, method)(*arrays, **options)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.gains, dtype=dtype, copy=copy)


@dataclass(frozen=True, eq=False)
class Band:
    """The band that a radio uses."""

    carrier_hz: float
    width_hz: float
    offsets_hz: Floats
    """From the carrier to the frequency of each case."""

    def is_spanned_by(self, frequencies_hz: Floats) -> bool:
        """Whether they reach from one end to the other, to within a step between two of them."""
        ends_hz = self.carrier_hz + self.width_hz * np.array([-0.5, 0.5])
        step_hz = np.ptp(frequencies_hz) / max(len(frequencies_hz) - 1, 1)
        return bool(np.abs(np.sort(frequencies_hz)[[0, -1]] - ends_hz).max() <= step_hz)

    def stack(self, rows: Mapping[int, UserChannel]) -> Channels:
        """In order of user, and with the frequencies if the cases are this band's."""
        channels = Channels.stack({user: rows[user] for user in sorted(rows)})
        if channels.shape[1:-1] == self.offsets_hz.shape:
            return replace(channels, frequencies_hz=self.carrier_hz + self.offsets_hz)
        return channels
