"""A radio that talks to a run in this process, over real loopback sockets."""

import asyncio
import json
import time
from functools import partial

import zmq
import zmq.asyncio

from controller.control.radio.server import RadioServer
from tests.support.rigs import Recording

SERVING = {"radio": {"serve": True, "requests": "tcp://127.0.0.1:0", "grants": "tcp://127.0.0.1:0"}}


class Radio:
    def __init__(self, run, context):
        self.run, self.context = run, context
        self._requests, self._grants = context.socket(zmq.DEALER), context.socket(zmq.SUB)
        self._requests.connect(run.radio.endpoints["requests"])
        self._grants.subscribe(b"")
        self._grants.connect(run.radio.endpoints["grants"])

    async def _receive(self, socket):
        # Give the sockets real time, so that the virtual clock does not race ahead of them.
        deadline = time.monotonic() + 30
        while not socket.get(zmq.EVENTS) & zmq.POLLIN:
            assert time.monotonic() < deadline
            time.sleep(0.001)
            await asyncio.sleep(0.01)
        return json.loads(await socket.recv())

    async def send(self, data):
        await self._requests.send(data)
        return await self._receive(self._requests)

    async def try_to(self, op, **fields):
        return await self.send(json.dumps({"op": op, **fields}).encode())

    async def ask(self, op, **fields):
        reply = await self.try_to(op, **fields)
        assert reply["ok"], reply
        return reply

    async def next(self, kind):
        while (message := await self._receive(self._grants))["type"] != kind:
            pass
        return message

    async def frames(self, count):
        """Wait until that many more frames have begun and ended."""
        last = self.run.control.state().frame + count
        while not (self.run.dwells and self.run.dwells[-1].frame > last):
            await asyncio.sleep(0.05)


class DirectRadio(Radio):
    """Its requests skip the socket, so that each arrives at a moment that repeats from run to run."""

    async def send(self, data):
        return json.loads(json.dumps(await self.run.radio.handler.answer(data)))


def converse(script, early=False, radio_class=Radio, **settings):
    """Run until `script(radio)` returns. Gives the recording and the script's result.

    The script starts once the run has a plan or, if `early`, at once.
    """
    run = Recording(**{**SERVING, "emulator__ideal": True, **settings})

    run.radio = RadioServer(run.control)

    async def main():
        async with run.radio.serving():
            running = asyncio.create_task(run.control.run(None))
            context = zmq.asyncio.Context()
            try:
                if not early:
                    await run.control.wait_for_state()
                return await asyncio.wait_for(script(radio_class(run, context)), 600)
            finally:
                context.destroy(linger=0)
                running.cancel()
                run.summary = await running

    return run, run.parts.clock.run(main())


converse_directly = partial(converse, radio_class=DirectRadio)
