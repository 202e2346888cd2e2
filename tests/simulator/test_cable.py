"""The loaded cable, against scikit-rf's cascade and the figures that came with the slot's table."""

import numpy as np
import pytest
import skrf
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.control.assembly import LoadedConfig
from controller.control.assembly.physics import loaded_cable
from simulator.cable import OUR_TABLE
from simulator.room import LIGHT_M_PER_S
from tests.support.rigs import options, overrides

CARRIER = np.zeros(1)


def cable(**more):
    return loaded_cable(LoadedConfig.load(None, overrides(emulator__slot="two_blades", **more)).config)


@pytest.mark.parametrize(
    ("openings", "loss_db", "phase_deg", "s11", "radiated"),
    [
        (np.ones(50), 6.2, -235, 0.07, 0.507),
        (1.0 * (np.arange(50) % 2 == 0), 2.8, -112, 0.04, 0.303),
        (np.full(50, 0.5), 0.16, -55, 0.02, 0.021),
    ],
)
def test_the_published_figures(openings, loss_db, phase_deg, s11, radiated):
    waves = cable().waves(openings, CARRIER)
    assert -20 * np.log10(abs(waves.s21[0])) == pytest.approx(loss_db, rel=0.02)
    assert np.angle(waves.s21[0] * np.exp(-1j * np.radians(phase_deg)), deg=True) == pytest.approx(0, abs=0.6)
    assert abs(waves.s11[0]) == pytest.approx(s11, abs=0.005)
    shares = np.interp(openings, [0, 0.5, 1], [0, 0.0006999, 0.02503])
    assert np.abs(waves.drives[0]) ** 2 * 10 ** (-0.01 * np.arange(50) * 50 / 49) @ shares == pytest.approx(
        radiated, abs=0.001
    )


@settings(max_examples=15)
@given(st.lists(st.floats(0, 1), min_size=2, max_size=7), st.floats(0.05, 2))
def test_the_cascade_is_scikit_rfs(openings, spacing_m):
    model, offsets_hz = cable(cable__spacing_m=spacing_m), np.array([-2e7, 0, 3e7])
    frequency = skrf.Frequency.from_f(3.5e9 + offsets_hz, unit="hz")
    line = 10 ** (-0.1 * spacing_m / 20) * np.exp(
        -2j * np.pi * frequency.f * 1.26**0.5 * spacing_m / LIGHT_M_PER_S
    )

    def two_port(s11, s21):
        s11, s21 = np.broadcast_arrays(s11, s21, line)[:2]
        return skrf.Network(frequency=frequency, s=np.moveaxis(np.array([[s11, s21], [s21, s11]]), 2, 0))

    slots = [two_port(*pair) for pair in zip(*model.table.two_ports(np.array(openings)), strict=True)]
    parts = [part for slot in slots for part in (slot, two_port(0, line))][:-1]
    whole, waves = skrf.network.cascade_list(parts), model.waves(np.array(openings), offsets_hz)
    np.testing.assert_allclose(
        [waves.s11, waves.s21 * line ** (len(slots) - 1)], [whole.s[:, 0, 0], whole.s[:, 1, 0]], atol=1e-9
    )
    # What comes back to the first slot is what the rest reflects of what leaves it.
    rest, first = skrf.network.cascade_list(parts[1:]).s[:, 0, 0], slots[0].s
    np.testing.assert_allclose(
        waves.drives[:, 0], 1 - rest * first[:, 1, 0] / (1 - rest * first[:, 1, 1]), atol=1e-9
    )


def test_a_spacing_that_reflects_is_warned_of_with_one_that_does_not(lcxctl):
    assert abs(cable(cable__spacing_m=1.0297).waves(np.ones(50), CARRIER).s11[0]) == pytest.approx(
        0.79, abs=0.005
    )
    assert "1.0492 m avoids" in lcxctl("scan", *options(cable__spacing_m=1.0297)).err
    assert lcxctl("scan", *options(cable__spacing_m=1.0492)).err == ""


def test_a_users_own_table_is_used_and_a_bad_one_is_named(lcxctl, tmp_path):
    heading, *rows = (line.partition(",")[2] for line in OUR_TABLE.read_text().splitlines()[:11])
    run = ["run", "--frames", 1, "--json", *options(clock="virtual", cable__slots=8)]
    (tmp_path / "mine.csv").write_text("\n".join([heading, *rows[::-1]]))
    ours = lcxctl(*run, *options(emulator__slot="two_blades")).json["goodput"]
    assert (
        lcxctl(*run, *options(emulator__slot_table="mine.csv")).json["goodput"]
        == ours
        != lcxctl(*run).json["goodput"]
    )
    (tmp_path / "mine.csv").write_text("\n".join([heading, *rows[1:]]))
    assert (
        "mine.csv: give rows at the openings 0 and 1"
        in lcxctl(*run, *options(emulator__slot_table="mine.csv")).err
    )
    assert "one_blade" in lcxctl(*run, *options(emulator__slot="three_blades")).err
