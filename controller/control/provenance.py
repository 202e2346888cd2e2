"""Where a run's channels, curves and figures come from, for its warnings, its log and its summary."""

from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

import numpy as np

from controller.arrays import Floats
from controller.channels import Channels, UserChannel
from controller.config.schema import Config
from controller.control.assembly import LoadedConfig, RigConfig, RigParts
from controller.control.assembly.physics import is_for_band, spacing_warning
from controller.control.run import Run
from controller.errors import listed
from controller.planning.solvers.metrics import over_cases, rates, sum_rate
from controller.serving.run_log import LogHeader
from controller.serving.summary import LinkSummary, Summary

SOUNDED = "sounded through the shutters"


def sounds_first(config: Config, has_own_receivers: bool = False) -> bool:
    if config.sounding.at_start is not None:
        return config.sounding.at_start
    return (has_own_receivers or bool(config.receivers)) and not config.channels


def warnings(loaded: LoadedConfig) -> list[str]:
    config = loaded.config
    more = [room_model_warning(config), *config_warnings(config)]
    if not sounds_first(config):
        more.append(band_warning(config, loaded.known))
    return [*calibration_warnings(loaded), *filter(None, more)]


def config_warnings(config: RigConfig) -> list[str]:
    """Of what is allowed in a config, but is probably a mistake."""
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
    if channels.frequencies_hz is not None and not is_for_band(channels, config):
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


def timing_source(loaded: LoadedConfig) -> str:
    if loaded.is_timed:
        return f"measured, from {loaded.config.calibration.file}"
    return "assumed, from the config; `lcxctl calibrate timing` measures them"


def channels_source(config: Config) -> str:
    if sounds_first(config):
        return SOUNDED
    source = str(config.channels or "the room model")
    return f"{source}, told exactly: it is also the emulated room" if config.emulated else source


def header(parts: RigParts, channels_source: str) -> LogHeader:
    config, loaded = parts.config, parts.loaded
    room_applies = config.emulated or channels_source == "the room model"
    return LogHeader(
        name=loaded.identity.name,
        started=None if config.clock == "virtual" else datetime.now(UTC).isoformat(timespec="seconds"),
        mode=config.schedule.mode,
        dwell_ms=config.schedule.dwell_ms,
        min_rate=config.schedule.min_rate,
        snr_db=config.radio.snr_db,
        sizes=loaded.layout.sizes.tolist(),
        room=loaded.room.to_record() if loaded.room and room_applies else None,
        **_sources(parts, channels_source),
    )


def summary(
    parts: RigParts,
    run: Run,
    channels_source: str,
    min_rate_for_all: float | None,
    links: list[LinkSummary],
    detection_ms: float,
    unsafe: list[str],
) -> Summary:
    """The figures for all open are of the users who are present at the end."""
    config, latest = parts.config, run.plans.latest
    all_open = min_rates = np.zeros(0)
    if latest:
        all_open = rates(_all_open_snrs(parts, run.plans.channels), latest.problem.turns)
        min_rates = latest.problem.min_rates
    return Summary(
        **vars(run.tally.totals()),
        **_sources(parts, channels_source),
        timing_source=timing_source(parts.loaded),
        all_open_sum_rate=float(all_open.sum()),
        all_open_goodput=sum_rate(all_open, min_rates),
        min_rate=config.schedule.min_rate,
        min_rate_for_all=min_rate_for_all,
        links=links,
        detection_ms=detection_ms,
        unsafe=unsafe,
    )


def _all_open_snrs(parts: RigParts, channels: Mapping[int, UserChannel]) -> Floats:
    """On a loaded emulated cable, this is what the true cable would give for the power that it radiates."""
    snr, powers = 10 ** (parts.config.radio.snr_db / 10), []
    for user, channel in channels.items():
        if parts.truth:
            gain = parts.truth.all_open_gain(user)
        else:
            gain = np.abs(channel.gains.sum(1) + channel.background) ** 2 / parts.config.cable.slots
        powers.append(over_cases(snr * gain))
    return np.array(powers)


def _sources(parts: RigParts, channels: str) -> dict[str, Any]:
    config, loaded = parts.config, parts.loaded
    if loaded.has_curves:
        curves = f"calibrated, from {config.calibration.file}"
    elif loaded.actuators.error:
        curves = "linear, uncalibrated"
    else:
        curves = "linear, as the ideal shutters are"
    goodput = "emulator" if parts.truth else "estimate"
    return {"goodput_source": goodput, "channels_source": channels, "curves_source": curves}
