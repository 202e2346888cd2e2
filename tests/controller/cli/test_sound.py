import numpy as np
import pytest

from controller.files.channels import read_channels
from tests.support.paths import DATA
from tests.support.rigs import options, parts
from tests.support.soundings import loss_db

SMALL = {"cable__slots": 12, "room__length_m": 12, "room__users": 2}


def test_a_live_sounding_gives_the_rooms_channels(lcxctl, tmp_path):
    result = lcxctl("sound", "--channels", DATA / "paper-room.csv", "--out", "h.csv", "--json").json
    truth, found = read_channels(DATA / "paper-room.csv"), read_channels(tmp_path / "h.csv")
    assert np.linalg.norm(found - truth) < 0.02 * np.linalg.norm(truth)
    assert result["readings"] == 66 and result["residual_db"] < -40


@pytest.mark.parametrize("power_only", [False, True])
def test_saved_readings_give_the_same_channels(lcxctl, tmp_path, power_only):
    settings = options(**SMALL, emulator__receiver__power_only=power_only)
    assert lcxctl("sound", "--out", "live.csv", "--save-readings", "r.csv", *settings).code == 0
    assert lcxctl("sound", "--readings", "r.csv", "--out", "table.csv").code == 0
    live, table = (read_channels(tmp_path / name) for name in ("live.csv", "table.csv"))
    np.testing.assert_allclose(np.abs(live), np.abs(table), rtol=1e-6)
    assert loss_db(parts(**SMALL).loaded.channels[1], table[1]) < 0.01

    lines = (tmp_path / "r.csv").read_text().splitlines()
    for count, code in ((1, 2), (14, 0)):
        (tmp_path / "few.csv").write_text("\n".join(lines[: count + 1]))
        outcome = lcxctl("sound", "--readings", "few.csv", "--out", "few-out.csv")
        assert (outcome.code, "too few" in outcome.err) == (code, True)


def test_users_can_be_sounded_one_at_a_time(lcxctl, tmp_path):
    codes = [lcxctl("sound", "--out", "h.csv", "--user", user, *options(**SMALL)).code for user in (2, 1, 2)]
    assert codes == [2, 0, 0]
    np.testing.assert_allclose(read_channels(tmp_path / "h.csv"), parts(**SMALL).loaded.channels, atol=1e-5)


def test_a_jammed_slot_is_said_to_be_unmeasured(lcxctl):
    jam = options(**SMALL, emulator__faults=[{"kind": "jam", "actuator": 3}])
    assert (
        "slot 3 did not move"
        in lcxctl("sound", "--out", "h.csv", "--json", *jam).json["users"][0]["notes"][0]
    )


def test_readings_at_the_carrier_add_users_one_at_a_time_under_a_wide_band(lcxctl, tmp_path):
    rig = options(cable__slots=4, room__users=2, radio__bandwidth_hz=2e7)
    assert lcxctl("sound", "--out", "live.csv", "--save-readings", "r.csv", *rig).code == 0
    for user in (1, 2):
        assert lcxctl("sound", "--readings", "r.csv", "--user", user, "--out", "h.csv", *rig).code == 0
    assert read_channels(tmp_path / "h.csv").shape == (2, 4)
