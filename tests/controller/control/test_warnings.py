"""What a run is warned of, and how its records name their sources. No port is opened."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from controller.channels import Channels
from controller.control import run_summary, sources, warnings
from controller.control.assembly import LoadedConfig, RigConfig, RigParts
from controller.serving.baseline import baseline
from controller.serving.plan_manager import ActivePlan
from tests.controller.planning.toys import priced, toy

REAL = {"boards": [{"port": "unused"}]}
PNA = {"kind": "pna", "resource": "unused"}
BAND = {"radio": {"bandwidth_hz": 6e6}}


def rig(**sections):
    return LoadedConfig.of(RigConfig(cable={"slots": 2}, room={"users": 1}, **sections), None)


@pytest.mark.parametrize(
    ("sections", "source", "warns"),
    [
        ({}, "the room model, told exactly: it is also the emulated room", False),
        (REAL, "the room model", True),
        (REAL | {"channels": "h.csv"}, "h.csv", False),
        (REAL | {"receivers": [PNA]}, "sounded through the shutters", False),
        (REAL | {"receivers": [PNA], "channels": "h.csv"}, "h.csv", False),
        (REAL | {"receivers": [PNA], "sounding": {"at_start": False}}, "the room model", True),
        ({"channels": "h.csv", "sounding": {"at_start": True}}, "sounded through the shutters", False),
    ],
)
def test_only_hardware_that_goes_by_the_room_model_is_warned_of(sections, source, warns):
    config = RigConfig(**sections)
    assert sources.channels_source(config) == source and bool(warnings.room_model_warning(config)) == warns


def test_each_shared_resource_is_warned_of_once():
    receivers = [PNA | {"resource": name} for name in "abacba"]
    found = warnings.config_warnings(RigConfig(receivers=receivers))
    assert [each.split(" have")[0] for each in found] == ["receivers 1, 3, 6", "receivers 2, 5"]


def test_channels_for_another_band_or_for_one_frequency_are_warned_of():
    config, flat, wide = RigConfig(**BAND), Channels.of(np.ones((1, 2))), Channels.of(np.ones((1, 3, 2)))
    ours, other = (replace(wide, frequencies_hz=1e6 * (mhz + np.array([-2, 0, 2]))) for mhz in (3500, 2400))
    assert "for 2398 to 2402 MHz" in warnings.band_warning(config, other)
    assert "one frequency, so across 6 MHz" in warnings.band_warning(config, flat)
    for pair in ((config, ours), (config, wide), (RigConfig(), flat)):
        assert warnings.band_warning(*pair) is None


@pytest.mark.parametrize(("at_start", "count"), [(False, 1), (True, 0)])
def test_channels_that_a_sounding_will_replace_are_not_warned_of(at_start, count):
    loaded = rig(**BAND, emulator={"ideal": True}, sounding={"at_start": at_start})
    assert len(warnings.run_warnings(replace(loaded, known=Channels.of(np.ones((1, 2)))))) == count


def test_stroke_times_are_in_doubt_until_they_are_measured():
    loaded = rig(**REAL)
    assert warnings.calibration_warnings(loaded)[-1].startswith("stroke times are only assumed")
    assert "stroke" not in str(warnings.calibration_warnings(replace(loaded, is_timed=True)))


@pytest.mark.parametrize(
    ("sections", "channels", "has_room", "goodput", "curves"),
    [
        ({"emulator": {"ideal": True}}, "h.csv", True, "emulator", "linear, as the ideal shutters are"),
        (REAL, "the room model", True, "estimate", "linear, uncalibrated"),
        (REAL, "h.csv", False, "estimate", "linear, uncalibrated"),
    ],
)
def test_a_log_has_the_room_only_if_it_applies(sections, channels, has_room, goodput, curves):
    header = dict(run_summary.header(RigParts(rig(**sections)), channels))
    assert (header["room"] is not None) == has_room
    assert (header["goodput_source"], header["curves_source"]) == (goodput, curves)


@pytest.mark.parametrize(("has_plan", "sum_rate", "goodput"), [(True, 3, 2), (False, 0, 0)])
def test_on_hardware_all_open_is_worked_out_from_the_channels(has_plan, sum_rate, goodput):
    """The users get SNRs of 15 and 3, and so 4 and 2 bit/s/Hz for half of the time."""
    channels = [np.array([2, 3]) * 0.3**0.5, np.array([5j, 5j]) * 0.06**0.5]
    posed = toy(channels, background=[5 * 0.3**0.5, 0], min_rate=1.5)
    latest = ActivePlan(posed, priced(posed)) if has_plan else None
    summary = baseline(SimpleNamespace(radio=posed.radio), latest, None, [], 0.0)
    assert "calculated" in summary["all_open_source"]
    assert (summary["all_open_sum_rate"], summary["all_open_goodput"]) == pytest.approx((sum_rate, goodput))
