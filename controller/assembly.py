"""Builds a rig from a config. Besides the command line and the studies, only this knows the emulator."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Self, TypeVar

import numpy as np
from pydantic import BaseModel, model_validator

from controller.arrays import Complexes
from controller.calibration.applying import (
    UNCALIBRATED_ERROR,
    as_measured,
    belongs_to,
    with_curves,
    with_timings,
)
from controller.calibration.stored import Calibration, Curve, MoveTime, RigIdentity
from controller.clock import Clock, VirtualClock
from controller.config.layout import BoardSpec, Layout, lay_out
from controller.config.loading import Override, load
from controller.config.schema import EMULATED, Config
from controller.errors import InputError
from controller.files.channels import read_channels
from controller.hardware.board import Board, Duty
from controller.hardware.drivers import DRIVERS
from controller.hardware.gnuradio import GnuRadioReceiver
from controller.hardware.links import InProcessLink, Link, ZmqLink
from controller.hardware.receivers import InProcessReceiver, Receiver
from controller.hardware.security import as_client
from controller.hardware.serial_link import SerialLink
from controller.limits import MAX_SLOTS, MAX_USERS
from controller.scheduling.actuators import Actuators
from simulator.emulator import BoardBuild, Emulator
from simulator.faults import schedule_faults
from simulator.room import Room
from simulator.settings import Cable, EmulatorSettings, RoomSettings
from simulator.shutters import Mounting

_READING_S = 0.01
_UNTIMED_SLOWNESS = 1.5
"""A loaded servo on a sagging supply can take this many times its rated time."""
_POWER_ONLY = ("meter", "nrp", "gnuradio")

Settings = TypeVar("Settings", bound=BaseModel)


class Setup(Config):
    """A whole config file: the controller's sections, and those that describe the world."""

    cable: Cable = Cable()
    room: RoomSettings = RoomSettings()
    emulator: EmulatorSettings = EmulatorSettings()

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        users = self.room.users if isinstance(self.room.users, int) else len(self.room.users)
        if self.cable.slots > MAX_SLOTS:
            raise ValueError(f"cable.slots is {self.cable.slots}; the limit is {MAX_SLOTS}")
        if users > MAX_USERS:
            raise ValueError(f"room.users is {users}; the limit is {MAX_USERS}")
        return self


@dataclass(frozen=True)
class Site:
    """A checked config, with the files that it names. Nothing has been opened or moved yet."""

    setup: Setup
    layout: Layout
    room: Room | None
    """The modelled room, unless a file gives the channels."""
    channels: Complexes
    actuators: Actuators
    """With the calibration, if there is one to use."""
    path: Path | None
    """Of the config. None for the built-in one."""
    has_curves: bool = False
    is_timed: bool = False
    warnings: tuple[str, ...] = ()
    calibration_error: str | None = None

    @classmethod
    def load(
        cls,
        path: Path | None,
        overrides: Sequence[Override] = (),
        channels: Path | None = None,
        *,
        measuring: bool = False,
        calibration: bool = True,
        rehearsal: bool = False,
        standing_in: bool = False,
        driver: str | None = None,
    ) -> "Site":
        """When `measuring`, the config's channels file need not exist yet.

        A `rehearsal` puts emulated boards and receivers, on the virtual clock, in place of the config's.
        With `standing_in`, the emulator will serve the config's ports to another process.
        A `driver` replaces every board's.
        """
        setup = load(Setup, path, overrides)
        if driver:
            setup = setup.model_copy(
                update={"boards": [each.model_copy(update={"driver": driver}) for each in setup.boards]}
            )
        if rehearsal or standing_in:
            setup = _with_real_parts_emulated(setup)
        if rehearsal:
            boards = [board.model_copy(update={"port": EMULATED}) for board in setup.boards]
            radio = setup.radio.model_copy(update={"serve": False})
            setup = setup.model_copy(
                update={"boards": boards, "receivers": [], "radio": radio, "clock": "virtual"}
            )
        if (
            not channels
            and setup.channels
            and (not measuring or (setup.emulated and setup.channels.exists()))
        ):
            channels = setup.channels
        setup = setup.model_copy(update={"channels": channels})
        if channels:
            gains, room = read_channels(channels), None
            if "slots" in setup.cable.model_fields_set and setup.cable.slots != gains.shape[1]:
                raise InputError(
                    f"{channels} has {gains.shape[1]} slots, but cable.slots is {setup.cable.slots}; "
                    "correct one of them"
                )
            setup = setup.model_copy(
                update={"cable": setup.cable.model_copy(update={"slots": gains.shape[1]})}
            )
        else:
            room = Room.draw(setup.cable, setup.room, np.random.default_rng(setup.seed))
            gains = room.channels()
        try:
            layout = lay_out(setup, setup.cable.slots)
            _check_emulator(setup, layout)
        except InputError as error:
            raise InputError(f"{path}: {error}" if path else str(error)) from None
        exact = setup.emulated and setup.emulator.ideal
        linear = replace(Actuators.build(layout, setup), error=0 if exact else UNCALIBRATED_ERROR)
        site = cls(setup, layout, room, gains, linear, path)
        if not calibration:
            return site
        if setup.calibration.file:
            site = site.under(Calibration.read(setup.calibration.file))
        if not (exact or site.has_curves):
            cure = "run `lcxctl calibrate sweep`, and set calibration.file"
            missing = "no calibration of the curves" if site.is_timed else "no calibration"
            site = replace(
                site, warnings=(*site.warnings, f"{missing}, so shutters are taken as linear; {cure}")
            )
        return site

    def with_shut_ends_of(self, curves: Sequence[Curve]) -> "Site":
        """Uncalibrated, except that a shutter found to be reversed is parked at its true shut end."""
        return replace(self, actuators=Actuators.build(as_measured(self.layout, curves), self.setup))

    @property
    def stroke_times_in_doubt(self) -> bool:
        """An emulator with no mechanics of its own keeps to the config's."""
        return not self.is_timed and (not self.setup.emulated or self.setup.emulator.has_own_mechanics)

    def for_measuring(self, timings: Sequence[MoveTime] = ()) -> "Site":
        """A reading that comes too early is wrong and looks right, so servos not yet timed get ample time."""
        if timings:
            return replace(self, actuators=with_timings(self.actuators, timings, "")[0], is_timed=True)
        if not self.stroke_times_in_doubt:
            return self
        # Short moves take longest for a servo that never reaches top speed.
        half_s = _UNTIMED_SLOWNESS * self.layout.stroke_s / 2
        return replace(self, actuators=replace(self.actuators, cruise_s=half_s, ramp_s=half_s))

    def under(self, calibration: Calibration) -> "Site":
        """With whichever of curves and timings it has."""
        name, site = str(self.setup.calibration.file), self
        usable, warnings = belongs_to(calibration, self.identity, name)
        if usable and calibration.actuators:
            model, more = with_curves(self.layout, self.setup, calibration)
            site, warnings = replace(site, actuators=model, has_curves=True), warnings + more
        same_servos = not calibration.rig or calibration.rig.has_servos_of(self.identity)
        if usable and same_servos and calibration.timings:
            model, more = with_timings(site.actuators, calibration.timings, name)
            site, warnings = replace(site, actuators=model, is_timed=True), warnings + more
        return replace(site, warnings=tuple(warnings))

    @classmethod
    def load_as_calibrated_as_can_be(cls, path: Path | None, overrides: Sequence[Override]) -> "Site":
        """For commands that a missing or damaged calibration must not stand in the way of."""
        try:
            return cls.load(path, overrides, measuring=True)
        except InputError as error:
            site = cls.load(path, overrides, measuring=True, calibration=False)  # A bad config fails again.
            return replace(site, calibration_error=str(error))

    @property
    def identity(self) -> RigIdentity:
        setup, layout = self.setup, self.layout
        emulator = f"{'ideal ' * setup.emulator.ideal}emulator, seed {setup.seed}"
        return RigIdentity(
            name=setup.name or (emulator if setup.emulated else "unnamed"),
            frequency_hz=setup.cable.frequency_hz,
            sizes=layout.sizes.tolist(),
            shut=layout.shut.tolist(),
            open=layout.open.tolist(),
        )

    def emulate(self, clock: Clock, links: Sequence[str] | None = None) -> Emulator:
        """Build the emulated rig. `links` names each board's wire, when it is served to another process."""
        layout, builds = self.layout, []
        for board, link in zip(layout.boards, links or [board.link for board in layout.boards], strict=True):
            ends = (layout.shut[board.span].astype(float), layout.open[board.span].astype(float))
            settle_s = self.setup.actuators.settle_ms / 1e3
            mounting = Mounting(board.span.start, *ends, layout.stroke_s[board.span], settle_s)
            builds.append(BoardBuild(board.driver, link, board.baud, board.address, mounting, board.crc))
        rng = np.random.default_rng([self.setup.seed, 1])
        snr_db = self.setup.radio.snr_db
        emulator = Emulator(
            builds, layout.actuator_of, self.channels, snr_db, self.setup.emulator, rng, clock.loop
        )
        schedule_faults(emulator, rng, None if links else clock.stall)
        return emulator


def _with_real_parts_emulated(setup: Setup) -> Setup:
    """An emulator that stands in for real parts has only what they have, unless [emulator] says otherwise."""

    def unless_set(section: Settings, **values: object) -> Settings:
        return section.model_copy(
            update={key: value for key, value in values.items() if key not in section.model_fields_set}
        )

    emulator = setup.emulator
    ports = [board.port for board in setup.boards if board.driver == "native" and board.port != EMULATED]
    if ports:
        emulator = unless_set(emulator, feedback=False)
    if any("://" not in port for port in ports):
        emulator = emulator.model_copy(update={"link": unless_set(emulator.link, bootloader=True)})
    if any(receiver.kind in _POWER_ONLY for receiver in setup.receivers):
        emulator = emulator.model_copy(update={"receiver": unless_set(emulator.receiver, power_only=True)})
    return setup.model_copy(update={"emulator": emulator})


def _check_emulator(setup: Setup, layout: Layout) -> None:
    emulator, actuators = setup.emulator, len(layout.sizes)
    named = [*emulator.reversed, *emulator.non_monotone, *(fault.actuator or 1 for fault in emulator.faults)]
    if max(named, default=1) > actuators:
        raise InputError(f"[emulator] names actuator {max(named)}, but the rig has {actuators}; correct it")
    for fault in emulator.faults:
        row = (fault.actuator or 1) - 1
        driver = next(board.driver for board in layout.boards if row < board.span.stop)
        if (fault.kind in ("overload", "brownout", "unplug")) and driver not in ("dynamixel", "feetech"):
            raise InputError(
                f"emulator.faults: only a bus servo can have a fault of kind {fault.kind}; remove it"
            )
    if (board := max((fault.board for fault in emulator.faults), default=1)) > len(layout.boards):
        raise InputError(
            f"emulator.faults names board {board}, but the rig has {len(layout.boards)}; correct it"
        )


class Bench:
    """A site's parts, wired together on one clock and not yet connected."""

    def __init__(self, site: Site, prefer_virtual: bool = False) -> None:
        self.site, self.setup = site, site.setup
        could_be_virtual = prefer_virtual and self.setup.emulated and not self.setup.receivers
        virtual = self.setup.clock == "virtual" if self.setup.clock else could_be_virtual
        self.clock = VirtualClock() if virtual else Clock()
        self.rng = np.random.default_rng([self.setup.seed, 2])
        in_process = any(board.port == EMULATED for board in site.layout.boards)
        self.emulator = site.emulate(self.clock) if in_process else None

    @property
    def truth(self) -> Emulator | None:
        """The emulator, if it stands for the whole rig and so can say what was delivered."""
        return self.emulator if self.setup.emulated else None

    @cached_property
    def boards(self) -> list[Board]:
        layout = self.site.actuators.layout  # The calibration knows which end is shut.
        safety = self.setup.safety
        safe = layout.safe(safety.state)
        links: dict[str, Link] = {}
        boards: list[Board] = []
        for spec in layout.boards:
            link = links[spec.link] = links.get(spec.link) or self.link(spec)
            own_safe = None if safe is None else safe[spec.span]
            duty = Duty(layout.low[spec.span], layout.high[spec.span], own_safe, safety.watchdog_ms / 1e3)
            boards.append(DRIVERS[spec.driver](spec, link, duty))
        return boards

    def place_user(self, user: int, channel: Complexes, in_use: Collection[int]) -> None:
        """Give an emulated room this user's channel. It forgets visitors who are no longer `in_use`."""
        if self.emulator:
            residents = len(self.site.channels)
            self.emulator.channels[user] = channel
            for other in list(self.emulator.channels):
                if other > residents and other not in in_use:
                    del self.emulator.channels[other]

    def receivers(self, users: Sequence[int] | None = None) -> dict[int, Receiver]:
        """Receiver n stands at user n. With none in the config, an emulated rig has one at each user."""
        count = len(self.setup.receivers) or (len(self.truth.channels) if self.truth else 0)
        if not count:
            raise InputError(
                "the config has no receiver to measure with; add [[receivers]], as in docs/measuring.md"
            )
        if users and max(users) > count:
            raise InputError(f"there is no receiver {max(users)}; pick one from 1 to {count}")
        return {user: self._receiver(user) for user in users or range(1, count + 1)}

    def _receiver(self, user: int) -> Receiver:
        if self.truth and not self.setup.receivers:
            measure = partial(self.truth.measure, user)
            if self.setup.emulator.receiver.power_only:
                return InProcessReceiver(lambda: abs(measure()) ** 2, False, _READING_S)
            return InProcessReceiver(measure, True, _READING_S)
        settings = self.setup.receivers[user - 1]
        if settings.kind == "gnuradio":
            return GnuRadioReceiver(settings)
        from controller.hardware.scpi import ScpiReceiver  # PyVISA is slow to import.

        return ScpiReceiver(settings, self.setup.cable.frequency_hz, self.setup.radio.power_w, self.clock)

    def link(self, spec: BoardSpec) -> Link:
        if spec.port == EMULATED:
            assert self.emulator
            wire = self.emulator.wires[spec.link]
            on_open = wire.opened if self.setup.emulator.link.bootloader else None
            return InProcessLink(spec.port, spec.baud, self.clock, wire.send, on_open)
        if spec.port.startswith(("tcp://", "ipc://")):
            key = self.setup.boards[spec.entry - 1].public_key
            return ZmqLink(spec.port, spec.baud, self.clock, as_client(spec.port, key, self.setup.zeromq))
        return SerialLink(spec.port, spec.baud, self.clock)
