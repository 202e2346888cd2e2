import json
from typing import NamedTuple

import pytest
from hypothesis import settings

from controller.cli import invoke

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
def _unrendered_calibration_plots(request, monkeypatch):
    """Rendering is a third of a small sweep's time. The figure is still built, and test_fit.py renders it."""
    if request.path.name != "test_fit.py":
        monkeypatch.setattr("controller.measuring.calibration.plot.png", lambda figure: repr(figure).encode())
