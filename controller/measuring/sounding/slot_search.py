"""Which actuator to open alone next, and when to stop.

Most of a user's gain comes from the few slots nearest to them. A reading of each block of neighbours shows
roughly where those are. Single readings then spread outward, and each tells of its neighbours too.
"""

import math

import numpy as np

from controller.arrays import TINY, Bools, Floats

_NEIGHBOURHOOD = 1.5
"""In actuators: how far along the cable one reading says something about the strength of another."""
_BLOCK_WEIGHT = 0.2
"""A block's slots may cancel, so its reading says less about each than a single reading would."""
_WORTH_A_READING = 0.026
"""A slot that is expected to add less than this share of a user's power, 0.11 dB, is left shut."""
_FEWEST_SINGLES = 6
"""For each user. The search does not stop before it has opened this many actuators alone."""
_USUAL_SINGLES = 20
"""For each user. If that comes to the whole cable, blocks would save nothing."""


class SlotSearch:
    """Powers are those that opening adds, with one entry for each user."""

    def __init__(self, actuators: int, users: int) -> None:
        self._places = np.arange(actuators)
        self._measured = np.zeros(actuators, bool)
        self._found = np.zeros(users)
        self._evidence, self._weights = np.zeros((users, actuators)), np.full(actuators, TINY)

    def blocks(self) -> list[Bools]:
        parts = np.array_split(self._places, block_count(len(self._places)))
        return [np.isin(self._places, part) for part in parts]

    def note_block(self, block: Bools, powers: Floats) -> None:
        first, last = self._places[block][[0, -1]]
        distances = np.maximum(np.maximum(first - self._places, self._places - last), 0)
        self._note(_BLOCK_WEIGHT * np.exp(-distances / _NEIGHBOURHOOD), powers / block.sum())

    def note_single(self, row: int, powers: Floats) -> None:
        self._measured[row] = True
        self._found += powers
        self._note(np.exp(-np.abs(self._places - row) / _NEIGHBOURHOOD), powers)

    def best_next(self) -> tuple[int, bool]:
        """The most promising of those not yet measured, and whether its reading is expected to pay."""
        expected = np.where(self._measured, 0, self._evidence / self._weights)
        shares = (expected / (self._found + expected.sum(1) + TINY)[:, None]).max(0)
        row = int(np.where(self._measured, -1, shares).argmax())
        is_worth_it = (expected[:, row] > _WORTH_A_READING * self._found).any()
        return row, bool(is_worth_it or self._measured.sum() < _FEWEST_SINGLES * len(self._found))

    def _note(self, weights: Floats, powers: Floats) -> None:
        self._evidence += powers[:, None] * weights
        self._weights += weights


def block_count(actuators: int) -> int:
    """Finer blocks cost more readings than they save, since single readings soon find the peak."""
    return max(round(math.sqrt(actuators / 3)), 1)


def pays(actuators: int, users: int) -> bool:
    return actuators > users * _USUAL_SINGLES + block_count(actuators)
