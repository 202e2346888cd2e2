import gc
import json
import subprocess
from types import SimpleNamespace
from typing import NamedTuple

import pytest
from hypothesis import settings
from matplotlib.figure import Figure

from controller import testing
from controller.cli import invoke
from tests.support import processes

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def lcxctl(capsys, tmp_path, monkeypatch):
    """Runs the command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        code = invoke([str(argument) for argument in arguments])
        return Outcome(code, *capsys.readouterr())

    return run


@pytest.fixture(autouse=True)
def _unrendered_figures(request, monkeypatch):
    """Rendering is slow. Every figure is still built, and a test that is marked `renders` renders its own."""
    if not request.node.get_closest_marker("renders"):
        monkeypatch.setattr(Figure, "savefig", lambda figure, file, **_: file.write(repr(figure).encode()))


@pytest.fixture
def lcx_rig(lcx_rig, request, monkeypatch):
    """The product's own fixture, serving from a fork. The manual's examples get it as it is shipped."""
    if request.path.name != "test_docs.py":
        monkeypatch.setattr(
            testing, "subprocess", SimpleNamespace(Popen=processes.forked, PIPE=subprocess.PIPE)
        )
    return lcx_rig


def pytest_collection_finish():
    """Spare the garbage collector from going through every imported module, again and again."""
    gc.freeze()
    gc.set_threshold(20_000)
