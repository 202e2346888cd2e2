"""The vendors' own SDKs against our emulated servos over a pty, and our drivers' packets against theirs."""

import struct
from importlib.resources import files

import dynamixel_sdk
import pytest
import scservo_sdk
import serial

from firmware_protocol import dynamixel, feetech
from tests.support import processes
from tests.support.rigs import Recording, options

GOALS = {servo: 1800 + 10 * servo for servo in range(1, 51)}


def open_port(sdk, lcx_rig, device):
    emulator = lcx_rig.serve("--device", device, *options(emulator__ideal=True))
    port = sdk.PortHandler(emulator.endpoint)
    assert port.openPort() and port.setBaudRate(1_000_000)
    # The SDKs allow 35 ms for a reply, which a busy test machine cannot promise.
    port.setPacketTimeout = lambda length: port.setPacketTimeoutMillis(2000)
    return emulator, port


def group_read(reader, address, size, read):
    for servo in GOALS:
        reader.addParam(servo)
    assert read(reader) == 0
    return {servo: reader.getData(servo, address, size) for servo in GOALS}


def test_dynamixel_sdk(lcx_rig):
    emulator, port = open_port(dynamixel_sdk, lcx_rig, "dynamixel")
    sdk = dynamixel_sdk.PacketHandler(2.0)
    assert sdk.ping(port, 50) == (1200, 0, 0)
    assert sdk.write1ByteTxRx(port, 254, 64, 1)[0] == 0
    assert sdk.write1ByteTxRx(port, 1, 9, 0) == (0, 7)  # EEPROM is locked while the torque is on.
    assert sdk.write4ByteTxRx(port, 1, 116, 5000) == (0, 6)
    assert (
        sdk.write4ByteTxRx(port, 1, 116, 2000) == sdk.regWriteTxRx(port, 2, 116, 4, [0x34, 8, 0, 0]) == (0, 0)
    )
    assert sdk.action(port, 254) == 0
    processes.wait_for(
        lambda: [sdk.read4ByteTxRx(port, n, 132) for n in (1, 2)] == [(2000, 0, 0), (2100, 0, 0)]
    )

    writer = dynamixel_sdk.GroupSyncWrite(port, sdk, 116, 4)
    for servo, goal in GOALS.items():
        writer.addParam(servo, struct.pack("<I", goal))
    assert writer.txPacket() == 0
    for read in (dynamixel_sdk.GroupSyncRead.txRxPacket, dynamixel_sdk.GroupSyncRead.fastSyncRead):
        reader = dynamixel_sdk.GroupSyncRead(port, sdk, 132, 4)
        processes.wait_for(lambda reader=reader, read=read: group_read(reader, 132, 4, read) == GOALS)
    port.closePort()
    assert emulator.moves()[-1]["positions"] == list(GOALS.values())


def test_feetech_sdk(lcx_rig):
    emulator, port = open_port(scservo_sdk, lcx_rig, "feetech")
    sdk = scservo_sdk.PacketHandler(0)
    assert sdk.ping(port, 50) == (777, 0, 0)
    assert sdk.write2ByteTxRx(port, 1, 42, 2000) == sdk.regWriteTxRx(port, 2, 42, 2, [0x34, 8]) == (0, 0)
    assert sdk.action(port, 254) == 0
    processes.wait_for(
        lambda: [sdk.read2ByteTxRx(port, n, 56) for n in (1, 2)] == [(2000, 0, 0), (2100, 0, 0)]
    )

    writer = scservo_sdk.GroupSyncWrite(port, sdk, 42, 2)
    for servo, goal in GOALS.items():
        writer.addParam(servo, list(struct.pack("<H", goal)))
    assert writer.txPacket() == 0
    reader = scservo_sdk.GroupSyncRead(port, sdk, 56, 2)
    processes.wait_for(lambda: group_read(reader, 56, 2, scservo_sdk.GroupSyncRead.txRxPacket) == GOALS)
    port.closePort()
    assert emulator.moves()[-1]["positions"] == list(GOALS.values())


def test_a_maestro_obeys_the_bytes_in_its_manual(lcx_rig):
    emulator = lcx_rig.serve("--device", "maestro", *options(emulator__ideal=True))
    with serial.Serial(emulator.endpoint, 115_200, timeout=10) as port:
        port.write(bytes.fromhex("84 02 70 2E  AA 0D 1F 02 03 00 00 70 2E"))
        for query, answer in (("90 02", 6000), ("AA 0D 10 04", 6000), ("A1", 0)):
            port.write(bytes.fromhex(query))
            assert port.read(2) == struct.pack("<H", answer)
        processes.wait_for(lambda: any(move["positions"][2:3] == [6000] for move in emulator.moves()))
        port.write(bytes.fromhex("C2 AA 0C 21  90 02"))  # As text encoding once sent it.
        assert port.read(4) == struct.pack("<HH", 16, 0)


class Tap:
    """Stands in for an SDK's port, and keeps what is written."""

    is_using = False

    def __getattr__(self, name):
        return lambda *arguments: None

    def writePort(self, packet):
        self.written = bytes(packet)
        return len(packet)


@pytest.mark.parametrize(
    ("device", "sdk", "handler", "goal", "block"),
    [
        ("dynamixel", dynamixel_sdk, dynamixel_sdk.PacketHandler(2.0), (116, 4), (116, 20)),
        ("feetech", scservo_sdk, scservo_sdk.PacketHandler(0), (42, 2), (40, 26)),
    ],
)
def test_our_drivers_send_what_the_sdks_would(device, sdk, handler, goal, block):
    run, sent = Recording(boards__1__driver=device, cable__slots=20), []
    emulated = run.parts.emulator.devices[0]
    receive = emulated.receive
    emulated.receive = lambda data, now: sent.append(data) or receive(data, now)
    run.run(1)

    tap = Tap()
    writer, reader = sdk.GroupSyncWrite(tap, handler, *goal), sdk.GroupSyncRead(tap, handler, *block)
    for servo in range(1, 21):
        writer.addParam(servo, list((1707).to_bytes(goal[1], "little")))
        reader.addParam(servo)
    for group in (writer, reader):
        assert group.txPacket() == 0 and tap.written in sent
        tap.is_using = False


@pytest.mark.parametrize(
    ("device", "sdk", "handler", "left", "writes"),
    [
        (
            "dynamixel",
            dynamixel_sdk,
            dynamixel_sdk.PacketHandler(2.0),
            [dynamixel.GOAL_PWM, dynamixel.PROFILE_ACCELERATION, dynamixel.PROFILE_VELOCITY],
            [(100, 2, 885), (108, 4, 0), (112, 4, 0)],
        ),
        (
            "feetech",
            scservo_sdk,
            scservo_sdk.PacketHandler(0),
            [feetech.ACCELERATION, feetech.GOAL_SPEED, feetech.TORQUE_LIMIT],
            [(41, 1, 0), (46, 2, 32767), (48, 2, 1000)],
        ),
    ],
)
def test_our_probe_and_set_up_are_what_the_sdks_would_send(device, sdk, handler, left, writes):
    run, sent = Recording(boards__1__driver=device, cable__slots=3), []
    emulated = run.parts.emulator.devices[0]
    for index in range(3):
        for register in left:
            emulated.put(index, register, 7)
    receive = emulated.receive
    emulated.receive = lambda data, now: sent.append(data) or receive(data, now)
    run.parts.clock.run(run.parts.boards[0].connect(1))

    tap = Tap()
    if device == "dynamixel":
        handler.txPacket(tap, [0, 0, 0, 0, 1, 3, 0, sdk.INST_PING, 0, 0])
    else:
        handler.readTx(tap, 1, 2, 3)
    assert tap.written == sent[0]
    for address, size, value in writes:
        tap.is_using = False
        writer = sdk.GroupSyncWrite(tap, handler, address, size)
        for servo in (1, 2, 3):
            writer.addParam(servo, list(value.to_bytes(size, "little")))
        assert writer.txPacket() == 0 and tap.written in sent


SDK_TABLES = files("dynamixel_easy_sdk") / "control_table"
SDK_NAMES = {
    "Drive Mode": dynamixel.DRIVE_MODE,
    "Secondary(Shadow) ID": dynamixel.SECONDARY_ID,
    "Homing Offset": dynamixel.HOMING_OFFSET,
    "Moving Threshold": dynamixel.MOVING_THRESHOLD,
    "Temperature Limit": dynamixel.TEMPERATURE_LIMIT,
    "Max Voltage Limit": dynamixel.MAX_VOLTAGE,
    "Min Voltage Limit": dynamixel.MIN_VOLTAGE,
    "PWM Limit": dynamixel.PWM_LIMIT,
    "Shutdown": dynamixel.SHUTDOWN,
    "Status Return Level": dynamixel.STATUS_RETURN_LEVEL,
    "Position D Gain": dynamixel.D_GAIN,
    "Position I Gain": dynamixel.I_GAIN,
    "Position P Gain": dynamixel.P_GAIN,
    "Feedforward 2nd Gain": dynamixel.FEEDFORWARD_2ND,
    "Feedforward 1st Gain": dynamixel.FEEDFORWARD_1ST,
    "Goal PWM": dynamixel.GOAL_PWM,
    "Profile Acceleration": dynamixel.PROFILE_ACCELERATION,
    "Profile Velocity": dynamixel.PROFILE_VELOCITY,
    "Goal Position": dynamixel.GOAL,
    "Present Velocity": dynamixel.SPEED,
}


def sdk_rows(name):
    rows = [line.split("\t") for line in (SDK_TABLES / name).read_text().splitlines()]
    return [row for row in rows if row[0].isdigit()]


def test_the_models_that_are_refused_are_those_with_other_tables_in_the_sdk():
    differing = set()
    for model, name in sdk_rows("dynamixel.model"):
        table = {row[2].strip(): (int(row[0]), int(row[1])) for row in sdk_rows(name.strip())}
        if any(table.get(key) != register[:2] for key, register in SDK_NAMES.items()):
            differing.add(int(model))
    assert differing == dynamixel.OTHER_TABLES
