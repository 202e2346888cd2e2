"""The driver for a bus of Dynamixel or Feetech servos."""

import asyncio
from collections import Counter
from collections.abc import Iterable, Mapping

import numpy as np

from controller.arrays import Ints
from controller.config.layout import BoardSpec
from controller.errors import listed
from controller.faults import FaultKind
from controller.hardware.board import Abilities, BoardStatus, Duty, Survey
from controller.hardware.families import FAMILIES
from controller.hardware.groupreads import GroupReader, Values
from controller.hardware.links import Link
from controller.hardware.untimed import TRIES, UntimedBoard
from firmware_protocol import dynamixel
from firmware_protocol.servobus import Instruction, Register, Splitter

_COPIES = 2
"""A group write gets no reply, so it is sent twice. A goal is absolute: the second copy does no harm."""
_HEALTH_EVERY_S = 0.5
_MOST_REPAIRS = 2
_REPAIRS_LAPSE_S = 3600.0
_REBOOT_S = 0.6
_SAG = 0.85
_LARGEST_JUMP = 2048
_NEAR = 8
_SILENT = "not answering"


class ServoBus(UntimedBoard):
    """Actuator n, from 0, is the servo whose ID is the board's address plus n."""

    abilities = Abilities(timed_moves=False, feedback=True, watchdog=False)

    def __init__(self, spec: BoardSpec, link: Link, duty: Duty) -> None:
        super().__init__(spec, link, duty)
        self._family = FAMILIES[spec.driver]
        self._codec, self._all = self._family.codec, list(range(spec.count))
        self._reader = GroupReader(self._codec, link, self._ask)
        self._settings: dict[int, Values] = {}
        self._dead: dict[int, str] = {}
        self._energised: set[int] = set()
        self._repairs: Counter[int] = Counter()
        self._repaired_at = self._checked_at = -np.inf
        self._positions = np.full(spec.count, np.nan)
        self._has_connected = self._sagging = False
        self._best_volts = 0.0
        self._turn = 0

    async def survey(self, patience_s: float) -> Survey:
        await self._find_any(patience_s)
        found = await self._read(self._family.settings, self._all, tries=3, most_silent=self.spec.count)
        if not found:
            raise self.silence()
        notes = []
        for index, values in found.items():
            self._check_settings(index, values)
        self._settings |= found
        self._reader.reply_delay_s = max(values.get("delay", 0) for values in found.values()) * 2e-6
        if (waiting_ms := self._reader.reply_delay_s * len(found) * 1e3) > 5:
            notes.append(
                f"return delays add {waiting_ms:.0f} ms to each read; return_delay_us = 0 would rewrite them"
            )
        status_s = self._reader.seconds(self._family.motion, len(self._all))
        status_s += self._reader.exchanges(len(self._all)) * self._latency_s + self.link.wire_s(
            len(self._all) + 40
        )
        goals = self._sync_write(self._family.motion["goal"], dict.fromkeys(self._all, 0))
        self._set_timing(sum(map(len, goals)), status_s, output_delay_s=0.002)
        models = ", ".join(map(str, sorted({values["model"] for values in found.values()})))
        return Survey(
            f"{len(found)} servos of model {models}", [n for n in self._all if n not in found], notes
        )

    async def connect(self, patience_s: float, insist: bool = False) -> None:
        self._drop_pending()
        missing = (await self.survey(patience_s)).missing
        if missing and not (self._has_connected or insist):
            ids = listed("ID", (self.spec.address + index for index in missing))
            raise self.error(
                FaultKind.MISMATCH, f"no answer from {self.name(missing)} ({ids}); check their cables and IDs"
            )
        self._dead = dict.fromkeys(missing, _SILENT)
        await self._clear_errors()
        await self._apply_return_delay()
        if self.spec.driver == "dynamixel":  # Another program's bus watchdog would block goals once it fired.
            await self._send(self._sync_write(dynamixel.BUS_WATCHDOG, dict.fromkeys(self._alive, 0)))

        # Hold each servo where it is. One beyond its own limits would jump, so it waits for its first move.
        self._energised.clear()
        self.goals = np.full(self.spec.count, -1)
        here = self.goals.copy()
        for index, values in (await self._read(self._family.motion, self._alive)).items():
            if self._settings[index]["low"] <= values["position"] <= self._settings[index]["high"]:
                here[index] = values["position"]
        async with self.link.lock:
            self._write_goals(here)
        self._positions[:], self._has_connected = np.nan, True

    @property
    def _alive(self) -> list[int]:
        return [index for index in self._all if index not in self._dead]

    def _goal_packets(self, positions: Ints) -> list[bytes]:
        goals = {index: goal for index, goal in enumerate(positions.tolist()) if goal >= 0}
        idle = dict.fromkeys(sorted(set(goals) - self._energised), 1)
        self._energised |= set(idle)
        writes = self._sync_write(self._family.motion["goal"], goals)
        # The goal goes before the torque, so that no old one is chased, and after, in case that resets it.
        return writes + self._sync_write(self._family.health["torque"], idle) + writes * bool(idle)

    async def release(self, goals: Ints | None) -> None:
        if goals is not None:
            self._energised.clear()  # One that has lost its torque unnoticed must get there too.
        await super().release(goals)

    async def _poll(self) -> BoardStatus:
        goals, family = self.goals, self._family
        motion = await self._read(family.motion, self._alive)
        if not motion:
            raise self.silence()
        fell_silent = {index: _SILENT for index in self._alive if index not in motion}
        self._dead |= fell_silent
        positions, moving = np.full(self.spec.count, np.nan), np.zeros(self.spec.count, bool)
        for index, values in motion.items():
            positions[index], moving[index] = values["position"], values["moving"]
        # Across the seam between 4095 and 0, a reading leaps by most of a turn.
        leapt, self._positions = np.abs(positions - self._positions) > _LARGEST_JUMP, positions.copy()
        positions[leapt] = np.nan

        settled = goals is self.goals  # No move was written during the read.
        adrift = [n for n, values in motion.items() if settled and 0 <= goals[n] != values["goal"]]
        stopped_short = settled and bool(((np.abs(positions - goals) > _NEAR) & ~moving & (goals >= 0)).any())
        alerted = any(values["flags"] & family.alert for values in motion.values())
        notices = []
        suspect = adrift or stopped_short or alerted
        routine = self._clock.now() > self._checked_at + _HEALTH_EVERY_S
        if (suspect or routine) and not fell_silent:  # That news must not wait for more reads.
            notices = await self._check_health(motion)
        if adrift:
            raise self.error(
                FaultKind.DROPPED, f"{self.name(adrift)} did not take the last goal; check the bus wiring"
            )
        return BoardStatus(positions, moving, dict(self._dead), notices)

    async def _check_health(self, motion: dict[int, Values]) -> list[str]:
        family, self._checked_at = self._family, self._clock.now()
        energised = set(self._energised)
        health = motion if family.health is family.motion else await self._read(family.health, self._alive)
        if failing := {index: values["error"] for index, values in health.items() if values["error"]}:
            causes = self._causes(next(iter(failing.values())))
            raise self.error(
                FaultKind.SERVO, f"{self.name(failing)} latched a hardware error ({causes}); clearing it"
            )
        if limp := [
            index for index, values in health.items() if values["torque"] != 1 and index in energised
        ]:
            cure = "if that recurs, check the supply or set actuators.max_starts"
            raise self.error(
                FaultKind.RESTART, f"{self.name(limp)} lost torque, as after a brown-out; {cure}"
            )

        # One servo in turn gives the supply voltage, or shows that it has come back.
        self._turn = (self._turn + 1) % self.spec.count
        silent = [index for index, why in self._dead.items() if why == _SILENT]
        asked = silent[self._turn % len(silent)] if silent and self._turn % 2 else self._turn
        reading = (await self._read(family.supply, [asked], tries=1)).get(asked)
        if reading and asked in silent:
            raise self.error(
                FaultKind.RESTART, f"{self.name([asked])} is answering again, and will be set up"
            )
        if not reading:
            return []
        volts = reading["voltage"] / 10
        best = self._best_volts = max(self._best_volts, volts)
        was_sagging, self._sagging = self._sagging, volts < _SAG * best
        sag = f"{self.spec}: the supply has sagged from {best:.1f} to {volts:.1f} V; set actuators.max_starts"
        return [sag] * (self._sagging and not was_sagging)

    async def _clear_errors(self) -> None:
        """A Dynamixel needs a reboot, and a Feetech its torque switched. Either gets only a few tries."""
        if self._clock.now() > self._repaired_at + _REPAIRS_LAPSE_S:
            self._repairs.clear()
        while True:
            health = await self._read(self._family.health, self._alive)
            failing = {index: values["error"] for index, values in health.items() if values["error"]}
            for index in [index for index in failing if self._repairs[index] >= _MOST_REPAIRS]:
                self._dead[index] = (
                    f"out of service after repeated hardware errors ({self._causes(failing.pop(index))})"
                )
            if not failing:
                return
            self._repairs.update(list(failing))
            self._repaired_at = self._clock.now()
            if self.spec.driver == "dynamixel":
                for index in failing:
                    await self._send([self._codec.packet(self.spec.address + index, Instruction.REBOOT)])
                    await asyncio.sleep(self._latency_s + 0.003)  # It answers first.
            else:
                await self._send(self._sync_write(self._family.health["torque"], dict.fromkeys(failing, 0)))
            await asyncio.sleep(_REBOOT_S)

    async def _apply_return_delay(self) -> None:
        """The only EEPROM write, made only if the config asks and the value differs."""
        if self.spec.return_delay_us is None:
            return
        wanted = self.spec.return_delay_us // 2
        if differing := [index for index in self._alive if self._settings[index]["delay"] != wanted]:
            await self._send(self._sync_write(dynamixel.TORQUE, dict.fromkeys(differing, 0)))
            await self._send(
                self._sync_write(dynamixel.RETURN_DELAY, dict.fromkeys(differing, wanted), copies=1)
            )
            await asyncio.sleep(0.1)
            await self.survey(0)

    async def _find_any(self, patience_s: float) -> None:
        def answered(data: bytes) -> bool:
            return any(map(self._codec.as_reply, Splitter(self._codec).feed(data)))

        # Do not give up on the bus because its first servo is the dead one.
        for index in dict.fromkeys([*self._alive[:1], 0, self.spec.count // 2, self.spec.count - 1]):
            probe = self._codec.sync_read(0, 1, [self.spec.address + index])
            if await self._find(probe, answered, patience_s):
                return
            patience_s = 0
        raise self.silence()

    def _check_settings(self, index: int, values: Values) -> None:
        name, cure = (
            self.name([index]),
            "with the maker's tool, since lcxctl does not write that to its EEPROM",
        )
        if values.get("big_endian"):
            raise self.error(FaultKind.MISMATCH, f"{name} is an SCS servo; only the STS family is supported")
        if values["mode"] != self._family.position_mode:
            raise self.error(
                FaultKind.MISMATCH, f"{name} is in operating mode {values['mode']}; set position mode {cure}"
            )
        if not values["low"] <= self.duty.low[index] < self.duty.high[index] <= values["high"]:
            limits = f"{name} is limited to positions {values['low']} to {values['high']}"
            raise self.error(
                FaultKind.MISMATCH, f"{limits}; narrow the config's travel, or widen the limits {cure}"
            )

    def _causes(self, bits: int) -> str:
        return (
            ", ".join(name for bit, name in self._family.errors.items() if bits >> bit & 1) or f"code {bits}"
        )

    async def _read(
        self,
        registers: Mapping[str, Register],
        indexes: Iterable[int],
        tries: int = TRIES,
        most_silent: int = 1,
    ) -> dict[int, Values]:
        """One silent servo may have failed. Two mean the bus, and waiting for fifty would take too long."""
        servos = [self.spec.address + index for index in indexes]
        found = await self._reader.read(registers, servos, tries, most_silent)
        if found is None:
            raise self.silence()
        return {servo - self.spec.address: values for servo, values in sorted(found.items())}

    def _sync_write(
        self, register: Register, values: Mapping[int, int], copies: int = _COPIES
    ) -> list[bytes]:
        data = {self.spec.address + index: register.pack(value) for index, value in values.items()}
        return self._codec.sync_writes(register.address, data) * copies

    async def _send(self, packets: list[bytes]) -> None:
        async with self.link.lock:
            for packet in packets:
                self.link.write(packet)
