"""Where a run's channels, curves and stroke times come from, in the words of its summary."""

from controller.config.schema import Config
from controller.control.assembly import LoadedConfig

SOUNDED = "sounded through the shutters"


def sounds_first(config: Config, has_own_receivers: bool = False) -> bool:
    if config.sounding.at_start is not None:
        return config.sounding.at_start
    return (has_own_receivers or bool(config.receivers)) and not config.channels


def channels_source(config: Config) -> str:
    if sounds_first(config):
        return SOUNDED
    source = str(config.channels or "the room model")
    return f"{source}, told exactly: it is also the emulated room" if config.emulated else source


def timing_source(loaded: LoadedConfig) -> str:
    if loaded.is_timed:
        return f"measured, from {loaded.config.calibration.file}"
    return "assumed, from the config; `lcxctl calibrate timing` measures them"
