"""One reading from each receiver, for `lcxctl scan`."""

import asyncio
from collections.abc import Mapping
from typing import Any

from controller.errors import RigError
from controller.hardware.receivers import Receiver


async def check_receivers(receivers: Mapping[int, Receiver]) -> list[dict[str, Any]]:
    async def check(number: int, receiver: Receiver) -> dict[str, Any]:
        try:
            async with receiver:
                await receiver.read()
        except RigError as error:
            return {"receiver": number, "problems": [str(error)]}
        return {"receiver": number, "problems": []}

    return list(await asyncio.gather(*(check(*each) for each in receivers.items())))
