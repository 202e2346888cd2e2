"""What a config may say of the emulator, and what stands in for its real parts. No port is opened."""

from contextlib import nullcontext

import numpy as np
import pytest

from controller.config.layout import lay_out
from controller.config.loading import load
from controller.control.assembly import RigConfig
from controller.control.assembly.rig_config import (
    check_emulator,
    check_people,
    rehearsed,
    with_real_parts_emulated,
)
from controller.errors import InputError
from controller.files.replay import Recording

PNA, RADIO = {"kind": "pna", "resource": "unused"}, {"kind": "gnuradio", "resource": "unused"}
REPLAY = Recording(np.ones((1, 2, 1, 4)), None)


def refused_with(words):
    return pytest.raises(InputError, match=words) if words else nullcontext()


@pytest.mark.parametrize(
    ("key", "most", "more", "words"),
    [
        ("cable.slots", 4096, 4097, "cable.slots is 4097; the limit is 4096"),
        ("room.users", 64, 65, "room.users is 65; the limit is 64"),
        ("room.users", [[0, 0]] * 64, [[0, 0]] * 65, "room.users is 65; the limit is 64"),
        ("radio.bandwidth_hz", 3.49e9, 3.5e9, "must be under cable.frequency_hz"),
    ],
)
def test_a_config_may_reach_its_limits_but_not_pass_them(key, most, more, words):
    load(RigConfig, None, [(key, most)])
    with refused_with(words):
        load(RigConfig, None, [(key, more)])


@pytest.mark.parametrize(
    ("emulator", "words"),
    [
        ({"reversed": [4], "non_monotone": [4], "faults": [{"kind": "restart", "board": 2}]}, None),
        ({"reversed": [1, 5]}, "names actuator 5, but the rig has 4"),
        ({"non_monotone": [5]}, "names actuator 5"),
        ({"faults": [{"kind": "jam", "actuator": 5}]}, "names actuator 5"),
        ({"faults": [{"kind": "restart", "board": 3}]}, "names board 3, but the rig has 2"),
        ({"faults": [{"kind": "unplug", "actuator": 3}, {"kind": "overload", "actuator": 4}]}, None),
        *(
            ({"faults": [{"kind": kind, "actuator": 2}]}, f"only a bus servo .* {kind}")
            for kind in ("overload", "brownout", "unplug")
        ),
    ],
)
def test_the_emulator_names_only_parts_that_the_rig_has(emulator, words):
    config = RigConfig(boards=[{"actuators": 2}, {"driver": "dynamixel"}], emulator=emulator)
    with refused_with(words):
        check_emulator(config, lay_out(config, 4))


def test_a_fault_of_a_board_fits_a_rig_with_one_actuator():
    for faults in ([], [{"kind": "restart"}]):
        config = RigConfig(emulator={"faults": faults})
        check_emulator(config, lay_out(config, 1))


def walking(*users):
    return {"people": [{"user": user, "kind": "walk"} for user in users]}


@pytest.mark.parametrize(
    ("emulator", "has_room", "recording", "words"),
    [
        (walking(1, 2), True, None, None),
        (walking(1), False, None, "move in the room model"),
        (walking(1, 3), True, None, "names user 3, but the room has 2"),
        (walking(2, 2), True, None, "names a user twice"),
        ({"faults": [{"kind": "restart"}]}, False, REPLAY, None),
        ({}, False, Recording(np.ones((3, 1, 3, 4)), None), "user 2, whom emulator.replay lacks"),
        ({"tags": {}}, True, None, None),
        ({"tags": {}}, False, REPLAY._replace(places=np.zeros((1, 2, 2))), None),
        ({"tags": {}}, False, REPLAY, "tags need to know where"),
        ({"tags": {}}, False, None, "tags need to know where"),
        (walking(2) | {"faults": [{"kind": "walk", "user": 1}]}, True, None, None),
        (walking(2) | {"faults": [{"kind": "walk", "user": 2}]}, True, None, "user 2, who moves already"),
        ({"faults": [{"kind": "walk"}]}, False, REPLAY, "user 1, who moves already"),
    ],
)
def test_each_of_two_users_moves_in_one_way_at_most(emulator, has_room, recording, words):
    with refused_with(words):
        check_people(RigConfig(emulator=emulator), (1, 2), has_room, recording)


@pytest.mark.parametrize(
    ("board", "feedback", "bootloader"),
    [
        ({}, True, False),
        ({"port": "unused"}, False, True),
        ({"port": "ipc://unused"}, False, False),
        ({"port": "unused", "driver": "maestro"}, True, False),
    ],
)
def test_a_stand_in_has_only_what_the_real_board_has(board, feedback, bootloader):
    emulator = with_real_parts_emulated(RigConfig(boards=[board])).emulator
    assert (emulator.feedback, emulator.link.bootloader) == (feedback, bootloader)


def test_a_stand_in_has_phase_only_if_every_receiver_does():
    for receivers, power_only in (([], False), ([PNA], False), ([PNA, RADIO], True)):
        emulator = with_real_parts_emulated(RigConfig(receivers=receivers)).emulator
        assert emulator.receiver.power_only == power_only


def test_a_rehearsal_reaches_nothing_real_and_keeps_what_the_config_says_of_the_emulator():
    said = {"feedback": True, "link": {"bootloader": False}, "receiver": {"power_only": False}}
    real = RigConfig(boards=[{"port": "unused"}], receivers=[RADIO], radio={"serve": True}, emulator=said)
    config = rehearsed(real)
    assert config.emulated and config.clock == "virtual" and not config.receivers and not config.radio.serve
    assert config.emulator == real.emulator
