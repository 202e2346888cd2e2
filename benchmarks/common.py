"""Shared by the benchmarks. Each prints its figures and exits with 1 if it misses a target."""

import io
import json
import sys
import time
from collections.abc import Callable
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from statistics import median

sys.path.insert(0, str(Path(__file__).parents[1]))  # For tests.support.

LCXCTL = [sys.executable, "-m", "controller"]
_missed: list[str] = []


def seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """The median time of `work`."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return median(times)


def figure(name: str, value: float, at_least: float | None = None, at_most: float | None = None) -> None:
    met = (at_least is None or value >= at_least) and (at_most is None or value <= at_most)
    target = f"at least {at_least:g}" if at_least is not None else f"at most {at_most or 0:g}"
    verdict = "" if at_least is at_most is None else f"  ({target}: {'met' if met else 'MISSED'})"
    print(f"{name}: {value:.4g}{verdict}", flush=True)
    if not met:
        _missed.append(name)


def finish() -> None:
    sys.exit(bool(_missed))


def resident_mb(field: str = "VmRSS") -> float:
    """This process's memory on Linux. VmHWM gives the peak."""
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith(field))
    return int(line.split()[1]) / 1024


def quietly(*arguments: object) -> dict:
    """Run a command in this process, and give its JSON. It must succeed."""
    from controller.cli import invoke

    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as errors:
        code = invoke([*map(str, arguments), "--json"])
    assert code == 0, errors.getvalue() + out.getvalue()[-300:]
    return json.loads(out.getvalue())
