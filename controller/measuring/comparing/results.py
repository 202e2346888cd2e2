"""A comparison's readings, and each scheme's gain over all open with its confidence interval."""

import math
from collections import defaultdict
from collections.abc import Iterable
from statistics import fmean, median, stdev
from typing import TypedDict

from controller.measuring.comparing.schemes import BASELINE

_CONFIDENCE = 0.95
_SURPRISING_DB = 3.0
_FEWEST_FOR_OUTLIERS, _LEAST_OUTLIER_DB, _OVER_USUAL_MISS = 4, 1.5, 10.0


class SchemeReading(TypedDict):
    """None stands for a power that is not above zero."""

    user: int
    scheme: str
    repeat: int
    gain_db: float | None
    """The power gain from the feed, as read."""
    predicted_gain_db: float | None
    calculated_radiated_db: float | None
    """Over what one open slot radiates at the same feed."""
    static_users: int
    """How many the static scheme was planned for. It is 0 if that was left out."""


class Conditions(TypedDict):
    """What all the readings of one comparison share."""

    read_by: str
    frequency_hz: float
    slots: int
    actuators: int
    planned_for: str
    """The kind of feed."""
    most_open: float | None


class GainOverAllOpen(TypedDict):
    """The first four are at equal feed, and the rest at equal radiated power."""

    over_all_open_db: float | None
    low_db: float | None
    high_db: float | None
    predicted_db: float | None
    equal_radiated_feed_db: float | None
    """How much more than all open it would be fed. The three below are the first three, plus this."""
    equal_radiated_db: float | None
    equal_radiated_low_db: float | None
    equal_radiated_high_db: float | None


class SchemeResult(GainOverAllOpen):
    user: int
    scheme: str
    repeats: int
    gain_db: float | None
    """The mean of the readings."""


def in_decibels(power: float) -> float | None:
    return 10 * math.log10(power) if power > 0 else None


def results_of(readings: Iterable[SchemeReading]) -> list[SchemeResult]:
    """One for each user and scheme, in the order of the readings."""
    grouped: dict[tuple[int, str], list[SchemeReading]] = defaultdict(list)
    for reading in readings:
        grouped[reading["user"], reading["scheme"]].append(reading)
    results = []
    for (user, scheme), own in grouped.items():
        levels_db = [each["gain_db"] for each in own if each["gain_db"] is not None]
        gain = _over_all_open(own, grouped.get((user, BASELINE), []))
        mean_db = fmean(levels_db) if levels_db else None
        results.append(SchemeResult(user=user, scheme=scheme, repeats=len(own), gain_db=mean_db, **gain))
    return results


def _over_all_open(own: list[SchemeReading], baseline: list[SchemeReading]) -> GainOverAllOpen:
    """Each reading is paired with all open in the same repeat, so that a slow drift cancels."""
    from scipy.special import stdtrit

    baseline_db = {each["repeat"]: each["gain_db"] for each in baseline}
    paired = (_minus(each["gain_db"], baseline_db.get(each["repeat"])) for each in own)
    gains_db = [each for each in paired if each is not None]
    mean = fmean(gains_db) if gains_db else None
    low = high = predicted = more_feed = None
    if mean is not None and (count := len(gains_db)) > 1:
        half_width = float(stdtrit(count - 1, (1 + _CONFIDENCE) / 2)) * stdev(gains_db) / math.sqrt(count)
        low, high = mean - half_width, mean + half_width
    if baseline:
        predicted = _minus(own[0]["predicted_gain_db"], baseline[0]["predicted_gain_db"])
        more_feed = _minus(baseline[0]["calculated_radiated_db"], own[0]["calculated_radiated_db"])
    return GainOverAllOpen(
        over_all_open_db=mean,
        low_db=low,
        high_db=high,
        predicted_db=predicted,
        equal_radiated_feed_db=more_feed,
        equal_radiated_db=plus(mean, more_feed),
        equal_radiated_low_db=plus(low, more_feed),
        equal_radiated_high_db=plus(high, more_feed),
    )


def is_as_predicted(reading: SchemeReading, within_db: float) -> bool:
    miss_db = _minus(reading["gain_db"], reading["predicted_gain_db"])
    return miss_db is not None and abs(miss_db) < within_db


def outliers_among(readings: list[SchemeReading]) -> list[SchemeReading]:
    """Those that lie far from the other repeats of their user and scheme, which agree."""
    grouped = defaultdict(list)
    for reading in readings:
        if (level_db := reading["gain_db"]) is not None:
            grouped[reading["user"], reading["scheme"]].append((level_db, reading))
    outliers = []
    for own in (each for each in grouped.values() if len(each) >= _FEWEST_FOR_OUTLIERS):
        usual_db = median(level_db for level_db, _ in own)
        misses_db = [abs(level_db - usual_db) for level_db, _ in own]
        limit_db = max(_LEAST_OUTLIER_DB, _OVER_USUAL_MISS * median(misses_db))
        outliers += [
            reading for miss_db, (_, reading) in zip(misses_db, own, strict=True) if miss_db > limit_db
        ]
    return outliers


def doubts_about(readings: list[SchemeReading]) -> list[str]:
    """Warnings, for each user whose readings cannot be taken at their word."""
    doubts = []
    for user in dict.fromkeys(each["user"] for each in readings):
        own = [each for each in readings if each["user"] == user]
        if unheard := sorted({each["scheme"] for each in own if each["gain_db"] is None}):
            doubts.append(
                f"user {user}: some readings of {', '.join(unheard)} were not above zero, and are left out, "
                "so the rest read high; feed more power, or average longer"
            )
        misses = (
            _minus(each["gain_db"], each["predicted_gain_db"]) for each in own if each["scheme"] == "dynamic"
        )
        misses_db = [each for each in misses if each is not None]
        if misses_db and abs(miss_db := fmean(misses_db)) > _SURPRISING_DB:
            doubts.append(
                f"user {user}: dynamic read {miss_db:+.1f} dB from its prediction; check that the antenna is "
                "where that user was sounded, and that the shutters are calibrated"
            )
    return doubts


def plus(one: float | None, other: float | None) -> float | None:
    return None if one is None or other is None else one + other


def _minus(one: float | None, other: float | None) -> float | None:
    return None if one is None or other is None else one - other
