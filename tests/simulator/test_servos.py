"""The emulated servos' registers act, with no driver in between."""

import numpy as np
import pytest

from firmware_protocol import dynamixel, feetech
from simulator.servos import DynamixelDevice, FeetechDevice
from simulator.settings import EmulatorSettings
from simulator.shutters import Mechanics, Shutters

SHUT, OPEN, STROKE_S = 1707, 2389, 0.1


def bus(kind, registers):
    """Two servos with their torque on. The registers go into the first."""
    mounting = Mechanics(0, np.full(2, SHUT), np.full(2, OPEN), np.full(2, STROKE_S), 0.0)
    device = kind(Shutters(mounting, EmulatorSettings(ideal=True), np.random.default_rng(0)), 1)
    for register, value in registers.items():
        device.put(0, register, value)
    for servo in (1, 2):
        write(device, device.table.TORQUE, 1, servo=servo)
    return device


def write(device, register, value, now=0.0, servo=1):
    device.receive(device.codec.write(servo, register.address, register.pack(value)), now)


def read(device, register, now):
    answer = device.receive(device.codec.read(1, register.address, register.size), now)
    return register.unpack(device.codec.as_reply(device.codec.open(answer)).data, register.address)


def arrival(device, start=0.0):
    times = np.arange(start, 3, 0.01)
    return next((time for time in times if read(device, device.table.POSITION, time) == OPEN), np.inf)


@pytest.mark.parametrize(
    ("kind", "registers", "stroke_s"),
    [
        (DynamixelDevice, {}, STROKE_S),
        (DynamixelDevice, {dynamixel.PROFILE_VELOCITY: 100}, 0.436),  # 60° at 22.9 rpm.
        (DynamixelDevice, {dynamixel.PROFILE_VELOCITY: 1000, dynamixel.PROFILE_ACCELERATION: 10}, 1.058),
        (DynamixelDevice, {dynamixel.PROFILE_ACCELERATION: 10}, STROKE_S),  # No velocity, no profile.
        (DynamixelDevice, {dynamixel.DRIVE_MODE: 4, dynamixel.PROFILE_VELOCITY: 800}, 0.8),
        (DynamixelDevice, {dynamixel.PWM_LIMIT: 177}, 0.485),
        (DynamixelDevice, {dynamixel.P_GAIN: 0}, np.inf),
        (FeetechDevice, {}, STROKE_S),
        (FeetechDevice, {feetech.PHASE: feetech.FINE_SPEED}, np.inf),
        (FeetechDevice, {feetech.GOAL_SPEED: 1000}, 0.682),
        (FeetechDevice, {feetech.PHASE: 0, feetech.GOAL_SPEED: 20}, 0.682),
        (FeetechDevice, {feetech.ACCELERATION: 50}, 0.739),
        (FeetechDevice, {feetech.ACCELERATION: 254, feetech.ACCELERATION_LIMIT: 50}, 0.739),
        (FeetechDevice, {feetech.SPEED_LIMIT: 20}, 0.682),
        (FeetechDevice, {feetech.TORQUE_LIMIT: 250}, 0.768),
    ],
)
def test_registers_set_the_pace(kind, registers, stroke_s):
    device = bus(kind, registers)
    write(device, device.table.GOAL, OPEN)
    assert arrival(device) == pytest.approx(stroke_s, abs=0.025)


def test_a_feetech_sets_off_once_it_has_a_speed():
    device = bus(FeetechDevice, {feetech.PHASE: feetech.FINE_SPEED})
    write(device, feetech.GOAL, OPEN)
    write(device, feetech.GOAL_SPEED, 4000, now=1)
    assert arrival(device, 1) == pytest.approx(1 + STROKE_S, abs=0.015)


def test_a_slow_motor_still_lags_behind_its_profile():
    device = bus(DynamixelDevice, {dynamixel.PROFILE_VELOCITY: 100})
    device.shutters.slow(0, 10, 0)
    write(device, dynamixel.GOAL, OPEN)
    assert arrival(device) == pytest.approx(10 * STROKE_S, abs=0.025)


@pytest.mark.parametrize(
    ("kind", "registers", "goal", "shaft"),
    [
        (DynamixelDevice, {dynamixel.HOMING_OFFSET: 300}, 2300, 2000),
        (DynamixelDevice, {dynamixel.HOMING_OFFSET: 2000}, 2300, 2300),
        (DynamixelDevice, {dynamixel.DRIVE_MODE: dynamixel.REVERSE}, 2300, 1795),
        (FeetechDevice, {feetech.OFFSET: 0x800 + 300}, 2300, 2000),
        (FeetechDevice, {feetech.PHASE: 0x8D}, 2300, 1795),
        (FeetechDevice, {feetech.RESOLUTION: 2}, 1000, 2000),
    ],
)
def test_registers_change_where_a_goal_lies(kind, registers, goal, shaft):
    device = bus(kind, registers)
    write(device, device.table.GOAL, goal)
    assert (read(device, device.table.POSITION, 1), device.shutters.shafts(1)[0]) == (goal, shaft)


def test_a_goal_within_the_dead_band_is_not_chased():
    device = bus(FeetechDevice, {feetech.POSITIVE_DEAD_BAND: 16})
    write(device, feetech.GOAL, SHUT + 10)
    assert read(device, feetech.POSITION, 1) == SHUT


def test_a_secondary_id_takes_another_servos_goal():
    device = bus(DynamixelDevice, {dynamixel.SECONDARY_ID: 2})
    write(device, dynamixel.GOAL, OPEN, servo=2)
    assert device.shutters.shafts(1).tolist() == [OPEN, OPEN]
