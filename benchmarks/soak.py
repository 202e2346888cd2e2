"""`soak.py [DWELLS [realistic] [glide] [calm]]`: a long run of faults and stops, judged by the true shafts.

The ideal rig has two boards with position feedback. The realistic one has none, and is timed first.
With `glide`, the shares are unequal too. With `calm`, there are stops but no faults or lost packets.
"""

import asyncio
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
from common import figure, finish, none_of, quietly, resident_mb, served_dwells, size
from soak_watch import NOTABLE_DB, OverRadiation, WrongMoves

from controller.serving.events import DwellEnded
from tests.support.audit import Audit
from tests.support.paths import ROOT
from tests.support.rigs import Recording, options

DWELLS = size(1_000_000)
REALISTIC, GLIDE, CALM = (word in sys.argv[2:] for word in ("realistic", "glide", "calm"))
SHARES = [2, 1, 0.8, 1] if GLIDE else [1, 1, 1, 1]
USERS, DWELL_S, LEAD_S, MEMORY_SAMPLES = 4, 0.5 if REALISTIC else 0.2, 0.2, 100
if DWELLS < MEMORY_SAMPLES:
    sys.exit(f"a soak needs at least {MEMORY_SAMPLES} dwells")

settings = {
    "boards": [{}, {}],
    "schedule": {"mode": "dynamic", "dwell_ms": DWELL_S * 1e3, "glide": GLIDE},
    "user": {str(user): {"share": share} for user, share in enumerate(SHARES, 1)},
    "safety__retry_stuck_s": 60,
    "emulator__link__drop": 0 if CALM else 0.01,
    "emulator__link__corrupt": 0 if CALM else 0.01,
    "emulator__faults": [{"kind": "clock_wrap", "at_s": 40}],  # And again by itself, every 72 minutes.
}
if REALISTIC:
    with tempfile.TemporaryDirectory() as folder:
        config, file = ROOT / "configs" / "realistic.toml", Path(folder, "c.json")
        for command in ("timing", "sweep"):
            quietly("calibrate", command, config, "--out", file, *options(**settings))
        run = Recording(config, **settings, calibration__file=file)
else:
    run = Recording(**settings, emulator__ideal=True)
audit, control, rng = Audit(run, longest_share=max(SHARES)), run.control, np.random.default_rng(0)
memory, counts = [], {"faults": 0, "stops": 0}
over_radiation, moves = OverRadiation(audit), WrongMoves(run)


def lasting(shortest_s: float, longest_s: float) -> float:
    return float(np.exp(rng.uniform(np.log(shortest_s), np.log(longest_s))))


FAULTS: list[Callable[[], None]] = [
    lambda: audit.jam(rng.integers(50), lasting(0.1, 100)),
    lambda: audit.slow(rng.integers(50), lasting(0.1, 100)),
    lambda: audit.restart(rng.integers(2)),
    lambda: audit.cut(rng.integers(2), lasting(0.05, 30)),
    lambda: audit.lose_power(rng.integers(2), lasting(0.05, 30)),
    lambda: audit.stall(lasting(0.05, 3)),
]


def set_off_a_fault() -> None:
    if CALM:
        return
    counts["faults"] += 1
    over_radiation.note_fault()
    FAULTS[rng.integers(len(FAULTS))]()


async def keep_failing() -> None:
    while True:
        await asyncio.sleep(10 + rng.exponential(50))
        set_off_a_fault()


async def keep_stopping() -> None:
    """Half of the stops, and half of the resumes, come just after a fault."""

    async def perhaps_a_fault() -> None:
        if rng.random() < 0.5:
            set_off_a_fault()
            await asyncio.sleep(lasting(0.001, 1))

    while True:
        await asyncio.sleep(10 + rng.exponential(150))
        await perhaps_a_fault()
        at_once = bool(rng.integers(2))
        counts["stops"] += 1
        audit.expect_stop(0 if at_once else (sum(SHARES) + GLIDE) * DWELL_S + LEAD_S)
        await control.stop(at_once)
        await asyncio.sleep(lasting(0.01, 20))
        await perhaps_a_fault()
        control.resume()
        audit.expect_resume()


def forget(event: object) -> None:
    if isinstance(event, DwellEnded):
        run.events.clear()
        if event.number % (DWELLS // MEMORY_SAMPLES) == 0:
            memory.append((resident_mb(), sys.getallocatedblocks()))
            print(f"{event.number} dwells, {len(audit.violations)} violations", end="\r", file=sys.stderr)


for listener in (over_radiation.hear, moves.hear, forget):
    run.listen(listener)
troubles = [run.parts.clock.loop.create_task(work) for work in (keep_failing(), keep_stopping())]
summary = run.run(DWELLS // USERS).summary
for task in troubles:
    assert task.cancelled(), task.result()  # By the end of the run.
audit.check_claim(summary["unsafe"])
print(
    f"{summary['dwells']} dwells, {summary['missed_dwells']} missed; set off {counts}; {dict(audit.counts)}"
)
print(summary["faults"], *audit.violations[:20], sep="\n")
figure("violations of what is promised, by the true shafts", len(audit.violations), at_most=0)
for judged in ("samples under a grant", "claims of safety"):
    figure(f"  {judged} that were judged", audit.counts[judged], at_least=1)
if not (GLIDE or REALISTIC):
    none_of("wrong positions applied", moves.wrong, moves.judged)
for wait, seconds in audit.worst.items():
    figure(f"the longest {wait}, s", seconds)
figure("grants that stood over moving shutters", summary["disturbed_grants"])
figure(
    "the longest of them, ms",
    summary["longest_disturbed_ms"],
    at_most=None if REALISTIC else summary["detection_ms"],
)
if CALM:
    none_of("grants that radiated too much", summary["over_radiated_grants"], served_dwells(summary))
else:
    figure("grants that radiated too much", summary["over_radiated_grants"])
    figure(
        f"  the most granted time after one fault that was {NOTABLE_DB} dB too much, ms",
        1e3 * over_radiation.longest_s,
        at_most=summary["detection_ms"],
    )
figure("  the worst excess, dB", summary["worst_over_radiation_db"])
figure(f"moving pieces that fell short, of {summary['moving_pieces']}", summary["short_pieces"])
print("memory after each tenth, MB:", *(f"{mb:.1f}" for mb, _ in memory[9::10]))
print("live objects after each tenth:", *(blocks for _, blocks in memory[9::10]))
figure("resident memory: at the end, over that after a tenth", memory[-1][0] / memory[9][0], at_most=1.02)
# Resident memory swings by a few MB as the heap is trimmed, and its peaks are steadier.
for column, name in enumerate(("resident memory", "live objects")):
    first, second = (max(sample[column] for sample in half) for half in (memory[:50], memory[50:]))
    figure(f"{name}: the peak of the second half over that of the first", second / first, at_most=1.02)
finish()
