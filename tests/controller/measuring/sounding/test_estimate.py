import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller import estimate_channel
from tests.support.soundings import loss_db, sounding


@given(st.integers(1, 30), st.integers(0, 10), st.integers(0, 999))
def test_complex_readings_give_the_channel_from_as_many_patterns_as_slots(slots, spare, seed):
    rng = np.random.default_rng(seed)
    channel, patterns = rng.normal(size=(slots, 2)) @ [1, 1j], rng.random((slots + spare, slots))
    background = 0.3j * bool(spare)
    estimate = estimate_channel(patterns, patterns @ channel + background)
    np.testing.assert_allclose([*estimate.channel, estimate.background], [*channel, background], atol=1e-6)
    assert any("too few" in note for note in estimate.notes) == (slots + spare < min(slots + 6, 2**slots))


def test_the_held_out_error_is_that_of_refitting_without_each_reading():
    _, patterns, readings = sounding(0, 70, power_only=False)
    design, errors = np.column_stack([patterns, np.ones(70)]), []
    for row in range(70):
        fit = np.linalg.lstsq(np.delete(design, row, 0), np.delete(readings, row))[0]
        errors.append(abs(design[row] @ fit - readings[row]) ** 2)
    expected = 10 * np.log10(np.mean(errors) / np.mean(np.abs(readings) ** 2))
    assert estimate_channel(patterns, readings).residual_db == pytest.approx(expected)


@pytest.mark.parametrize(("seed", "noise_floor"), [(0, 0), (1, 0), (2, 10**-8.4), (3, 10**-8.4)])
def test_150_power_readings_lose_next_to_nothing(seed, noise_floor):
    channel, patterns, powers = sounding(seed, 150)
    estimate = estimate_channel(patterns, powers + noise_floor)
    assert loss_db(channel, estimate.channel) < 0.02
    assert estimate.residual_db < -30 and not estimate.notes


def test_readings_that_fit_no_channel_and_too_few_readings_are_called_out():
    rng = np.random.default_rng(0)
    patterns = rng.integers(0, 2, (60, 12))
    powers = np.abs(patterns @ rng.normal(size=24).view(complex)) ** 2
    assert "fit poorly" in estimate_channel(patterns, powers[::-1]).notes[-1]
    few = estimate_channel(patterns[:15], powers[:15])
    assert few.residual_db is None and "too few" in few.notes[0]


@pytest.mark.parametrize("power_only", [False, True])
def test_slots_that_move_together_share_their_sum(power_only):
    patterns = np.repeat(np.arange(16)[:, None] >> np.arange(4) & 1, [2, 1, 1, 3], axis=1)
    channel = np.array([1, 1, 2j, -1 + 1j, 0.5, 0.5, 0.5])
    readings = patterns @ channel
    estimate = estimate_channel(patterns, np.abs(readings) ** 2 if power_only else readings)
    np.testing.assert_allclose(np.abs(estimate.channel), np.abs(channel), atol=1e-3)


@pytest.mark.parametrize(
    ("patterns", "readings", "words"),
    [
        (np.eye(2), [1.0], "one reading each"),
        (np.eye(2), [1.0, np.inf], "index 1"),
        (np.eye(2), [-60.0, -70.0], "from dB"),
        (np.eye(2), [0.0, 0.0], "zero"),
        (np.eye(300), np.ones(300), "at most 256"),
    ],
)
def test_bad_arguments_are_named(patterns, readings, words):
    with pytest.raises(ValueError, match=words):
        estimate_channel(patterns, readings)


@pytest.mark.parametrize("seed", range(6))
def test_regular_patterns_do_not_pass_a_wrong_channel_off_as_good(seed):
    rng, eye = np.random.default_rng(seed), np.eye(16)
    channel, fresh = rng.normal(size=32).view(complex), rng.integers(0, 2, (300, 16))
    patterns = np.vstack([eye, eye + np.roll(eye, 1, 1), 1 - eye])
    noise = 0.2 * rng.normal(size=96).view(complex)
    estimate = estimate_channel(patterns, np.abs(patterns @ channel + 5 + noise) ** 2)
    true = np.abs(fresh @ channel + 5)
    error = np.mean((np.abs(fresh @ estimate.channel + estimate.background) - true) ** 2) / np.mean(true**2)
    assert estimate.notes and estimate.residual_db > 10 * np.log10(error) - 3


def test_the_noise_floor_is_given():
    _, patterns, powers = sounding(0, 150)
    assert estimate_channel(patterns, powers + 2e-8).noise_floor == pytest.approx(2e-8, rel=0.1)


def test_patterns_that_cannot_settle_the_channel_are_called_out():
    rng = np.random.default_rng(0)
    channel, random = rng.normal(size=(10, 2)) @ [1, 1j], rng.integers(0, 2, (60, 10))
    singly, in_steps = np.tile(np.eye(10), (5, 1)), np.kron(np.linspace(0.2, 1, 5)[:, None], np.eye(10))

    def notes(patterns, readings):
        return " ".join(
            estimate_channel(patterns, readings * (1 + 0.003 * rng.normal(size=len(readings)))).notes
        )

    assert "10 different patterns are too few" in notes(singly, np.abs(singly @ channel) ** 2)
    assert "do not settle" in notes(in_steps, np.abs(in_steps @ channel) ** 2)
    assert "do not settle" in notes(random, np.ones(60))  # A frozen meter.
    assert "every slot shut" in notes(singly, singly @ channel + 0.5)
