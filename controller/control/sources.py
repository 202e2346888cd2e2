"""Where a run's channels, curves and stroke times come from, in the words of its summary."""

from collections.abc import Collection

from controller.config.schema import Config
from controller.control.assembly import LoadedConfig
from controller.control.assembly.placement import ReceiverPlacement
from controller.measuring.sounding.procedure import Purpose

SOUNDED = "sounded through the shutters"


def sounds_first(config: Config, has_own_receivers: bool = False) -> bool:
    if config.sounding.at_start is not None:
        return config.sounding.at_start
    return (has_own_receivers or bool(config.receivers)) and not config.channels


def purpose_of_sounding(
    config: Config, placement: ReceiverPlacement, named: Collection[int] | None
) -> Purpose:
    """Users who are sounded apart may later share a vector, unless each is to have their own.

    `named` are those whom the caller has picked out. Naming the user of a lone receiver implies others.
    """
    are_apart = placement.is_carried
    if named is not None:
        are_apart |= placement.has_one_antenna or set(named) != set(placement.users)
    return Purpose.SHARING if are_apart and config.schedule.mode != "dynamic" else Purpose.PLANNING


def channels_source(config: Config) -> str:
    if sounds_first(config):
        return SOUNDED
    source = str(config.channels or "the room model")
    return f"{source}, told exactly: it is also the emulated room" if config.emulated else source


def timing_source(loaded: LoadedConfig) -> str:
    if loaded.is_timed and loaded.untimed:
        actuators = len(loaded.layout.sizes)
        timed = f"{actuators - loaded.untimed} of {actuators} actuators"
        return f"measured for only {timed}, from {loaded.config.calibration.file}; the rest are assumed"
    if loaded.is_timed:
        return f"measured, from {loaded.config.calibration.file}"
    return "assumed, from the config; `lcxctl calibrate timing` measures them"
