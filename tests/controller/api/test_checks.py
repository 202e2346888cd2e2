"""Both sides of each limit on what a Python caller passes in."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from controller import InputError, open_rig
from controller.api import checks
from controller.channels import Channels


def refusal(check, *arguments, **options):
    with pytest.raises(InputError) as caught:
        check(*arguments, **options)
    return str(caught.value)


def test_ragged_lists_and_text_are_not_numbers_and_a_masked_entry_is_missing():
    assert [checks.numbers(each) for each in ([[1], [1, 2]], "1", None)] == [None] * 3
    np.testing.assert_array_equal(checks.numbers(np.ma.array([1.0, 2.0], mask=[0, 1])), [1, np.nan])


def test_a_value_is_shown_on_one_short_line():
    assert checks.shown(np.eye(2, dtype=int)) == "array([[1, 0], [0, 1]])"
    assert len(checks.shown("x" * 1000)) < 100


def test_a_whole_number_runs_from_one_to_its_limit():
    assert [checks.whole_number(each, "n", 3) for each in (1, np.int8(3))] == [1, 3]
    for bad in (0, 4, True, 2.0, None):
        assert refusal(checks.whole_number, bad, "n", 3) == f"n is {bad}; give a whole number, 1 to 3"
    assert refusal(checks.whole_number, 0, "n").endswith("1 or more")


def test_needs_hold_only_what_was_given_and_the_first_bad_one_is_named():
    assert checks.needs(None, None) == {}
    assert checks.needs(2, None) == {"share": 2} and checks.needs(None, 0) == {"min_rate": 0}
    assert refusal(checks.needs, 101, -1) == "share is 101; it should be less than or equal to 100"
    assert refusal(checks.needs, 1, -1).startswith("min_rate is -1;")


@pytest.mark.parametrize("given", [(-1e5, 1e5, 0), (1e5, -1e5, 1e5), (1, 2, 3)])
def test_a_position_may_be_at_its_limits(given):
    place, error_m = checks.position(*given)
    assert (*place, error_m) == given


@pytest.mark.parametrize("bad", [100_001, -100_001, np.nan, "1", [1], True, 1j])
def test_a_coordinate_is_one_real_number_within_the_limits(bad):
    assert refusal(checks.position, bad, 0, 0) == f"x_m is {bad!r}; give metres, from -100000 to 100000"
    assert refusal(checks.position, 0, bad, 0).startswith("y_m is")


def test_the_error_of_a_position_is_not_negative():
    assert refusal(checks.position, 0, 0, -0.01) == "error_m is -0.01; give metres, from 0 to 100000"


def test_a_path_is_text_or_a_path_and_may_begin_at_home(monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    assert checks.path("~/a", "log") == checks.path(Path("~/a"), "log") == tmp_path / "a"
    assert refusal(checks.path, 3, "log") == "log is 3; give the path of a file"


def test_apertures_forgive_only_rounding():
    assert checks.apertures([-1e-12, 0.5, 1 + 1e-12], (3,), "").tolist() == [0, 0.5, 1]
    for bad in (-1e-6, 1.000001, np.nan):
        message = refusal(checks.apertures, [[0, bad], [7, 0]], (2, 2), "")
        assert message == f"apertures[0, 1] is {bad}; each must be from 0 to 1"


def test_apertures_are_real_and_of_the_right_shape():
    assert refusal(checks.apertures, [1j], (1,), "") == "apertures must be real numbers, not [1j]"
    assert refusal(checks.apertures, "a", (1,), "") == "apertures must be real numbers, not 'a'"
    message = refusal(checks.apertures, [1], (2,), "one per slot")
    assert message == "apertures have the shape (1,); give one per slot, which is (2,)"


def test_positions_are_rounded_and_then_held_to_each_actuators_own_travel():
    layout = SimpleNamespace(low=np.array([10, 30]), high=np.array([20, 40]))
    assert checks.positions([9.6, 40.4], layout).tolist() == [10, 40]
    for bad in (29, 41):
        message = refusal(checks.positions, [15, bad], layout)
        assert message == f"positions[1] is {bad}; it must be within that actuator's travel, 30 to 40"


def test_channels_have_one_to_three_axes_and_end_in_the_slots():
    for shape, kept in {(2,): (1, 2), (64, 2): (64, 2), (1, 3, 2): (1, 3, 2)}.items():
        assert checks.channels(np.ones(shape), 2).shape == kept
    for shape in ((), (0, 2), (2, 3), (1, 1, 1, 2)):
        assert refusal(checks.channels, np.ones(shape), 2).startswith(f"channels is of shape {shape};")
    assert refusal(checks.channels, "a", 2).startswith("channels is 'a';")
    assert "65 users × 2 slots is past the limit" in refusal(checks.channels, np.ones((65, 2)), 2)


def test_channels_keep_their_users_and_hold_no_marker_of_a_missing_reading():
    given = Channels(np.array([[1, 9e29 + 0j]]), (7,), np.zeros(1))
    assert checks.channels(given, 2).users == (7,)
    assert refusal(checks.channels, [[1, 1e30]], 2).startswith("channels[0, 1] is (1e+30+0j);")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"settings": ["cable.slots=2"]}, "settings must map"),
        ({"settings": {"seed": 1, 2: 2}}, "settings must map"),
        ({"receivers": [abs]}, "receivers must map"),
        ({"receivers": {1: abs, 2: 0.5}}, "receivers must map"),
        ({"receivers": {65: abs}}, "a user in receivers is 65; give a whole number, 1 to 64"),
        ({"timeout_s": 0}, "timeout_s is 0;"),
        ({"timeout_s": "1"}, "timeout_s is '1';"),
        ({"timeout_s": 0.001, "config": 3}, "config is 3;"),
    ],
)
def test_open_rig_names_its_bad_argument(arguments, words):
    assert words in refusal(open_rig, **arguments)
