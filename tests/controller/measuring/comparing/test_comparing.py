"""`lcxctl compare` and `rig.compare`, with a receiver that shares no code with the emulator."""

import csv
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from controller import CallbackError, InputError, RigError, open_rig
from tests.support.paths import BENCH
from tests.support.rigs import options

SCHEMES = ["all_open", "one_slot", "binary", "static", "dynamic"]
GAINS = 0.01 * np.array([3, 2, -1, -2, 1])
FIVE = {"cable.slots": 5, "radio.feed": "fixed"}


class Antenna:
    """Five slots in a line. All open gives 3, the best alone 3, and the best pattern 6."""

    def __init__(self, noise=0.0, fails_after=None):
        self.rng, self.noise, self.fails_after, self.seen = np.random.default_rng(0), noise, fails_after, []

    def __call__(self, positions):
        self.seen.append(tuple(positions))
        if self.fails_after and len(self.seen) > self.fails_after:
            raise OSError("unplugged")
        return complex(GAINS @ (positions - 1000) / 1000 * (1 + self.noise * self.rng.normal()))


def compared(antenna, *arguments, **more):
    with open_rig(settings=FIVE, receivers={1: antenna}) as rig:
        return rig.compare(*arguments, channels=GAINS[None] + 0j, **more)


def by_scheme(rows, key):
    return {row["scheme"]: row[key] for row in rows}


def read_csv(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def test_the_gains_are_those_worked_out_by_hand():
    rows = compared(Antenna(), 2, schemes={"ends": [1, 0, 0, 0, 1], "none": np.zeros(5)})
    assert [(row["scheme"], row["repeat"]) for row in rows] == [
        (scheme, repeat) for scheme in [*SCHEMES, "ends", "none"] for repeat in (1, 2)
    ]
    db = 20 * np.log10([1, 1, 2, 2, 2, 4 / 3])
    for key in ("over_all_open_db", "predicted_db"):
        assert list(by_scheme(rows, key).values()) == pytest.approx([*db, None], abs=1e-3)
    more_feed_db = 10 * np.log10(5 / np.array([5, 1, 3, 3, 3, 2]))
    assert list(by_scheme(rows, "equal_radiated_db").values())[:-1] == pytest.approx(
        db + more_feed_db, abs=1e-3
    )
    assert (
        rows[0]["gain_db"] == pytest.approx(20 * np.log10(0.03), abs=1e-3)
        and rows[0]["read_by"] == "receivers"
    )


def test_the_interval_is_that_of_a_paired_t_test():
    rows = compared(Antenna(noise=0.03), 6)
    own, baseline = (
        [row["gain_db"] for row in rows if row["scheme"] == name] for name in ("dynamic", "all_open")
    )
    expected = stats.ttest_rel(own, baseline).confidence_interval()
    assert (rows[-1]["low_db"], rows[-1]["high_db"]) == pytest.approx(tuple(expected), abs=1e-3)
    assert compared(Antenna(), 1)[-1]["low_db"] is None


def test_each_repeat_holds_every_scheme_in_an_order_of_its_own():
    antenna = Antenna()
    compared(antenna, 6)
    repeats = [
        tuple(antenna.seen[start : start + 5])
        for start in range(len(antenna.seen) - 30, len(antenna.seen), 5)
    ]
    assert len({tuple(sorted(each)) for each in repeats}) == 1 and len(set(repeats)) > 3


def test_a_planner_may_give_one_row_or_one_for_each_user():
    schemes = {"one": lambda channels: channels[0].real > 0, "each": lambda channels: channels.real > 0}
    gains_db = by_scheme(compared(Antenna(), 1, schemes=schemes), "gain_db")
    assert gains_db["one"] == gains_db["each"] == gains_db["dynamic"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"repeats": 0}, "repeats"),
        ({"schemes": [1]}, "map each name"),
        ({"schemes": {"=cmd()": np.ones(5)}}, "begin with a letter"),
        ({"schemes": {"static": np.ones(5)}}, "always measured"),
        ({"schemes": {"mine": np.ones(4)}}, "the scheme mine"),
        ({"schemes": {"mine": np.ones((2, 5))}}, "has 2 rows"),
        ({"schemes": {"mine": lambda _: 2 * np.ones(5)}}, "the scheme mine"),
        ({"users": [2]}, "have no user 2"),
        ({"out": "gain.png"}, "ends in .csv"),
    ],
)
def test_bad_arguments_are_refused_before_any_reading(arguments, words):
    antenna = Antenna()
    with pytest.raises(InputError, match=words):
        compared(antenna, **arguments)
    assert not antenna.seen


def test_a_comparison_that_is_cut_short_keeps_what_it_has_and_names_the_backup(tmp_path, caplog):
    out = tmp_path / "gain.csv"
    compared(Antenna(), out=out)
    with pytest.raises(CallbackError) as failure:
        compared(Antenna(fails_after=16), out=out)
    assert len(failure.value.rows) == len(read_csv(out)) == 12
    assert len(read_csv(tmp_path / "gain.csv.1.bak")) == 25 and "gain.csv.1.bak" in caplog.text


def test_a_failed_sounding_is_not_compared_on(lcxctl):
    with (
        open_rig(BENCH, {"radio.power_dbm": -70}) as rig,
        pytest.raises(RigError, match="nothing was compared"),
    ):
        rig.compare()
    assert lcxctl("compare", BENCH, "--out", "g.csv", *options(radio__power_dbm=-70)).code == 1


def test_a_reading_far_from_its_prediction_is_warned_of(caplog):
    with open_rig(settings=FIVE, receivers={1: Antenna()}) as rig:
        rig.compare(1, channels=2 * GAINS[None] + 0j)
    assert "dynamic read -6.0 dB from its prediction" in caplog.text


@pytest.mark.renders
def test_the_command_writes_the_table_the_figure_and_its_sounding(lcxctl, tmp_path):
    outcome = lcxctl("compare", BENCH, "--out", "g.csv", "--repeats", 3)
    assert outcome.code == 0 and "* Calculated" in outcome.out and "+/-" in outcome.out
    assert len(rows := read_csv("g.csv")) == 3 * 5 * 3 and {row["read_by"] for row in rows} == {"emulator"}
    assert Path("g.png").read_bytes()[1:4] == b"PNG" and b"Type3" not in Path("g.pdf").read_bytes()
    assert "passed_re" in Path("g.channels.csv").read_text()


def test_users_go_into_one_file_even_after_a_spreadsheet_has_saved_it(lcxctl):
    def compare(user, *more):
        return lcxctl(
            "compare", BENCH, "--channels", "h.csv", "--out", "g.csv", "--user", user, "--json", *more
        )

    assert lcxctl("sound", BENCH, "--out", "h.csv").code == 0
    first = compare(2).json["results"]
    Path("g.csv").write_text(
        Path("g.csv").read_text().replace(",", ";").replace(".", ","), encoding="utf-8-sig"
    )
    second = compare(1).json
    assert second["kept"] == [2] and [each["user"] for each in second["results"]] == [1] * 5 + [2] * 5
    assert second["results"][-1]["low_db"] == pytest.approx(first[-1]["low_db"], abs=1e-3)
    before = Path("g.csv").read_text()
    for key, value in (("cable.frequency_hz", 2.4e9), ("actuators.groups", 2), ("schedule.most_open", 3)):
        outcome = compare(3, "--set", f"{key}={value}")
        assert (
            outcome.code == 2 and "pick another file" in outcome.err and Path("g.csv").read_text() == before
        )
    assert lcxctl("compare", BENCH, "--channels", "h.csv", "--out", "h.csv").code == 2


def test_static_is_left_out_until_every_place_is_known(lcxctl):
    for user in (1, 2, 3):
        outcome = lcxctl("compare", BENCH, "--out", "g.csv", "--user", user, "--repeats", 1)
        assert ("is left out" in outcome.err) == (user < 3)
    assert [(row["user"], row["static_users"]) for row in read_csv("g.csv") if row["scheme"] == "static"] == [
        ("3", "3")
    ]


def test_with_a_receiver_each_one_users_static_is_everyones():
    with open_rig(BENCH, {"sounding.carried": False}) as rig:
        assert {row["static_users"] for row in rig.compare(1, users=[2])} == {3}
