"""The controller's cascade, against the emulator's and against a solved circuit."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.cable_loading import CableLoading
from controller.control.assembly import LoadedConfig
from controller.control.assembly.physics import loaded_cable
from controller.errors import InputError
from controller.files.channels import read_channels
from controller.planning.solvers.field_model import FieldModel
from tests.support.paths import BENCH, DATA


@given(st.integers(0, 999), st.integers(1, 9), st.sampled_from([0, 0.5, 1]))
def test_the_drives_solve_the_circuit(seed, slots, size):
    """Each slot sends minus its reflection onward, and that reflection back."""
    rng = np.random.default_rng(seed)
    loading, apertures = CableLoading.of(0.9 - 0.2j, size * np.exp(6j * rng.random())), rng.random(slots)
    apart = np.arange(slots) - np.arange(slots)[:, None]
    coupling = np.where(apart > 0, loading.round_trips[0] ** np.abs(apart), apart < 0)
    expected = np.linalg.solve(np.eye(slots) + coupling * (1 - loading.passes(apertures)), np.ones(slots))
    np.testing.assert_allclose(loading.drives(apertures)[0], expected, atol=1e-12)


def test_it_is_near_the_full_wave_slots_cascade_and_a_linear_cable_is_not():
    loaded = LoadedConfig.load(BENCH, [("cable.slots", 30), ("cable.frequency_hz", 2.4e9)])
    pattern = (np.random.default_rng(0).random(30) < 0.5).astype(float)
    true = loaded_cable(loaded.config).waves(pattern, np.zeros(1)).drives
    assert np.abs(loaded.known.loading.for_rows(0).drives(pattern) - true).max() < 0.04
    assert np.abs(true - 1).max() > 0.7


@pytest.mark.parametrize("round_trips", [[0, 0], [0.9j, -0.7]])
def test_the_derivatives_are_those_of_the_fields(round_trips):
    rng = np.random.default_rng(1)
    loading = CableLoading.stack([CableLoading.of(0.9 - 0.2j, round_trips)], 2)
    gains, x = rng.normal(size=(1, 2, 6, 2)) @ [1, 1j], rng.random(4)
    model = FieldModel.of(gains, np.ones((1, 2), complex), np.array([0, 0, 1, 2, 2, 3]), loading)
    steps = np.array([model.fields(x + 1e-7 * each) - model.fields(x) for each in np.eye(4)])
    local = model.near(x)
    np.testing.assert_allclose(local.changes(x, x + 1e-7), np.moveaxis(steps, 0, -1), rtol=1e-4)
    slopes = (local.fields.conj() * steps).real.sum((1, 2)) / 1e-7
    np.testing.assert_allclose(local.pull(np.ones((1, 2)))[0], slopes, rtol=1e-4)


@pytest.mark.parametrize(
    ("columns", "cells", "words"),
    [
        ("passed_re,passed_im", "1.2,0", "not that of a cable"),
        ("passed_re,passed_im", "0,0", "not that of a cable"),
        ("passed_re,passed_im,round_trip_re,round_trip_im", "1,0,2,0", "not that of a cable"),
        ("passed_re", "1", "no passed_im"),
    ],
)
def test_a_loading_that_no_cable_has_is_refused(tmp_path, columns, cells, words):
    (tmp_path / "h.csv").write_text(f"user,slot,re,im,{columns}\n1,1,1,0,{cells}\n")
    with pytest.raises(InputError, match=words):
        read_channels(tmp_path / "h.csv")


def test_older_channels_have_no_loading():
    assert read_channels(DATA / "channels-v2.csv").loading is None
