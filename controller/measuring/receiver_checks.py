"""Readings that need no board, for `lcxctl scan` and `lcxctl read`."""

import asyncio
import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from controller.errors import InputError, RigError
from controller.hardware.receivers.receiver import Receiver


async def check_receivers(receivers: Mapping[int, Receiver]) -> list[dict[str, Any]]:
    """A record for each. `level_db` is the gain from the feed, or None with no reading above zero."""
    turns: dict[str, asyncio.Lock] = defaultdict(asyncio.Lock)

    async def check_in_turn(number: int, receiver: Receiver) -> dict[str, Any]:
        # Two at one address would each take the other's settings for the operator's.
        async with turns[receiver.address]:
            return await _check(number, receiver)

    # After Ctrl-C, a task group waits until every instrument has been put back.
    async with asyncio.TaskGroup() as group:
        checks = [group.create_task(check_in_turn(*each)) for each in receivers.items()]
    return [check.result() for check in checks]


async def take_readings(receivers: Mapping[int, Receiver], count: int) -> list[tuple[int, complex]]:
    """Each reading with its receiver's number. They take turns, since two may share an address."""
    readings = []
    for number, receiver in receivers.items():
        async with receiver:
            readings += [(number, await receiver.read()) for _ in range(count)]
    return readings


async def _check(number: int, receiver: Receiver) -> dict[str, Any]:
    level_db, problems = None, []
    try:
        async with receiver:
            reading = await receiver.read()
    except (RigError, InputError) as error:
        problems.append(str(error))
    else:
        power = abs(reading) ** 2 if receiver.has_phase else reading.real
        if power > 0:  # A meter's noise can take it below zero.
            level_db = 10 * math.log10(power)
    return {
        "receiver": number,
        "resource": receiver.address,
        "found": receiver.identity or None,
        "has_phase": receiver.has_phase,
        "level_db": level_db,
        "problems": problems,
    }
