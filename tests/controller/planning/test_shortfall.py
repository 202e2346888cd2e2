import numpy as np
import pytest

from controller.planning.shortfall import ShortfallDetector, shortfall_db


def test_a_shortfall_is_the_ratio_of_the_snrs_behind_two_rates():
    assert shortfall_db(np.log2(101) / 4, np.log2(11) / 4, turns=4) == pytest.approx(10)


@pytest.mark.parametrize(
    ("detector", "readings_db", "falls_at"),
    [
        ({}, [2, 2.01], [1]),
        ({}, [3, 3, 3, 5, 5.1], [0, 4]),  # Once nothing has helped, only a further fall counts,
        ({}, [3, 3, 2, 3], [0, 3]),  # until the user has recovered.
        ({"threshold_db": 1, "in_a_row": 3}, [2, 2, 0, 2, 2, 2, 2, 2, 0, 2], [5]),
    ],
)
def test_each_fall_counts_once(detector, readings_db, falls_at):
    detector = ShortfallDetector(**detector)
    assert [n for n, each in enumerate(readings_db) if detector.has_fallen(each)] == falls_at
    assert detector.falls == len(falls_at)
