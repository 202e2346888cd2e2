"""What emulated buses of Dynamixel and Feetech servos share: control tables, instructions and shafts."""

from abc import abstractmethod
from types import ModuleType
from typing import ClassVar

import numpy as np

from firmware_protocol import dynamixel
from firmware_protocol.servobus import BROADCAST, Codec, Instruction, Message, Register, Reply, Splitter
from simulator.device import BITS_PER_BYTE, Device
from simulator.profiles import MotionLimits, Profiles
from simulator.shutters import Shutters

_TABLE_BYTES = 240
_OVERLOAD = 1 << 5
"""The same bit of the hardware error in both families."""
_FAST_REPLY_LIMIT = 2**16
"""A packet's length has to fit in two bytes."""
_REBOOT_S = 0.3
BAD_INSTRUCTION, RANGE, LENGTH, LIMIT, ACCESS = 2, 4, 5, 6, 7
"""Dynamixel's error numbers."""


class ServoBusDevice(Device):
    """All the servos of one board, with IDs from `address` on."""

    codec: ClassVar[Codec]
    table: ModuleType
    as_shipped: ClassVar[dict[Register, int]]
    """The EEPROM, apart from the ID."""

    def __init__(self, shutters: Shutters, address: int) -> None:
        super().__init__(shutters, address)
        self.memory = [bytearray(_TABLE_BYTES) for _ in range(shutters.count)]
        self.unplugged: set[int] = set()
        self.eeprom_writes = 0
        self.volts = 7.4  # An STS3215's rated supply.
        self.speed_noise = [0] * shutters.count
        """The speed that each servo reports at rest, in the least steps that it can measure."""
        self._now = 0.0
        self._profiles = Profiles(shutters)
        self._awake_at = np.full(shutters.count, -np.inf)
        self._splitter = Splitter(self.codec)
        self._staged: dict[int, tuple[int, bytes]] = {}
        self._targets = np.full(shutters.count, np.nan)
        for index in range(shutters.count):
            self.put(index, self.table.ID, address + index)
            for register, value in self.as_shipped.items():
                self.put(index, register, value)
            self._power_on(index)

    def get(self, index: int, register: Register) -> int:
        return register.unpack(self.memory[index])

    def put(self, index: int, register: Register, value: int) -> None:
        self.memory[index][register.address : register.end] = register.pack(value)

    def advance(self, now: float) -> None:
        self._now = max(self._now, now)
        self._profiles.advance(self._now)

    def restart(self, now: float) -> None:
        for index in range(self.shutters.count):
            self.brown_out(index, now)

    def brown_out(self, index: int, now: float) -> None:
        """One servo restarts, and its RAM goes back to what it holds at power-on."""
        self.advance(now)
        ram = self.table.TORQUE.address
        self.memory[index][ram:] = bytes(_TABLE_BYTES - ram)
        self._power_on(index)
        self._staged.pop(index, None)
        self._halt(index)
        self._send_targets("fault")

    def set_servo_power(self, span: slice, is_on: bool, now: float) -> None:
        for index in range(self.shutters.count)[span]:
            self.brown_out(index, now)
            if is_on:
                self.unplugged.discard(index)
            else:
                self.unplugged.add(index)

    def overload(self, index: int, now: float) -> None:
        """One servo latches an overload error and goes limp."""
        self.advance(now)
        self.put(index, self.table.HARDWARE_ERROR, _OVERLOAD)
        self.put(index, self.table.TORQUE, 0)
        self._halt(index)
        self._send_targets("fault")

    def receive(self, data: bytes, now: float) -> bytes:
        self.advance(now)
        self.reply_delay_s, answer = 0.0, b""
        for message in self._splitter.feed(data):
            self._shafts_now = self.shutters.shafts(self._now).tolist()
            self._moving_now = self.shutters.moving(self._now)
            answer += self._obey(message)
            self._send_targets("move")
        return answer

    def _obey(self, message: Message) -> bytes:
        width, code, body = self.codec.WIDTH, message.code, message.parameters
        address, size = (int.from_bytes(body[at : at + width], "little") for at in (0, width))
        if message.servo == BROADCAST and code in (Instruction.SYNC_READ, Instruction.FAST_SYNC_READ):
            return self._group_read(code, address, size, body[2 * width :])
        if message.servo == BROADCAST and code == Instruction.SYNC_WRITE:
            for at in range(2 * width, len(body) - size, size + 1):
                for listener in self._listeners(body[at], address):
                    self._write(listener, address, body[at + 1 : at + 1 + size])
            return b""
        if code == Instruction.WRITE:
            for shadow in self._shadows(message.servo, address):
                self._write(shadow, address, body[width:])
        is_broadcast = message.servo == BROADCAST
        servos = self._ids if is_broadcast else [message.servo]
        answer = b""
        for index in map(self._index, servos):
            if index is None:
                continue
            error, data = self._obey_alone(index, code, address, size, body[width:])
            wants_reply = not is_broadcast or code == Instruction.PING
            if wants_reply and self._answers(index, code):
                answer += self.codec.reply(*self._reply(index, error, data))
        return answer

    def _obey_alone(self, index: int, code: int, address: int, size: int, data: bytes) -> tuple[int, bytes]:
        match code:
            case Instruction.PING:
                return 0, self._identity(index)
            case Instruction.READ:
                if address + size > _TABLE_BYTES:
                    return ACCESS, b""
                return 0, self._read(index, address, size)
            case Instruction.WRITE:
                return self._write(index, address, data), b""
            case Instruction.REG_WRITE:
                self._staged[index] = (address, data)
                return 0, b""
            case Instruction.ACTION if index in self._staged:
                return self._write(index, *self._staged.pop(index)), b""
            case Instruction.REBOOT if self.table is dynamixel:
                self.brown_out(index, self._now)
                self._awake_at[index] = self._now + _REBOOT_S
                return 0, b""
        return BAD_INSTRUCTION, b""

    def _group_read(self, code: int, address: int, size: int, servos: bytes) -> bytes:
        """Each servo waits for the one before it in the list, and only then looks at its shaft.

        So a silent one takes the rest with it, and the last is seen later than the first.
        """
        if address + size > _TABLE_BYTES:
            return b""
        replies: list[Reply] = []
        overhead = self.codec.REPLY_OVERHEAD if code == Instruction.SYNC_READ else 0
        for servo in servos:
            if (index := self._index(servo)) is not None and self._answers(index, code):
                wire_s = len(replies) * (size + overhead) * BITS_PER_BYTE / self._baud(index)
                data = self._read(index, address, size, after_s=self.reply_delay_s + wire_s)
                replies.append(self._reply(index, 0, data))
            elif replies or servo in self._ids:
                break
        if code == Instruction.SYNC_READ:
            return b"".join(self.codec.reply(*reply) for reply in replies)
        fits = len(servos) * (size + dynamixel.FAST_REPLY_OVERHEAD) < _FAST_REPLY_LIMIT
        if replies and fits and isinstance(self.codec, dynamixel.DynamixelCodec):
            return self.codec.fast_reply(replies, len(servos))
        return b""

    @property
    def _ids(self) -> range:
        return range(self.address, self.address + self.shutters.count)

    def _index(self, servo: int) -> int | None:
        index = servo - self.address
        awake = 0 <= index < self.shutters.count and self._awake_at[index] <= self._now
        return index if awake and index not in self.unplugged else None

    def _listeners(self, servo: int, address: int) -> list[int]:
        """Who obeys a write to that ID."""
        index = self._index(servo)
        shadows = self._shadows(servo, address)
        return shadows if index is None else [index, *shadows]

    def _shadows(self, servo: int, address: int) -> list[int]:
        """Who obeys a write to that ID without having it."""
        return []

    def _baud(self, index: int) -> int:
        rates = self.table.BAUD_RATES
        return int(rates[min(self.get(index, self.table.BAUD), len(rates) - 1)])

    def _read(self, index: int, address: int, size: int, after_s: float = 0.0) -> bytes:
        self._sense_supply(index)
        if address + size > min(self.table.MOVING.address, self.table.POSITION.address):
            shaft, moving = self._shafts_now[index], bool(self._moving_now[index])
            if moving and after_s:
                then = self._now + after_s
                shaft, moving = self.shutters.shafts(then)[index], bool(self.shutters.moving(then)[index])
            self.put(index, self.table.POSITION, self._position(index, shaft))
            self.put(index, self.table.VOLTAGE, round(10 * self.volts))
            self._sense_motion(index, moving or self._profiles.is_moving(index))
        return bytes(self.memory[index][address : address + size])

    def _supply_is_wrong(self, index: int) -> bool:
        low, high = self.get(index, self.table.MIN_VOLTAGE), self.get(index, self.table.MAX_VOLTAGE)
        return not low <= round(10 * self.volts) <= high

    def _position(self, index: int, shaft: float) -> int:
        """What the servo reports with its shaft there."""
        scale, zero = self._counting(index)
        return round(scale * shaft + zero)

    def _chase(self, index: int, goal: int) -> None:
        """Set off for a goal, as fast as the registers allow."""
        scale, zero = self._counting(index)
        shaft, target = self._shafts_now[index], (goal - zero) / scale
        pace = self._pace(index, abs(target - shaft))
        self._profiles.cancel(index)
        if pace.is_free or abs(target - shaft) < 1:
            self._targets[index] = target
        else:
            self._profiles.start(index, shaft, target, pace, self._now)

    def _halt(self, index: int) -> None:
        self._profiles.cancel(index)
        self._targets[index] = self.shutters.shafts(self._now)[index]
        self.put(index, self.table.GOAL, self._position(index, self._targets[index]))

    def _send_targets(self, cause: str) -> None:
        if not np.isnan(self._targets).all():
            self.shutters.command(self._targets, self._now, cause)
            self._targets = np.full(self.shutters.count, np.nan)

    @abstractmethod
    def _power_on(self, index: int) -> None:
        """Fill in the RAM registers that do not start at 0."""

    @abstractmethod
    def _counting(self, index: int) -> tuple[float, float]:
        """A servo reports its shaft's position times the first, plus the second."""

    @abstractmethod
    def _pace(self, index: int, distance: float) -> MotionLimits: ...

    @abstractmethod
    def _answers(self, index: int, code: int) -> bool: ...

    @abstractmethod
    def _sense_supply(self, index: int) -> None: ...

    @abstractmethod
    def _identity(self, index: int) -> bytes: ...

    @abstractmethod
    def _reply(self, index: int, error: int, data: bytes) -> Reply: ...

    @abstractmethod
    def _sense_motion(self, index: int, moving: bool) -> None: ...

    @abstractmethod
    def _write(self, index: int, address: int, data: bytes) -> int:
        """Gives a Dynamixel error number."""
