"""The stateful test at length, on each driver in turn: `stateful.py [SEQUENCES [PROCESSES [SEED]]]`."""

import math
import sys
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from itertools import cycle, repeat

from common import figure, finish
from hypothesis import HealthCheck, seed, settings
from hypothesis.stateful import run_state_machine_as_test

from tests.support.machine import RIGS, SupervisedRig, machine_for

LARGEST_BATCH, STEPS = 100, 15


def batch(number: int, rig: str, sequences: int) -> tuple[Counter, Counter]:
    """Gives counts, and the longest waits. A failure is printed, with the shortest sequence that shows it."""
    SupervisedRig.counts.clear()
    chosen = settings(
        max_examples=sequences,
        stateful_step_count=STEPS,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
        report_multiple_bugs=False,
    )
    try:
        run_state_machine_as_test(seed(number)(machine_for(rig)), settings=chosen)
    except Exception as error:  # noqa: BLE001
        print(f"seed {number}, {rig}:", *traceback.format_exception(error, limit=-2), flush=True)
        return Counter(failures=1), Counter()
    return SupervisedRig.counts, SupervisedRig.worst


if __name__ == "__main__":
    given = list(map(int, sys.argv[1:]))
    sequences, processes, first_seed = [*given, *(20_000, 2, 0)[len(given) :]]
    counts, worst = Counter(), Counter()
    batches = max(math.ceil(sequences / LARGEST_BATCH), len(RIGS))
    seeds, each = range(first_seed, first_seed + batches), math.ceil(sequences / batches)
    with ProcessPoolExecutor(processes) as pool:
        for more, longest in pool.map(batch, seeds, cycle(RIGS), repeat(each)):
            counts += more
            worst |= longest
            print(f"{counts['sequences']} sequences", end="\r", file=sys.stderr)
    print(dict(counts))
    figure("sequences that held", counts["sequences"], at_least=sequences)
    figure("batches with a failure", counts["failures"], at_most=0)
    for judged in ("samples under a grant", "samples with a board absent", "claims of safety"):
        figure(f"{judged} that were judged", counts[judged], at_least=1)
    for wait, seconds in worst.items():
        figure(f"the longest {wait}, s", seconds)
    finish()
