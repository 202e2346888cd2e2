"""`large_rig.py [ROOMS]`: 500 slots and 40 users across 40 MHz, with gliding. Everyone walks, with a tag.

The first plan's CPU time is set against that of a release.
The loop's callbacks are timed in their own thread's CPU time, which other work on the machine leaves alone.
"""

import asyncio
import time
from unittest.mock import patch

from common import figure, finish, size
from release import TODAY, answer_of, released

from controller.serving.events import DwellEnded
from tests.support.rigs import Recording

USERS, DWELLS = 40, 12
RIG = {
    "cable.slots": 500,
    "room.users": USERS,
    "radio.bandwidth_hz": 4e7,
    "schedule.glide": True,
    "emulator.ideal": True,
}
ROOMS = [
    {"room.length_m": 500, "schedule.min_rate": 0.05},
    {"room.length_m": 50, "schedule.min_rate": 0.15},
]
"""Every user could be served alone, and no one vector serves them all. That is the hardest to plan."""
FIRST_PLAN = """
import json, sys, time
from controller import open_rig

def stop(event):
    if event["type"] == "plan":
        print(json.dumps([time.process_time() - began, event["goodput"]]))
        sys.exit()

with open_rig(settings=json.loads(sys.argv[1])) as rig:
    began = time.process_time()
    rig.run(1, on_event=stop)
"""


def longest_hold_s(settings):
    """By any one callback, on the wall clock, until the plan has been revised twice."""
    walkers = [{"user": user, "kind": "walk"} for user in range(1, USERS + 1)]
    following = {"sounding": {"on_drop_db": 1.5, "at_start": False}, "emulator.tags.every_s": 0.5}
    run = Recording(**settings, **following, clock="wall", emulator__people=walkers)
    holds_s, call = [], asyncio.Handle._run

    def timed(handle):
        began = time.thread_time()
        call(handle)
        holds_s.append(time.thread_time() - began)

    async def serve_for_a_while():
        serving = asyncio.create_task(run.run_forever())
        while not serving.done() and not (len(run.of(DwellEnded)) >= DWELLS and len(run.plans) > 2):
            await asyncio.sleep(0.1)
        with patch.object(asyncio.Handle, "_run", call):  # The summary comes once the shutters are safe.
            serving.cancel()
            await serving

    with patch.object(asyncio.Handle, "_run", timed):
        run.parts.clock.run(serve_for_a_while())
    return max(holds_s)


with released() as release:
    for seed in range(size(len(ROOMS))):
        settings = RIG | ROOMS[seed % len(ROOMS)] | {"seed": seed}
        then_s, then_goodput = answer_of(FIRST_PLAN, release, settings)
        now_s, goodput = answer_of(FIRST_PLAN, TODAY, settings)
        print(f"room {seed}: the first plan takes {now_s:.1f} s, and took {then_s:.1f} s")
        figure("  its time, over the release's", now_s / then_s, at_most=1 / 3)
        figure("  its goodput, over the release's", goodput / then_goodput, at_least=0.99)
        figure("  the longest that the loop is held, ms", 1e3 * longest_hold_s(settings), at_most=20)
finish()
