"""The changes that mutants.py makes to the source: some that are named, and a seeded draw by Cosmic Ray."""

import ast
import difflib
import random
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from cosmic_ray import plugins
from cosmic_ray.ast import ast_nodes, get_ast
from cosmic_ray.mutating import mutate_code

ROOT = Path(__file__).parents[1]
PACKAGES = ("api", "control", "following", "planning", "serving", "supervision")

NAMED = {
    "no withdrawal on a stop": (
        "control/control.py",
        'self._run.ledger.withdraw_all("stopped")',
        "pass",
        "supervision/stopping/test_stopping.py",
    ),
    "no withdrawal on a long stall": (
        "serving/stalls.py",
        "ledger.withdraw_all(FaultKind.STALL.value)",
        "pass",
        "supervision/test_reconciling.py",
    ),
    "no withdrawal at the end of a run": (
        "serving/frame_loop.py",
        'ledger.withdraw_all("the run has ended")',
        "pass",
        "supervision/stopping/test_stopping.py",
    ),
    "a grant despite an unacknowledged move": (
        "serving/grant_ledger.py",
        "if dispatched.withdrawn_at is not None:",
        "if False:",
        "supervision/test_reconciling.py",
    ),
    "readback that ignores `moving`": (
        "supervision/shafts.py",
        "self._tolerance) | status.moving",
        "self._tolerance)",
        "supervision/test_rig.py",
    ),
    "no shield round the safe state": (
        "supervision/rig_supervisor.py",
        "asyncio.shield(leaving)",
        "leaving",
        "supervision/test_rig.py",
    ),
    "no SIGHUP handler": (
        "cli/operating.py",
        "numbers.append(signal.SIGHUP)",
        "pass",
        "control/test_nothing_slow.py",
    ),
    "no cap on the feed gain": (
        "planning/problem.py",
        "with_strays), self.min_norm)",
        "with_strays), 1e-9)",
        "serving/test_users.py",
    ),
    "a glide from the wrong origin": (
        "serving/frame_loop.py",
        " and rig.state.is_at(glide.origin)",
        "",
        "serving/test_glide_dispatch.py",
    ),
    "a glide while an earlier move still runs": (
        "serving/frame_loop.py",
        " and rig.still_at <= begins",
        "",
        "serving/test_glide_dispatch.py",
    ),
    "a search while the rig is not ready": (
        "serving/frame_loop.py",
        "not rig.ready or rig.still_at",
        "rig.still_at",
        "following/test_searches.py",
    ),
    "search readings kept across a fault": (
        "following/search_runner.py",
        " and rig.interruptions == interruptions",
        "",
        "following/test_searches.py",
    ),
    "a worse measurement that replaces a better": (
        "measuring/replacement.py",
        "trust < earlier[number]",
        "False",
        "api/test_soundings.py",
    ),
    "a run from Python on leaky shutters": (
        "api/rig.py",
        "self._loaded.require_shutters_that_shut()",
        "pass",
        "api/test_guards.py",
    ),
    "a second Ctrl-C that ends the wait for safety": (
        "api/engine.py",
        "interrupted = True",
        "return True",
        "api/test_guards.py",
    ),
    "a second Ctrl-C that cuts parking short": (
        "api/session.py",
        "engine.call_to_the_end(self.control.holder.park)",
        "engine.call(self.control.holder.park)",
        "api/test_guards.py",
    ),
}
"""Each is a file under controller/, some text in it, what replaces that, and the tests that must notice."""


class Mutant(NamedTuple):
    name: str
    path: Path
    line: int
    source: str
    tests: str | None = None
    """A file of them. By default, any that reach its line."""


def named():
    mutants = []
    for name, (file, old, new, tests) in NAMED.items():
        path = ROOT / "controller" / file
        before, found, after = path.read_text().partition(old)
        assert found, f"{name}: the code has changed"
        mutants.append(
            Mutant(name, path, before.count("\n") + 1, before + new + after, f"tests/controller/{tests}")
        )
    return mutants


def drawn(count, seed):
    """Places are equally likely, or the eleven ways to change an operator would crowd the rest out."""
    rng, places = random.Random(seed), defaultdict(list)
    for package in PACKAGES:
        for path in sorted((ROOT / "controller" / package).rglob("*.py")):
            for span, operator, occurrence in _changes_to(path.read_text()):
                places[path, span].append((operator, occurrence))
    print(f"{count} drawn from {len(places)} places", flush=True)
    mutants = []
    for path, span in rng.sample(sorted(places), count):
        (line, _), _ = span
        source = mutate_code(path.read_text(), *rng.choice(places[path, span]))
        changes = difflib.unified_diff(path.read_text().splitlines(), source.splitlines(), n=0)
        shown = "".join(f"\n    {each[0]} {each[1:].strip()}" for each in list(changes)[3:])
        mutants.append(Mutant(f"{path.relative_to(ROOT)}:{line}{shown}", path, line, source))
    return mutants


def _changes_to(source):
    nodes, annotations = list(ast_nodes(get_ast(source))), _annotated_spans(source)
    for kind in map(plugins.get_operator, sorted(plugins.operator_names())):
        if not kind.arguments():
            operator = kind()
            spans = [span for node in nodes for span in operator.mutation_positions(node)]
            for occurrence, span in enumerate(spans):
                if not any(first <= span[0] < last for first, last in annotations):
                    yield span, operator, occurrence


def _annotated_spans(source):
    """A change to a type annotation tests nothing."""
    nodes = ast.walk(ast.parse(source))
    found = [getattr(node, "annotation", None) or getattr(node, "returns", None) for node in nodes]
    return [
        ((each.lineno, each.col_offset), (each.end_lineno, each.end_col_offset)) for each in found if each
    ]
