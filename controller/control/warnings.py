"""What is allowed in a config, a calibration or a set of channels, but is probably a mistake."""

from collections.abc import Callable

from controller.channels import Channels
from controller.control.assembly import LoadedConfig, RigConfig
from controller.control.assembly.physics import spacing_warning
from controller.control.sources import sounds_first, timing_source
from controller.errors import listed
from controller.serving.events import Event, PlanAdopted


def run_warnings(loaded: LoadedConfig) -> list[str]:
    config = loaded.config
    more = [room_model_warning(config), *config_warnings(config)]
    if not sounds_first(config):
        more.append(band_warning(config, loaded.known))
    return [*calibration_warnings(loaded), *filter(None, more)]


def config_warnings(config: RigConfig) -> list[str]:
    found = []
    if spacing := spacing_warning(config):
        found.append(spacing)
    resources = [receiver.resource for receiver in config.receivers]
    for resource in dict.fromkeys(resources):
        numbers = [number for number, each in enumerate(resources, 1) if each == resource]
        if len(numbers) > 1:
            found.append(f"{listed('receiver', numbers)} have the same resource; give each user their own")
    return found


def band_warning(config: RigConfig, channels: Channels) -> str | None:
    if channels.frequencies_hz is not None and not config.band.is_spanned_by(channels.frequencies_hz):
        low, high = channels.frequencies_hz[[0, -1]] / 1e6
        return (
            f"the channels are for {low:.0f} to {high:.0f} MHz, which is not the config's band; "
            "sound again, or correct cable.frequency_hz and radio.bandwidth_hz"
        )
    if config.radio.cases == 1 or channels.gains.ndim == 3:
        return None
    return (
        f"the channels are for one frequency, so across {config.radio.bandwidth_hz / 1e6:g} MHz "
        "the rates are overstated; sound them again with radio.bandwidth_hz set"
    )


def calibration_warnings(loaded: LoadedConfig) -> list[str]:
    if loaded.stroke_times_in_doubt:
        return [*loaded.warnings, f"stroke times are only {timing_source(loaded)}"]
    return list(loaded.warnings)


def room_model_warning(config: RigConfig) -> str | None:
    if config.emulated or config.channels or sounds_first(config):
        return None
    return "the channels come from the room model; on hardware, measure them with `lcxctl sound`"


class LifeWarning:
    """A listener that tells how long the servos will last, once: at the first plan that moves any."""

    def __init__(self, config: RigConfig, tell: Callable[[str], None]) -> None:
        self._life_cycles, self._tell = config.actuators.life_cycles, tell
        self._has_told = False

    def __call__(self, event: Event) -> None:
        if self._has_told or not isinstance(event, PlanAdopted) or not event.cycles_per_hour:
            return
        self._has_told = True
        self._tell(
            f"the busiest servo makes {event.cycles_per_hour:,.0f} cycles an hour, so it would last "
            f"{self._life_cycles / event.cycles_per_hour:,.1f} hours at the {self._life_cycles:,.0f} cycles "
            "of actuators.life_cycles; a longer schedule.dwell_ms, actuators.max_cycles_per_hour or "
            "schedule.mode = static would lengthen that"
        )
