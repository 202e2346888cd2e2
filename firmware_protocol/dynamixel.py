"""Dynamixel Protocol 2.0, and the control table of the XL330 and XL430."""

from collections.abc import Sequence

from firmware_protocol.servobus import BROADCAST, Codec, Message, Register, Reply

MODEL = Register(0, 2)
FIRMWARE = Register(6)
ID = Register(7)
BAUD = Register(8)
RETURN_DELAY = Register(9)
"""In units of RETURN_DELAY_UNIT_US."""
DRIVE_MODE = Register(10)
MODE = Register(11)
SECONDARY_ID = Register(12)
"""The servo also obeys writes to this ID, unless it is above LAST_ID."""
HOMING_OFFSET = Register(20, 4, "twos complement")
"""Added to the position. Position mode ignores one beyond LARGEST_OFFSET."""
MOVING_THRESHOLD = Register(24, 4)
TEMPERATURE_LIMIT = Register(31)
MAX_VOLTAGE = Register(32, 2)
MIN_VOLTAGE = Register(34, 2)
PWM_LIMIT = Register(36, 2)
MAX_POSITION = Register(48, 4, "twos complement")
MIN_POSITION = Register(52, 4, "twos complement")
STARTUP = Register(60)
PWM_SLOPE = Register(62)
"""On the XL330 only."""
SHUTDOWN = Register(63)
"""The hardware errors that switch the torque off."""
TORQUE = Register(64)
"""The first address in RAM. Those below are EEPROM, and can be written only while this is 0."""
STATUS_RETURN_LEVEL = Register(68)
"""At 0 the servo answers pings only, at 1 reads too, and at 2 everything."""
HARDWARE_ERROR = Register(70)
D_GAIN = Register(80, 2)
I_GAIN = Register(82, 2)
P_GAIN = Register(84, 2)
FEEDFORWARD_2ND = Register(88, 2)
FEEDFORWARD_1ST = Register(90, 2)
BUS_WATCHDOG = Register(98, 1, "twos complement")
GOAL_PWM = Register(100, 2, "twos complement")
"""In position mode, a cap on the motor's drive."""
PROFILE_ACCELERATION = Register(108, 4)
PROFILE_VELOCITY = Register(112, 4)
"""0 switches the profile off, whether DRIVE_MODE reads it as a speed or as a time."""
GOAL = Register(116, 4, "twos complement")
MOVING = Register(122)
SPEED = Register(128, 4, "twos complement")
"""In units of 0.229 rpm, as are MOVING_THRESHOLD and PROFILE_VELOCITY."""
POSITION = Register(132, 4, "twos complement")
VOLTAGE = Register(144, 2)
"""In units of 0.1 V."""

POSITION_MODE = 3
REVERSE, TIME_BASED_PROFILE, TORQUE_ON_BY_GOAL = 0x01, 0x04, 0x08
"""Bits of DRIVE_MODE."""
TORQUE_ON_AT_START, RESTORE_RAM = 0x01, 0x02
"""Bits of STARTUP."""
ANSWER_PINGS, ANSWER_READS, ANSWER_EVERYTHING = 0, 1, 2
"""Values of STATUS_RETURN_LEVEL."""
RETURN_DELAY_UNIT_US = 2
RETURN_DELAY_UNIT_S = RETURN_DELAY_UNIT_US / 1e6
LAST_ID = 252
LARGEST_OFFSET = 1024
FULL_PWM = 885
USUAL_MOVING_THRESHOLD = 10
XL330_M077, XL330_M288, XL430_W250 = 1190, 1200, 1060
OTHER_TABLES = frozenset(
    {350}  # XL-320
    | {2000, 2010, 2020, 2100, 2110, 2120}  # P series
    | {4000, 4010, 4020, 4030, 4040, 4050, 4120, 4130, 4140, 4150, 4160, 4170}  # Y series
    | {35074, 43289, 46097, 46353, 51201, 53769, 54025}  # PRO series
)
"""Models that speak this protocol, but keep their goal and torque at other addresses."""
VOLTAGE_ERROR = 0x01
ALERT = 0x80
"""In a reply's error byte: there is something in HARDWARE_ERROR."""
HARDWARE_ERRORS = {0: "input voltage", 2: "overheating", 3: "encoder", 4: "electrical", 5: "overload"}
BAUD_RATES = (9600, 57_600, 115_200, 1_000_000, 2_000_000, 3_000_000, 4_000_000)

FAST_REPLY_OVERHEAD = 4
"""What each servo adds to its data in a fast read's reply: its error, its ID and a CRC."""

_STATUS = 0x55
"""In place of an instruction, it makes a packet a reply."""
_MARK = b"\xff\xff\xfd"
"""It begins the header. Within a body, an extra 0xFD is stuffed in after it."""
_CRC_POLYNOMIAL = 0x8005
_SHORTEST_PACKET = 10
_ID_AT, _BODY_AT = 4, 7
"""A packet is the header, the ID, two bytes of length, the body, and two bytes of CRC."""
"""Header, ID, length, instruction and CRC."""


def _crc_of_byte(byte: int) -> int:
    crc = byte << 8
    for _ in range(8):
        top_bit = crc & 0x8000
        crc = (crc << 1) & 0xFFFF
        if top_bit:
            crc ^= _CRC_POLYNOMIAL
    return crc


_CRC_TABLE = [_crc_of_byte(byte) for byte in range(256)]


def crc16(data: bytes) -> bytes:
    crc = 0
    for byte in data:
        crc = ((crc << 8) & 0xFF00) ^ _CRC_TABLE[(crc >> 8) ^ byte]
    return crc.to_bytes(2, "little")


class DynamixelCodec(Codec):
    HEADER = _MARK + b"\0"
    WIDTH = 2
    LONGEST = 1024
    REPLY_OVERHEAD = 11

    def packet(self, servo: int, code: int, parameters: bytes = b"") -> bytes:
        body = (bytes([code]) + parameters).replace(_MARK, _MARK + b"\xfd")
        head = self.HEADER + bytes([servo]) + self._numbers(len(body) + 2) + body
        return head + crc16(head)

    def open(self, packet: bytes) -> Message | None:
        if len(packet) < _SHORTEST_PACKET or crc16(packet[:-2]) != packet[-2:]:
            return None
        servo, body = packet[_ID_AT], packet[_BODY_AT:-2]
        if (servo, body[0]) != (BROADCAST, _STATUS):  # A fast read's reply is never stuffed.
            body = body.replace(_MARK + b"\xfd", _MARK)
        return Message(servo, body[0], body[1:])

    def reply(self, servo: int, error: int, data: bytes = b"") -> bytes:
        return self.packet(servo, _STATUS, bytes([error]) + data)

    def as_reply(self, message: Message) -> Reply | None:
        if message.code != _STATUS or not message.parameters:
            return None
        return Reply(message.servo, message.parameters[0], message.parameters[1:])

    def fast_reply(self, replies: Sequence[Reply], asked: int) -> bytes:
        """The packet that `asked` servos build together. It ends early if only some of them reply."""
        length = 1 + asked * (len(replies[0].data) + FAST_REPLY_OVERHEAD)
        packet = self.HEADER + bytes([BROADCAST]) + self._numbers(length) + bytes([_STATUS])
        for reply in replies:
            packet += bytes([reply.error, reply.servo]) + reply.data
            packet += crc16(packet)
        return packet
