"""`mutants.py [COUNT [PROCESSES [SEED]]]`: how many small changes to the code do the tests notice?

It needs the `mutation` extra. Cosmic Ray finds the places in supervision, the frame loop and Control that it
can change, and a seeded draw picks places and one change for each. The changes in `NAMED` must all be caught.
"""

import ast
import difflib
import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from common import figure, finish
from cosmic_ray import plugins
from cosmic_ray.ast import ast_nodes, get_ast
from cosmic_ray.mutating import mutate_code

ROOT = Path(__file__).parents[1]
FRAME_LOOP = [
    ROOT / "controller" / "frames" / name for name in ("loop.py", "ledger.py", "scoring.py", "stalls.py")
]
TARGETS = [
    *sorted(ROOT.glob("controller/supervision/*.py")),
    *FRAME_LOOP,
    *sorted(ROOT.glob("controller/control/*.py")),
]
TESTS = [  # Roughly the quickest to fail first.
    "tests/controller/supervision/test_beliefs.py",
    "tests/controller/supervision/test_rig.py",
    "tests/controller/control/test_telling.py",
    "tests/controller/supervision/test_reconciling.py",
    "tests/controller/control/test_users.py",
    "tests/controller/control/test_stopping.py",
    "tests/controller/control",
    "tests/controller/supervision",
    "tests/controller/serving",
    "tests/controller/cli/test_sound.py",
    "tests/controller/cli/test_bringup.py",
    "tests/controller/hardware/test_drivers.py",
    "tests/controller/hardware/test_field_reports.py",
    "tests/controller/control/radio/test_radio.py",
]
LEFT_OUT = (
    "that_hangs second_controller real_run trusted_key old_plan_runs over_a_pty ctrl_c stable_name zeromq "
    "protocol_mismatch moves_one_shutter being_driven fifty_shutters misses_next_to_nothing"
)
"""Parts of the names of tests that are slow, or that could fail by chance under load."""
HUNG_AFTER_S = 40
"""For one test. The slowest takes under ten."""

NAMED = {
    "no withdrawal on a stop": ("control/control.py", 'self._run.ledger.withdraw_all("stopped")', "pass"),
    "no withdrawal on a long stall": (
        "frames/stalls.py",
        "ledger.withdraw_all(FaultKind.STALL.value)",
        "pass",
    ),
    "no withdrawal at the end of a run": (
        "frames/loop.py",
        'ledger.withdraw_all("the run has ended")',
        "pass",
    ),
    "a grant despite an unacknowledged move": (
        "frames/ledger.py",
        "if airtime.withdrawn_at is not None:",
        "if False:",
    ),
    "readback that ignores `moving`": (
        "supervision/shafts.py",
        "self._tolerance) | status.moving",
        "self._tolerance)",
    ),
    "no shield round the safe state": ("supervision/rig.py", "asyncio.shield(leaving)", "leaving"),
    "no SIGHUP handler": ("cli/operating.py", "numbers.append(signal.SIGHUP)", "pass"),
    "no cap on the feed gain": (
        "scheduling/plan.py",
        "np.maximum(problem.at_most(norms), problem.min_norm)",
        "(norms + 1e-9)",
    ),
}


class Mutant(NamedTuple):
    name: str
    path: Path
    source: str


def named() -> list[Mutant]:
    mutants = []
    for name, (file, old, new) in NAMED.items():
        path = ROOT / "controller" / file
        assert old in path.read_text(), f"{name}: the code has changed"
        mutants.append(Mutant(name, path, path.read_text().replace(old, new, 1)))
    return mutants


def drawn(count: int, rng: random.Random) -> list[Mutant]:
    """Places are equally likely, or the eleven ways to change an operator would crowd the rest out."""
    places = defaultdict(list)
    for path in TARGETS:
        nodes, annotations = list(ast_nodes(get_ast(path.read_text()))), annotated_spans(path)
        for kind in map(plugins.get_operator, sorted(plugins.operator_names())):
            spans = (
                []
                if kind.arguments()
                else [span for node in nodes for span in kind().mutation_positions(node)]
            )
            for occurrence, (start, end) in enumerate(spans):
                if not any(first <= start < last for first, last in annotations):
                    places[path, start, end].append((kind, occurrence))
    print(f"{len(places)} places")
    mutants = []
    for place in rng.sample(sorted(places), count):
        (path, (line, _), _), (kind, occurrence) = place, rng.choice(places[place])
        source = mutate_code(path.read_text(), kind(), occurrence)
        changes = difflib.ndiff(path.read_text().splitlines(), source.splitlines())
        shown = "".join(f"\n    {each[0]} {each[2:].strip()}" for each in changes if each[0] in "+-")
        mutants.append(Mutant(f"{path.relative_to(ROOT)}:{line}{shown}", path, source))
    return mutants


def annotated_spans(path: Path) -> list[tuple[tuple[int, int], tuple[int, int]]]:
    """A change to a type annotation tests nothing."""
    nodes = ast.walk(ast.parse(path.read_text()))
    found = [getattr(node, "annotation", None) or getattr(node, "returns", None) for node in nodes]
    return [
        ((each.lineno, each.col_offset), (each.end_lineno, each.end_col_offset)) for each in found if each
    ]


def is_caught(mutant: Mutant) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        for name in ("controller", "simulator", "firmware_protocol", "tests", "configs"):
            shutil.copytree(ROOT / name, Path(folder, name))
        shutil.copy(ROOT / "pyproject.toml", folder)
        Path(folder, mutant.path.relative_to(ROOT)).write_text(mutant.source)
        options = ["-xq", "--tb=no", f"--timeout={HUNG_AFTER_S}", "--timeout-method=thread"]
        options += ["-k", " and ".join(f"not {name}" for name in LEFT_OUT.split())]
        tests = subprocess.Popen(
            [sys.executable, "-m", "pytest", *options, f"--basetemp={folder}/scratch", *TESTS],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": folder, "OPENBLAS_NUM_THREADS": "1"},
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            text=True,
            start_new_session=True,
        )
        code = tests.wait()
        with suppress(ProcessLookupError):
            os.killpg(tests.pid, signal.SIGKILL)  # Whatever a failed test left running.
        failed = [
            line.split()[1] for line in tests.communicate()[0].splitlines() if line.startswith("FAILED")
        ]
    by = failed[0] if failed else "a hang or a crash"
    print(f"{f'caught by {by}' if code else 'SURVIVED'}: {mutant.name}", flush=True)
    return code != 0


given = list(map(int, sys.argv[1:]))
count, processes, seed = [*given, *(160, 3, 0)[len(given) :]]
unchanged = Mutant("no change at all, which must survive", TARGETS[0], TARGETS[0].read_text())
with ThreadPoolExecutor(processes) as pool:
    baseline, *caught = pool.map(is_caught, [unchanged, *named(), *drawn(count, random.Random(seed))])
figure("failures with no change", baseline, at_most=0)
figure("named changes caught", sum(caught[: len(NAMED)]), at_least=len(NAMED))
figure(f"drawn mutants caught, of {count}", sum(caught[len(NAMED) :]))
finish()
