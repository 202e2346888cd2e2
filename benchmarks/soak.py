"""100,000 dwells on the virtual clock with every fault recurring, audited against the emulator's truth."""

import sys

from common import figure, finish, resident_mb

from controller.frames.events import DwellEnded
from tests.support.rigs import Recording

DWELLS = 100_000
FAULTS = [
    {"kind": "jam", "actuator": 42, "at_s": 50, "for_s": 200, "every_s": 1013.7},
    {"kind": "slow", "actuator": 35, "at_s": 170, "for_s": 200, "every_s": 877.1},
    {"kind": "restart", "board": 2, "at_s": 110, "every_s": 499.3},
    {"kind": "vanish", "board": 1, "at_s": 230, "for_s": 8, "every_s": 601.9},
    {"kind": "stall", "at_s": 310, "for_s": 2, "every_s": 733.3},
    {"kind": "clock_wrap", "board": 1, "at_s": 40},  # And again by itself, every 72 minutes.
]
emulator = {"ideal": True, "faults": FAULTS, "link": {"drop": 0.01, "corrupt": 0.01}}
run = Recording(boards=[{}, {}], emulator=emulator)
wrong, audited, memory = [], [], []


def audit(event: object) -> None:
    """Check the stretch since the last audit, and forget it."""
    if isinstance(event, DwellEnded) and event.number % 1000 == 0:
        wrong.extend(run.wrong_positions())
        done = [move for move in run.moves if move[0] < event.start_s + 0.5]
        audited.append(len(done))
        del run.moves[: len(done)]
        run.events[:] = run.plans[-4:]
        memory.append((resident_mb(), sys.getallocatedblocks()))


run.control.events.listeners.append(audit)
summary = run.run(DWELLS // 4).summary
print(f"{summary['dwells']} dwells, {summary['missed_dwells']} missed; {sum(audited)} moves audited")
print(summary["faults"])
figure("wrong positions applied", len(wrong), at_most=0)
figure("grants that stood over moving shutters", summary["disturbed_grants"])
figure("the longest of them, ms", summary["longest_disturbed_ms"], at_most=summary["detection_ms"])
print("memory after each tenth, MB:", *(f"{mb:.1f}" for mb, _ in memory[9::10]))
print("live objects after each tenth:", *(blocks for _, blocks in memory[9::10]))
# Resident memory swings by a few MB as the heap is trimmed, so compare peaks, not single samples.
for column, name in enumerate(("resident memory", "live objects")):
    first, second = (max(sample[column] for sample in half) for half in (memory[:50], memory[50:]))
    figure(f"{name}: the peak of the second half over that of the first", second / first, at_most=1.02)
finish()
