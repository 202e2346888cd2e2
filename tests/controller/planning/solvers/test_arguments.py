"""Every check on the arguments of `solve`, on both sides of its limit."""

import re

import numpy as np
import pytest

from controller.errors import InputError
from controller.planning.solvers import solve
from controller.planning.solvers.arguments import (
    checked_background,
    checked_channels,
    checked_min_rate,
    number_groups,
    turns_for,
)
from tests.controller.planning.toys import close

NOT_NUMBERS = ("many", {}, [[1], [1, 2]])
REFUSED = {
    "channels": {
        "array of numbers": NOT_NUMBERS,
        "not of shape (1, 1, 1, 1)": [[[[[1]]]]],
        "not of shape (1, 0)": [[]],
        "65 users × 1 slots": [np.ones((65, 1))],
        "channels[1, 0] is": [[[1, 1], [bad, bad]] for bad in (np.nan, np.inf, 1e30, -1e30j)],
    },
    "snr_db": {"between -300 and 300 dB": [-300.1, 300.1, np.nan, "9", None, True, 1j, [9]]},
    "background": {
        "each of 2 users and 1 cases": [*NOT_NUMBERS, 1, [1, 2, 3], np.ones((2, 2))],
        "finite, under 1e+30": [[0, np.nan], [1e30, 0], [0, -np.inf]],
    },
    "shares": {
        "each of 2 users": [*NOT_NUMBERS, 1, [1, 2, 3], [1j, 1]],
        "positive and finite": [[1, bad] for bad in (0, -1, 1e-9, 1e9, np.inf, np.nan)],
    },
    "min_rate": {
        "finite number, 0 or more": [*NOT_NUMBERS, -0.1, -1, np.inf, np.nan, [1, -0.1], [1, np.inf], 1j],
        "shape (3,); give one rate, or one for each of 2 users": [[1, 1, 1]],
        "shape (1,)": [[1]],
        "shape (2, 1)": [[[1], [1]]],
    },
    "groups": {"2 labels for 3 slots": ["ab"], "4 labels for 3 slots": ["abcd"]},
    "mode": {"not 'auto'": ["auto"]},
    "method": {"not 'quick'": ["quick"]},
}


@pytest.mark.parametrize(("name", "words"), [(name, words) for name in REFUSED for words in REFUSED[name]])
def test_a_bad_argument_is_refused_in_its_own_words(name, words):
    for value in REFUSED[name][words]:
        with pytest.raises(InputError, match=re.escape(words)):
            solve(**{"channels": np.ones((2, 3)), name: value})


@pytest.mark.parametrize(("snr_db", "gain"), [(-300, 1e-15), (300.0, 1e15), (np.uint8(20), 10), (0, 1)])
def test_channels_are_scaled_as_amplitudes_up_to_the_limits(snr_db, gain):
    close(checked_channels([1, 9e29j], snr_db) / gain, [[[1, 9e29j]]])


def test_a_background_may_be_flat_or_shared_along_either_axis():
    assert checked_background([1, 2, 3, 4], 2, 2).tolist() == [[1, 2], [3, 4]]
    assert checked_background([[1], [2j]], 2, 2).tolist() == [[1, 1], [2j, 2j]]
    assert checked_background([[1, 2]], 2, 2).tolist() == [[1, 2], [1, 2]]
    assert checked_background(None, 1, 2).tolist() == [[0, 0]]


def test_shares_count_only_against_each_other():
    for scale in (2e-9, 1, 3e8):
        close(turns_for([scale, 3 * scale], 2), [4, 4 / 3])
    assert turns_for(None, 3) == 3


def test_a_minimum_rate_is_one_float_or_one_for_each_user():
    for given in (0, 0.0, 2, 0.5, np.array(2)):
        found = checked_min_rate(given, 2)
        assert type(found) is float and found == given
    assert checked_min_rate([0, 2], 2).tolist() == [0, 2]


def test_groups_are_numbered_as_they_first_appear():
    assert number_groups(["z", 7, "z", None], 4).tolist() == [0, 1, 0, 2]
