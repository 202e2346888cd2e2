"""What a rig carries from one call to the next, and what it plans on."""

import numpy as np
import pytest

from controller import CallbackError, InputError, open_rig

RIG = {"cable.slots": 2, "room.users": 2, "room.length_m": 4, "room.width_m": 2, "emulator.ideal": True}


def all_open(channels):
    return np.ones((len(channels), 2))


def served(rig, **options):
    events = []
    summary = rig.run(1, planner=all_open, on_event=events.append, **options)
    return [event for event in events if event["type"] == "dwell"], summary["channels_source"]


def test_a_position_holds_for_one_run_and_a_share_for_all():
    with open_rig(settings=RIG) as rig:
        rig.set_share(2, share=2)
        rig.set_share(2, min_rate=0.25)
        rig.locate(2, 1, 0, 0.01)
        dwells, source = served(rig)
        assert [each["user"] for each in dwells] == [2] and "reported positions" in source
        dwells, source = served(rig)
        needs = {each["user"]: (each["length_ms"], each["min_rate"]) for each in dwells}
        assert needs == {1: (500, 0.5), 2: (1000, 0.25)} and source.startswith("the room model")


def test_news_of_a_user_who_is_not_in_the_run_is_a_notice_and_no_failure(caplog):
    def tell(event):
        if event["type"] == "plan":
            rig.locate(9, 0, 0, 1)
            rig.set_share(9, 2)

    with open_rig(settings=RIG) as rig:
        assert rig.run(1, planner=all_open, on_event=tell)["dwells"] == 2
    assert "user 9 is not in this run" in caplog.text and "share of user 9 is unchanged" in caplog.text


def test_given_channels_are_called_so_and_are_warned_of_if_they_miss_the_band(caplog):
    with open_rig(settings=RIG | {"radio.bandwidth_hz": 6e6}) as rig:
        assert served(rig, channels=np.full((1, 2), 1e-3))[1] == "given from Python"
    assert "for one frequency, so across 6 MHz" in caplog.text


@pytest.mark.parametrize(("settings", "probe"), [({}, 1), ({"calibration.receiver": 2}, 2)])
def test_the_probe_is_the_first_receiver_unless_the_config_names_one(tmp_path, settings, probe):
    with (
        open_rig(settings=RIG | settings, receivers={2: str, 1: str}) as rig,
        pytest.raises(CallbackError, match=f"receiver of user {probe} returned"),
    ):
        rig.calibrate(tmp_path / "c.json")


def test_a_receiver_that_reads_nothing_when_shut_is_read_open_to_learn_its_kind():
    seen = []

    def read(positions):
        seen.append(positions.tolist())
        return 0 if len(seen) == 1 else None

    with open_rig(settings=RIG, receivers={2: read}) as rig:
        for users in ([], [1, 2], 1):
            with pytest.raises(InputError, match="a receiver only at user 2"):
                rig.sound(users)
        with pytest.raises(CallbackError):
            rig.sound(2)
    assert seen == [[1000, 1000], [2000, 2000]]
