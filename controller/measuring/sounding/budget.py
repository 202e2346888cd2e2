"""How a live sounding shares out its readings."""

from typing import NamedTuple

from controller.errors import InputError
from controller.limits import MAX_POWER_ONLY_SLOTS
from controller.measuring.sounding import slot_search
from controller.measuring.sounding.patterns import readings_needed

_CHECKS, _CHECKS_IN_A_SEARCH = 3, 1
"""Readings that only check the fit. A loud pattern checks it too."""
_OPENING_REFERENCES, _REFERENCES = 2, 3
_FEWEST_TO_SEARCH = 13
"""Actuators. With fewer, blocks would save nothing."""
_FEWEST_SINGLES = 4
"""A search is refused unless it can open this many actuators alone."""
MOST_TRIED = 8
"""Users whose loud patterns and planned vectors are measured."""
_FEWEST_FOR_LOADING, _FOR_LOADING, _MORE_FOR_LOADING = 4, 10, 18
"""Readings with many slots open. Power says half as much, and a group's answer to an echo is unknown too."""


class ReadingBudget(NamedTuple):
    """Every sounding begins with all shut, and then opens actuators alone."""

    searches: bool
    """Whether blocks come first, so that weak actuators can be left out."""
    checks: int
    checks_receivers: bool
    """Whether it returns to a reference, and tries a loud pattern for each of the first few users."""
    loading: int
    """Readings with many slots open."""
    conjugates: int
    """Users by power whose channel is told from its conjugate."""
    planned: int
    """Users whose planned vectors are measured."""
    total: int
    """About the most that it takes, unless there is trouble."""
    to_finish: int
    """Those that come after the readings with few slots open."""


class SoundingNeeds(NamedTuple):
    """The first four count users."""

    with_phase: int
    by_power: int
    conjugates: int
    planned: int
    loading: bool = False
    is_grouped: bool = False
    every_slot: bool = False
    checks_receivers: bool = True


def budget(actuators: int, needs: SoundingNeeds, asked: int | None) -> ReadingBudget:
    """If few readings are `asked` for, the finishing ones give way first."""
    if needs.by_power and actuators > MAX_POWER_ONLY_SLOTS:
        raise InputError(f"power alone can sound at most {MAX_POWER_ONLY_SLOTS} actuators; use an analyser")
    searches = False
    if not needs.by_power and actuators >= _FEWEST_TO_SEARCH:
        pays = not needs.every_slot and slot_search.pays(actuators, needs.with_phase)
        searches = asked <= actuators + _CHECKS if asked else pays
    blocks = slot_search.block_count(actuators) if searches else 0
    to_fit = 1 + (readings_needed(actuators, has_phase=False) if needs.by_power else blocks + actuators)
    checks = 0
    if needs.with_phase:
        checks = _CHECKS_IN_A_SEARCH if searches else _CHECKS
    loading = 0
    if needs.loading:
        loading = _MORE_FOR_LOADING if needs.by_power or needs.is_grouped else _FOR_LOADING
    loud = min(needs.with_phase + needs.by_power, MOST_TRIED)
    for_receivers = _REFERENCES + loud if needs.checks_receivers else 0
    if needs.by_power and loading:  # Its crowded patterns tell of the gains too.
        to_fit -= for_receivers + 1
    wanted = [checks, for_receivers, loading, needs.conjugates, min(needs.planned, MOST_TRIED)]
    total = to_fit + sum(wanted)

    if asked:
        fewest = 1 + blocks + _FEWEST_SINGLES + checks if searches else actuators
        if asked < fewest:
            raise InputError(
                f"sounding.readings = {asked} is too few for {actuators} actuators; take about {total}"
            )
        spare = max(asked - to_fit, 0)
        if searches:  # It keeps twice its fewest readings for the fit, but never gives up its checks.
            spare = max(asked - 2 * (fewest - checks), checks)
        total, wanted = asked, _within(wanted, [1, for_receivers, _FEWEST_FOR_LOADING, 1, 1], spare)
    checks, for_receivers, loading, conjugates, planned = wanted
    to_finish = sum(wanted) - (_OPENING_REFERENCES if for_receivers else 0)
    return ReadingBudget(
        searches, checks, bool(for_receivers), loading, conjugates, planned, total, to_finish
    )


def _within(wanted: list[int], fewest: list[int], spare: int) -> list[int]:
    """Each gets what it wants while that lasts, or nothing if it cannot have the fewest that are of use."""
    given: list[int] = []
    for want, least in zip(wanted, fewest, strict=True):
        left = spare - sum(given)
        given.append(min(want, left) if left >= least else 0)
    return given
