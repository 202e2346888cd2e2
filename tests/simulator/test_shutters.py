import numpy as np
import pytest

from simulator.settings import EmulatorSettings
from simulator.shutters import Mechanics, Shutters


def shutters(count=1, **settings):
    mounting = Mechanics(0, np.full(count, 1000.0), np.full(count, 2000.0), np.full(count, 0.1), 0.01)
    return Shutters(mounting, EmulatorSettings(**settings), np.random.default_rng(0))


def test_an_ideal_shutter_takes_a_stroke_and_then_settles():
    bank = shutters(ideal=True)
    bank.command(np.array([2000.0]), now=1.0)
    assert bank.amplitudes(1.05) == pytest.approx(0.5)
    assert bank.moving(1.109) and not bank.moving(1.111)
    assert bank.busy_spans(0, 5) == [pytest.approx((1.0, 1.11))]
    bank.command(np.array([1000.0]), now=2.0)
    assert bank.amplitudes(1.5) == 1  # The past stays as it was.


def test_backlash_dead_band_and_leakage():
    bank = shutters(curve="linear", backlash=0.1, dead_band=0.01, leakage=0.02, phase_deg=0)
    assert bank.amplitudes(0) == pytest.approx(0.02)
    for second, position in enumerate([1500.0, 2000.0, 1500.0, 1505.0]):
        bank.command(np.array([position]), now=second)
    rising, falling = (abs(bank.amplitudes(time)[0]) for time in (0.9, 2.9))
    assert falling - rising == pytest.approx(0.98 * bank.backlash[0] / 1000)
    assert bank.shafts(9) == 1500


def test_curves_differ_between_slots_and_shift_the_phase():
    halfway = shutters(count=20).response(np.full(20, 1500.0))
    assert np.ptp(np.abs(halfway)) > 0.1
    assert (np.abs(np.angle(halfway, deg=True)) > 5).all()


@pytest.mark.parametrize(("share", "seconds"), [(1, 0.1), (0.5, 0.06), (0.1, 0.0253)])
def test_a_ramped_shaft_takes_more_than_its_share_of_a_stroke(share, seconds):
    bank = shutters(ideal=True, ramp_ms=20)
    bank.command(np.array([1000 + 1000 * share]), now=0)
    path = np.array([bank.shafts(time)[0] for time in np.arange(0, 0.11, 1e-4)])
    assert bank.busy_spans(0, 1)[0][1] == pytest.approx(seconds + 0.01, abs=1e-4)
    assert np.argmax(path == 1000 + 1000 * share) * 1e-4 == pytest.approx(seconds, abs=2e-4)
    assert np.abs(np.diff(path, 2)).max() / 1e-8 == pytest.approx(12_500 / 0.02, rel=1e-3)


def test_a_command_to_one_shaft_or_a_repeated_one_does_not_restart_a_ramp():
    bank = shutters(count=2, ideal=True, ramp_ms=40)
    bank.command(np.array([2000, np.nan]), now=0)
    bank.command(np.array([np.nan, 2000]), now=0.02)
    bank.command(np.array([2000.0, 2000]), now=0.03)
    assert bank.shafts(0.05)[0] == pytest.approx(1500) == bank.shafts(0.07)[1]


def test_servos_are_both_faster_and_slower_than_rated_and_stop_short():
    bank = shutters(count=200, stroke_factors=(0.9, 1.5), stop_short=0.02)
    strokes_s = bank.travel_s(np.full(200, 1000.0))
    assert 0.09 <= strokes_s.min() < 0.095 and 0.145 < strokes_s.max() <= 0.15
    bank.command(np.full(200, 2000.0), now=0)
    bank.command(np.full(200, 1500.0), now=1)
    assert (bank.shafts(0.9) == 1980).all() and (bank.shafts(2) == 1520).all()
