"""How a live sounding shares out its readings."""

from typing import NamedTuple

from controller.errors import InputError
from controller.limits import MAX_POWER_ONLY_SLOTS
from controller.measuring.sounding import slot_search
from controller.measuring.sounding.patterns import readings_needed

_CHECKS, _FEWEST_CHECKS = 5, 2
"""Readings that only check the fit: usually, and in a search."""
_FEWEST_TO_SEARCH = 13
"""Actuators. With fewer, blocks would save nothing."""
_FEWEST_SINGLES = 4
"""A search is refused unless it can open this many actuators alone."""
_MOST_PLANNED = 8
"""Users whose planned vectors are measured."""
_FEWEST_FOR_LOADING, _FOR_LOADING, _MORE_FOR_LOADING = 4, 10, 18
"""Readings with many slots open. Power says half as much, and a group's answer to an echo is unknown too."""


class ReadingBudget(NamedTuple):
    """Every sounding begins with all shut, and then opens actuators alone."""

    searches: bool
    """Whether blocks come first, so that weak actuators can be left out."""
    loading: int
    """Readings with many slots open."""
    checks: int
    conjugates: int
    """Users by power whose channel is told from its conjugate."""
    planned: int
    """Users whose planned vectors are measured."""
    total: int
    """The most that it takes, unless it has to find out why a fit is poor."""

    @property
    def to_finish(self) -> int:
        return self.loading + self.checks + self.conjugates + self.planned


def budget(
    actuators: int,
    with_phase: int,
    by_power: int,
    conjugates: int,
    planned: int,
    asked: int | None,
    learns_loading: bool = False,
    is_grouped: bool = False,
    needs_every_slot: bool = False,
) -> ReadingBudget:
    """The arguments count users. If few readings are `asked` for, the finishing ones give way first."""
    if by_power and actuators > MAX_POWER_ONLY_SLOTS:
        raise InputError(f"power alone can sound at most {MAX_POWER_ONLY_SLOTS} actuators; use an analyser")
    searches = False
    if not by_power and actuators >= _FEWEST_TO_SEARCH:
        pays = not needs_every_slot and slot_search.pays(actuators, with_phase)
        searches = asked <= actuators + _FEWEST_CHECKS if asked else pays
    blocks = slot_search.block_count(actuators) if searches else 0
    to_fit = 1 + (readings_needed(actuators, has_phase=False) if by_power else blocks + actuators)
    checks = 0
    if with_phase:
        checks = _FEWEST_CHECKS if searches else _CHECKS
    planned = min(planned, _MOST_PLANNED)
    loading = 0
    if learns_loading:
        loading = _MORE_FOR_LOADING if by_power or is_grouped else _FOR_LOADING
    usual = to_fit + loading + checks + conjugates + planned
    if not asked:
        return ReadingBudget(searches, loading, checks, conjugates, planned, usual)

    fewest = 1 + blocks + _FEWEST_SINGLES + checks if searches else actuators
    if asked < fewest:
        raise InputError(
            f"sounding.readings = {asked} is too few for {actuators} actuators; take about {usual}"
        )
    spare = max(asked - to_fit, 0)
    if searches:  # It keeps twice its fewest readings for the fit, but never gives up its checks.
        spare = max(asked - 2 * (fewest - checks), checks)
    checks = min(checks, spare)
    spare -= checks
    loading = min(loading, spare) if spare >= _FEWEST_FOR_LOADING else 0
    conjugates = min(conjugates, spare - loading)
    return ReadingBudget(
        searches, loading, checks, conjugates, min(planned, spare - loading - conjugates), asked
    )
