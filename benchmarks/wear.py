"""`wear.py [ROOMS]`: the reversals and the goodput of gliding across 40 MHz, against those of a release.

The shutters are ideal, with a stroke of 250 ms. Reversals are counted here, from the plan's positions.
"""

import numpy as np
from common import figure, finish, size
from release import TODAY, answer_of, released

RIG = {"emulator.ideal": True, "actuators.stroke_ms": 250, "radio.bandwidth_hz": 4e7, "schedule.glide": True}
ROOMS = [RIG | {"seed": seed, "clock": "virtual"} for seed in range(size(30))]
RUN = """
import json, sys
from controller import open_rig

found = []
for settings in json.loads(sys.argv[1]):
    events = []
    with open_rig(settings=settings) as rig:
        rig.run(3, on_event=events.append)
    plan = next(each for each in events if each["type"] == "plan")
    middle = [each["goodput"] for each in events if each["type"] == "dwell" and each["frame"] == 2]
    found.append([plan["positions"], sum(middle) / len(middle)])
print(json.dumps(found))
"""


def reversals(frame: list[list[int]]) -> int:
    count = 0
    for path in np.transpose(frame):
        ways = [way for way in np.sign(path - np.roll(path, 1)) if way]
        count += np.count_nonzero(ways != np.roll(ways, 1))
    return count


with released() as release:
    then, now = (
        np.array([(reversals(frame), goodput) for frame, goodput in answer_of(RUN, source, ROOMS)])
        for source in (release, TODAY)
    )
for name, rooms in (("the release", then), ("today", now)):
    print(f"{name}: {rooms[:, 0].mean():.1f} reversals in a frame, and a goodput of {rooms[:, 1].mean():.3f}")
figure("reversals, over the release's", now[:, 0].sum() / then[:, 0].sum(), at_most=0.5)
figure("goodput, over the release's", now[:, 1].sum() / then[:, 1].sum(), at_least=0.99)
figure("  in the worst room", min(now[:, 1] / then[:, 1]))
finish()
