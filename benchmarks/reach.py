"""Which tests reach which lines of the controller, and how long each takes, from one run under coverage."""

import ast
import hashlib
import json
import os
import subprocess
import sys
from collections import defaultdict
from functools import cache
from pathlib import Path

from coverage import CoverageData

ROOT = Path(__file__).parents[1]


def record(folder, packages):
    """Run the whole suite, which must pass. It leaves in `folder` what `Reach` reads."""
    options = [
        "-q",
        "-n",
        "4",
        "--dist=worksteal",
        *(f"--cov=controller/{name}" for name in packages),
        "--cov-context=test",
        "--cov-report=",
    ]
    environment = os.environ | {"COVERAGE_FILE": str(folder / "coverage"), "PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-m", "pytest", *options, f"--report-log={folder / 'reports'}"]
    subprocess.run(command, cwd=ROOT, env=environment, check=True)
    (folder / "digest").write_text(_digest())


def is_current(folder):
    """Whether `folder` has a record of the source as it is now. Line numbers mean nothing otherwise."""
    return (folder / "digest").exists() and (folder / "digest").read_text() == _digest()


def _digest():
    files = sorted([*(ROOT / "controller").rglob("*.py"), *(ROOT / "tests").rglob("*.py")])
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


class Reach:
    def __init__(self, folder):
        self.seconds = defaultdict(float)
        """By test."""
        for report in map(json.loads, (folder / "reports").read_text().splitlines()):
            if report["$report_type"] == "TestReport":
                self.seconds[report["nodeid"]] += report["duration"]
        self._coverage = CoverageData(str(folder / "coverage"))
        self._coverage.read()
        self._tests_by_line = cache(self._read_tests_by_line)

    def tests_of(self, path, line):
        """A line that runs only on import counts as reached wherever what it defines is used.

        If no test reaches it in its own process, those of its package may still do so in another.
        """
        statement = _innermost_statement(path, line)
        tests = self._tests_in(path, statement) if _is_in_a_function(path, statement) else set()
        if not tests and (name := _name_defined_by(statement)):
            for other in (ROOT / "controller").rglob("*.py"):
                if other == path or (not name.startswith("_") and name in other.read_text()):
                    for use in _uses_of(name, other):
                        tests |= self._tests_in(other, _innermost_statement(other, use))
        if not _is_in_a_function(path, statement):  # A model's field acts without any line reading its name.
            in_this_file = set().union(*self._tests_by_line(path).values())
            tests |= {test for test in in_this_file if is_about(test, path)} or in_this_file
        return tests or {test for test in self.seconds if is_about(test, path)}

    def _tests_in(self, path, statement):
        by_line = self._tests_by_line(path)
        body = getattr(statement, "body", None)
        last = (
            body[0].lineno - 1
            if body and not isinstance(statement, ast.FunctionDef)
            else statement.end_lineno
        )
        return set().union(*(by_line.get(line, ()) for line in range(statement.lineno, last + 1)))

    def _read_tests_by_line(self, path):
        contexts = self._coverage.contexts_by_lineno(str(path))
        return {line: {each.rpartition("|")[0] for each in found if each} for line, found in contexts.items()}


def is_about(test, path):
    """The tests mirror the source's folders."""
    return test.startswith(f"tests/{path.parent.relative_to(ROOT)}/")


@cache
def _nodes(path):
    return list(ast.walk(ast.parse(path.read_text())))


def _first_line(statement):
    return min(node.lineno for node in (statement, *getattr(statement, "decorator_list", ())))


def _innermost_statement(path, line):
    statements = [node for node in _nodes(path) if isinstance(node, ast.stmt)]
    return max((each for each in statements if _first_line(each) <= line <= each.end_lineno), key=_first_line)


def _is_in_a_function(path, statement):
    functions = [node for node in _nodes(path) if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef)]
    return any(each.lineno < statement.lineno <= each.end_lineno for each in functions)


def _name_defined_by(statement):
    if isinstance(statement, ast.Assign):
        return getattr(statement.targets[0], "id", None)
    if isinstance(statement, ast.AnnAssign):
        return getattr(statement.target, "id", None)
    return getattr(statement, "name", None)


def _uses_of(name, path):
    """Gives the lines, within functions, that read this name."""
    for node in _nodes(path):
        is_use = name in (getattr(node, "id", None), getattr(node, "attr", None))
        if is_use and _is_in_a_function(path, node):
            yield node.lineno
