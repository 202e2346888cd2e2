"""Runs a script on a release and on today's code. It needs the project's history in git."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

TODAY = Path(__file__).parents[1]
RELEASE = "4517861"


@contextmanager
def released() -> Iterator[Path]:
    archive = subprocess.run(["git", "archive", RELEASE], cwd=TODAY, check=True, capture_output=True).stdout
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "x"], cwd=folder, input=archive, check=True)
        yield Path(folder)


def answer_of(script: str, source: Path, argument: object) -> Any:
    """The script is given its argument as JSON, and prints JSON."""
    command = [sys.executable, "-c", script, json.dumps(argument)]
    environment = {"PYTHONPATH": str(source), "OPENBLAS_NUM_THREADS": "1"}
    ran = subprocess.run(command, cwd=source, env=environment, capture_output=True, text=True)
    if ran.returncode:
        sys.exit(f"{source}: {ran.stderr}")
    return json.loads(ran.stdout)
