"""Sets off the faults that a config lists."""

from collections.abc import Callable
from functools import partial

import numpy as np

from simulator.emulator import Emulator
from simulator.native import NativeDevice
from simulator.servos import ServoBusDevice
from simulator.settings import InjectedFault


def schedule_faults(
    emulator: Emulator, rng: np.random.Generator, stall: Callable[[float], None] | None
) -> None:
    """`stall` freezes the host for some seconds. It is None where the host is another process."""
    loop = emulator.loop

    def begin(fault: InjectedFault, at: float) -> None:
        if fault.kind == "stall":
            if stall and fault.for_s:
                stall(fault.for_s)
        else:
            _apply(emulator, fault, True, rng)
            if fault.for_s and fault.kind in ("jam", "slow", "vanish", "unplug", "power_loss", "passer_by"):
                loop.call_at(at + fault.for_s, partial(_apply, emulator, fault, False, rng))
        if fault.every_s:
            loop.call_at(at + fault.every_s, begin, fault, at + fault.every_s)

    for fault in emulator.settings.faults:
        at, device = emulator.started_at + fault.at_s, emulator.devices[fault.board - 1]
        if fault.kind != "clock_wrap":
            loop.call_at(at, begin, fault, at)
        elif isinstance(device, NativeDevice):
            device.set_clock(0, at)


def _apply(emulator: Emulator, fault: InjectedFault, active: bool, rng: np.random.Generator) -> None:
    emulator.advance()
    now, board = emulator.loop.time(), emulator.devices[fault.board - 1]
    device, index = emulator.locate(fault.actuator or 1)
    match fault.kind:
        case "jam":
            device.shutters.jam(index, active, now)
        case "slow":
            device.shutters.slow(index, fault.factor if active else 1, now)
        case "overload" if isinstance(device, ServoBusDevice):
            device.overload(index, now)
        case "brownout" if isinstance(device, ServoBusDevice):
            device.brown_out(index, now)
        case "unplug" | "power_loss" if fault.actuator:
            for actuator in range(fault.actuator, fault.actuator + fault.count):
                device, index = emulator.locate(actuator)
                device.set_servo_power(slice(index, index + 1), not active, now)
        case "power_loss":
            board.set_power(not active, now)
        case "passer_by":
            emulator.shadowed = (
                emulator.shadowed | {fault.user} if active else emulator.shadowed - {fault.user}
            )
        case "restart":
            board.restart(now)
        case "vanish":
            board.connected = not active
        case "walk" if fault.user in emulator.channels:
            # A step of a few wavelengths keeps each slot's strength and scrambles its phase.
            channel = emulator.channels[fault.user]
            emulator.channels[fault.user] = channel * np.exp(2j * np.pi * rng.random(channel.shape[-1]))
