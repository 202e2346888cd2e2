"""`mutants.py [COUNT [SEED [FOLDER]]]`: how many small changes to the code do the tests notice?

It needs the `mutation` extra. Each change is tried only on tests that reach it, the quickest first. FOLDER
keeps the record of which those are, for another draw from the same code and tests.
"""

import multiprocessing
import os
import re
import shutil
import signal
import sys
import tempfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path

import mutations
import pytest
from common import figure, finish
from mutations import ROOT
from reach import Reach, is_about, is_current, record

LEAST_CAUGHT = 140 / 150
ROUNDS = (0.002, 0.01, 0.05, 0.2)
"""Shares of the whole suite's time. A change that outlasts them all has survived."""
FURTHER_AWAY = 4
"""A test of another package is taken as if it cost this many times as much."""
PINNED = "tests/test_seeded_runs.py"
"""These notice any change in a figure, and not only a wrong one. So they run last, and are counted apart."""
HUNG_AFTER = 10
"""Times as long as a test took with no change, and never under as many seconds."""
FAILURE = re.compile(r"(?:FAILED|ERROR) (tests/.+?)(?: - |$)")
PRELOADED = [
    "cvxpy",
    "hypothesis.stateful",
    "matplotlib.figure",
    "pydantic",
    "pytest",
    "rich.live",
    "scipy.optimize",
    "typer",
    "zmq.asyncio",
]
"""Each round is a fork of a process that has imported these."""


def rounds_for(mutant, reach):
    """A test's further parameters wait until other tests have had a turn."""
    if mutant.tests:
        yield sorted((test for test in reach.seconds if test.startswith(mutant.tests)), key=reach.seconds.get)
        return
    tests, taken, costs = sorted(reach.tests_of(mutant.path, mutant.line)), Counter(), {}
    for test in tests:
        function = test.partition("[")[0]
        taken[function] += 1
        costs[test] = (
            reach.seconds[test] * taken[function] * (1 if is_about(test, mutant.path) else FURTHER_AWAY)
        )
    waiting = sorted((test for test in tests if not test.startswith(PINNED)), key=costs.get)
    for share in ROUNDS:
        chosen, left_s = [], share * sum(reach.seconds.values())
        while waiting and left_s > 0:
            chosen.append(waiting.pop(0))
            left_s -= reach.seconds[chosen[-1]]
        yield chosen
    yield [test for test in tests if test.startswith(PINNED)]


def run_tests(folder, tests, timeout_s):
    os.setsid()
    os.chdir(folder)
    os.environ["PYTHONPATH"] = sys.path[0] = folder
    with open("output", "w") as output:
        os.dup2(output.fileno(), 1)
        os.dup2(output.fileno(), 2)
    options = ["-xq", "--tb=line", f"--timeout={timeout_s}", "--timeout-method=thread", "--basetemp=scratch"]
    os._exit(pytest.main([*options, "-p", "no:cacheprovider", *tests]))


def first_failure(folder, tests, reach):
    timeout_s = HUNG_AFTER * max(1, *(reach.seconds[test] for test in tests))
    process = multiprocessing.get_context("forkserver").Process(
        target=run_tests, args=(folder, tests, timeout_s)
    )
    process.start()
    process.join()
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)  # Whatever a failed test left running.
    if process.exitcode == pytest.ExitCode.OK:
        return None
    lines = Path(folder, "output").read_text().splitlines()
    failed = [found[1] for line in lines if (found := FAILURE.match(line))]
    if not failed and process.exitcode == pytest.ExitCode.USAGE_ERROR and "ImportError" not in "".join(lines):
        raise RuntimeError("\n".join(lines))
    return failed[0] if failed else "a hang or a crash"


@contextmanager
def copy_of_the_project():
    with tempfile.TemporaryDirectory() as folder:
        for name in ("configs", "controller", "docs", "examples", "firmware_protocol", "simulator", "tests"):
            shutil.copytree(ROOT / name, Path(folder, name))
        for name in ("Makefile", "README.md", "pyproject.toml"):
            shutil.copy(ROOT / name, folder)
        Path(folder, "benchmarks").symlink_to(ROOT / "benchmarks")
        yield folder


@cache
def passes_unchanged(tests, reach):
    with copy_of_the_project() as folder:
        return first_failure(folder, tests, reach) is None


def caught_by(mutant, rounds, reach):
    """A failure counts only if it does not come with no change too."""
    with copy_of_the_project() as folder:
        Path(folder, mutant.path.relative_to(ROOT)).write_text(mutant.source)
        for tests in filter(None, rounds):
            failure = first_failure(folder, tests, reach)
            if failure and passes_unchanged((failure,) if failure in tests else tuple(tests), reach):
                print(f"caught by {failure}: {mutant.name}", flush=True)
                return failure
    print(f"SURVIVED: {mutant.name}", flush=True)
    return None


def main(count, seed, folder):
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    multiprocessing.set_forkserver_preload(["__main__", *PRELOADED])
    if not is_current(folder):
        record(folder, [*mutations.PACKAGES, "cli"])
    reach, named = Reach(folder), mutations.named()
    mutants = [*named, *mutations.drawn(count, seed)]
    rounds = [list(rounds_for(mutant, reach)) for mutant in mutants]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        failures = list(pool.map(partial(caught_by, reach=reach), mutants, rounds))
    caught = list(filter(None, failures[len(named) :]))
    figure("named changes caught", sum(map(bool, failures[: len(named)])), at_least=len(named))
    figure(f"drawn mutants caught, of {count}", len(caught), at_least=round(LEAST_CAUGHT * count))
    figure("  of those, only by the pinned runs", sum(each.startswith(PINNED) for each in caught))
    finish()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        count, seed, folder = [*sys.argv[1:], *(150, 0, scratch)[len(sys.argv) - 1 :]]
        Path(folder).mkdir(exist_ok=True)
        main(int(count), int(seed), Path(folder).resolve())
