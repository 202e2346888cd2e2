"""What a Python caller passes in, checked before anything moves."""

import operator
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from controller.arrays import Floats, Ints
from controller.channels import Channels
from controller.config.layout import Layout
from controller.config.schema import UserSettings
from controller.errors import InputError
from controller.limits import MAX_DISTANCE_M, NO_READING, size_problem
from controller.measuring.comparing.schemes import check_own_names

_ROUNDING = 1e-9


def numbers(value: object) -> np.ndarray | None:
    """A copy, as an array. None if it is not made of numbers."""
    try:
        array = np.array(value.filled(np.nan) if isinstance(value, np.ma.MaskedArray) else value)
    except (TypeError, ValueError, RuntimeError):
        return None
    return array if array.dtype.kind in "biufc" else None


def shown(value: object) -> str:
    return " ".join(repr(value).split())[:80]


def whole_number(value: Any, name: str, most: float = np.inf) -> int:
    """From 1."""
    try:
        if not isinstance(value, bool) and 1 <= operator.index(value) <= most:
            return operator.index(value)
    except TypeError:
        pass
    limit = "or more" if most == np.inf else f"to {most}"
    raise InputError(f"{name} is {shown(value)}; give a whole number, 1 {limit}")


def needs(share: object, min_rate: object) -> dict[str, float]:
    """Those of the two that are not None."""
    given = {key: value for key, value in (("share", share), ("min_rate", min_rate)) if value is not None}
    try:
        return UserSettings.model_validate(given).model_dump(exclude_unset=True)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(
            f"{first['loc'][0]} is {shown(first['input'])}; {first['msg'].replace('Input', 'it')}"
        ) from None


def position(x_m: object, y_m: object, error_m: object) -> tuple[Floats, float]:
    checked = []
    for name, value, least in (
        ("x_m", x_m, -MAX_DISTANCE_M),
        ("y_m", y_m, -MAX_DISTANCE_M),
        ("error_m", error_m, 0),
    ):
        number = numbers(value)
        if (
            number is None
            or number.shape
            or number.dtype.kind not in "iuf"
            or not least <= number <= MAX_DISTANCE_M
        ):
            raise InputError(f"{name} is {shown(value)}; give metres, from {least:g} to {MAX_DISTANCE_M:g}")
        checked.append(float(number))
    return np.array(checked[:2]), checked[2]


def path(value: Any, name: str) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{name} is {shown(value)}; give the path of a file")
    return Path(value).expanduser()


def apertures(value: object, shape: tuple[int, ...], meaning: str) -> Floats:
    array = _real(value, shape, "apertures", meaning)
    if index := _first_not((array >= -_ROUNDING) & (array <= 1 + _ROUNDING)):
        raise InputError(f"apertures{index} is {array[tuple(index)]}; each must be from 0 to 1")
    return np.clip(array, 0, 1)


def positions(value: object, layout: Layout) -> Ints:
    """Rounded to whole counts."""
    array = np.rint(_real(value, layout.low.shape, "positions", "one per actuator"))
    if index := _first_not((array >= layout.low) & (array <= layout.high)):
        (row,) = index
        travel = f"{layout.low[row]} to {layout.high[row]}"
        raise InputError(
            f"positions[{row}] is {array[row]:g}; it must be within that actuator's travel, {travel}"
        )
    return array.astype(np.int64)


def channels(value: object, slots: int) -> Channels:
    gains = numbers(value)
    if gains is None or not gains.size or gains.ndim not in (1, 2, 3) or gains.shape[-1] != slots:
        found = shown(value) if gains is None else f"of shape {gains.shape}"
        raise InputError(
            f"channels is {found}; give users × slots, or users × cases × slots, with {slots} slots"
        )
    gains = np.atleast_2d(gains).astype(complex)
    if problem := size_problem(gains.shape):
        raise InputError(f"channels: {problem}")
    if index := _first_not(np.abs(gains) < NO_READING):
        raise InputError(
            f"channels{index} is {gains[tuple(index)]}; gains must be finite, under {NO_READING:g}"
        )
    return value if isinstance(value, Channels) else Channels.of(gains)


def schemes(value: object, slots: int) -> dict[str, Any]:
    """Each is a planner, or apertures with or without an axis for the users."""
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise InputError(f"schemes is {shown(value)}; map each name to apertures, or to a planner")
    check_own_names(list(value))
    return {
        name: each if callable(each) else scheme_apertures(name, each, slots) for name, each in value.items()
    }


def scheme_apertures(name: str, value: object, slots: int) -> Floats:
    value = getattr(value, "apertures", value)
    array = numbers(value)
    shape = (len(array), slots) if array is not None and array.ndim == 2 else (slots,)
    try:
        return apertures(value, shape, "one per slot, for all users or for each")
    except InputError as error:
        raise InputError(f"the scheme {name}: {error}") from None


def _first_not(is_good: np.ndarray) -> list[int]:
    """Its index, or an empty list if all are good."""
    bad = np.argwhere(~is_good)
    return bad[0].tolist() if len(bad) else []


def _real(value: object, shape: tuple[int, ...], name: str, meaning: str) -> Floats:
    array = numbers(value)
    if array is None or np.iscomplexobj(array):
        raise InputError(f"{name} must be real numbers, not {shown(value)}")
    if array.shape != shape:
        raise InputError(f"{name} have the shape {array.shape}; give {meaning}, which is {shape}")
    return array.astype(float)
