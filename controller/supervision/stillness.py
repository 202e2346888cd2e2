"""Waiting for a board's shafts to come to rest."""

import asyncio
from collections.abc import Awaitable, Callable

import numpy as np

from controller.clock import Clock
from controller.hardware.boards.board import BoardStatus

_STILL_FOR_S = 0.1
_SENSOR_NOISE_COUNTS = 1
_LONGEST_WATCH_S = 5.0
"""A shaft that hunts about its goal never comes to rest."""

ReadStatus = Callable[[], Awaitable[BoardStatus]]


async def wait_until_still(
    read: ReadStatus,
    clock: Clock,
    not_before: float,
    has_arrived: Callable[[BoardStatus], bool] = lambda status: False,
) -> BoardStatus:
    """The first status that shows no motion since one taken at `not_before` or later.

    A status that satisfies `has_arrived` ends the wait at once.
    """
    deadline = max(clock.now(), not_before) + _LONGEST_WATCH_S
    asked = clock.now()
    status = await read()
    while not has_arrived(status):
        earlier, earlier_asked = status, asked
        await asyncio.sleep(_STILL_FOR_S)
        asked = clock.now()
        status = await read()
        creeping = np.abs(status.positions - earlier.positions) > _SENSOR_NOISE_COUNTS
        if asked > deadline or (earlier_asked >= not_before and not (creeping | status.moving).any()):
            break
    return status
