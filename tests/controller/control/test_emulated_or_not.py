"""The controller treats an emulated rig as it would a real one."""

import json
import re

import numpy as np
import pytest

from controller import open_rig
from tests.support.paths import ROOT

RIG = {"cable.slots": 6, "room.length_m": 6, "room.users": 1}


def test_a_shortfall_is_told_of_whoever_reads_it():
    def faults(receivers):
        with open_rig(settings=RIG, receivers=receivers) as rig:
            return rig.run(2, np.full((1, 6), 0.1))["faults"]

    assert faults(None) == faults({1: lambda positions: 1e-4j}) == {"shortfall": 1}


def test_an_emulated_rig_is_told_that_it_has_no_calibration(caplog):
    open_rig(settings=RIG).close()
    assert "no calibration" in caplog.text


@pytest.mark.parametrize("clock", [None, "virtual", "wall"])
def test_a_log_has_a_start_time_only_on_the_wall_clock(tmp_path, clock):
    settings = RIG | {"schedule.dwell_ms": 50} | ({"clock": clock} if clock else {})
    with open_rig(settings=settings) as rig:
        rig.run(1, log=tmp_path / "log")
    header = json.loads((tmp_path / "log").read_text().splitlines()[0])
    assert (header["started"] is not None) == (clock == "wall")


def test_only_the_code_that_builds_a_rig_reaches_for_the_emulator():
    """The import contract cannot see an object that is passed around."""
    source = ROOT / "controller"
    builders = (source / "control" / "assembly", source / "cli")
    reaching = [path for path in source.rglob("*.py") if re.search(r"\w\.(emulator|air)\b", path.read_text())]
    assert reaching and [path for path in reaching if not any(map(path.is_relative_to, builders))] == []
