"""What a caller passes to `solve`, checked and put into the shapes that the solvers take."""

from collections.abc import Hashable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from controller.arrays import Complexes, Ints
from controller.cable_loading import CableLoading
from controller.errors import InputError
from controller.limits import NO_READING, size_problem
from controller.planning.solvers.metrics import PerUser


def checked_channels(channels: ArrayLike, snr_db: float) -> Complexes:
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
    if not np.abs(array).max() < NO_READING:
        index = np.argwhere(~(np.abs(array) < NO_READING))[0].tolist()
        raise InputError(
            f"channels{index} is {array[tuple(index)]}; gains must be finite, under {NO_READING:g}"
        )
    if not (np.ndim(snr_db) == 0 and np.asarray(snr_db).dtype.kind in "iuf" and -300 <= snr_db <= 300):
        raise InputError(f"the SNR must be between -300 and 300 dB, not {snr_db}")
    return array.reshape(len(array), -1, array.shape[-1]) * 10 ** (snr_db / 20)


def checked_background(background: ArrayLike | None, users: int, cases: int) -> Complexes:
    if background is None:
        return np.zeros((users, cases), complex)
    try:
        array = np.array(background, complex)
        array = array.reshape(users, cases) if array.ndim < 2 else np.broadcast_to(array, (users, cases))
    except (TypeError, ValueError):
        raise InputError(
            f"background must have one gain for each of {users} users and {cases} cases"
        ) from None
    if not np.abs(array).max() < NO_READING:
        raise InputError(f"background must be finite, under {NO_READING:g}")
    return array


def checked_loading(loading: object, feed: str, users: int, cases: int) -> CableLoading | None:
    if loading is None:
        return None
    if not isinstance(loading, CableLoading) or loading.round_trips.shape != (users, cases):
        raise InputError(
            f"loading must be that of these channels, which have {users} users and {cases} cases"
        )
    if feed != "fixed":
        raise InputError("only a fixed feed is solved with the cable's loading; ask for one, or leave it out")
    return loading


def turns_for(shares: ArrayLike | None, users: int) -> PerUser:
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


def checked_min_rate(min_rate: ArrayLike, users: int) -> PerUser:
    if isinstance(min_rate, float) and 0 <= min_rate < np.inf:  # Arrays would take a tenth of a quick solve.
        return float(min_rate)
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


def number_groups(groups: Sequence[Hashable] | Ints, slots: int) -> Ints:
    if len(groups) != slots:
        raise InputError(f"groups has {len(groups)} labels for {slots} slots; give one label per slot")
    numbers: dict[Hashable, int] = {}
    return np.array([numbers.setdefault(label, len(numbers)) for label in groups])
