"""The highest minimum rate that every user can be given."""

import math
from collections.abc import Callable

_DIGITS = 2


def highest_common_rate(
    lowest_rate_at: Callable[[float], float], met: float, missed: float, tries: int
) -> float | None:
    """Bisect between a minimum that is known to be `met` and one that is `missed`. None if only 0 is met.

    `lowest_rate_at` plans for a minimum, and gives the lowest rate in that plan.
    """
    for _ in range(tries):
        tried = _rounded_down((met + missed) / 2)
        if tried <= met:
            break
        if lowest_rate_at(tried) >= tried:
            met = tried
        else:
            missed = tried
    return _rounded_down(met) or None


def _rounded_down(rate: float) -> float:
    if rate < 1e-6:
        return 0.0
    places = _DIGITS - 1 - math.floor(math.log10(rate))
    return math.floor(rate * 10**places + 1e-9) / 10**places
