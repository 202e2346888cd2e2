"""Where a run's channels, curves and figures come from, for its warnings, its log and its summary."""

from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

import numpy as np

from controller.arrays import Floats
from controller.assembly import Bench, Setup, Site
from controller.assembly.physics import is_for_band, spacing_warning
from controller.channels import Channels, UserChannel
from controller.config.schema import Config
from controller.control.running import Run
from controller.frames.log import Header
from controller.frames.summary import LinkSummary, Summary
from controller.solvers.metrics import over_cases, rates, sum_rate

SOUNDED = "sounded through the shutters"


def sounds_first(config: Config, has_own_receivers: bool = False) -> bool:
    if config.sounding.at_start is not None:
        return config.sounding.at_start
    return (has_own_receivers or bool(config.receivers)) and not config.channels


def warnings(site: Site) -> list[str]:
    setup = site.setup
    more = [room_model_warning(setup), spacing_warning(setup)]
    if not sounds_first(setup):
        more.append(band_warning(setup, site.known))
    return [*calibration_warnings(site), *filter(None, more)]


def band_warning(setup: Setup, channels: Channels) -> str | None:
    if channels.frequencies_hz is not None and not is_for_band(channels, setup):
        low, high = channels.frequencies_hz[[0, -1]] / 1e6
        return (
            f"the channels are for {low:.0f} to {high:.0f} MHz, which is not the config's band; "
            "sound again, or correct cable.frequency_hz and radio.bandwidth_hz"
        )
    if setup.radio.cases == 1 or channels.gains.ndim == 3:
        return None
    return (
        f"the channels are for one frequency, so across {setup.radio.bandwidth_hz / 1e6:g} MHz the rates are "
        "overstated; sound them again with radio.bandwidth_hz set"
    )


def calibration_warnings(site: Site) -> list[str]:
    if site.stroke_times_in_doubt:
        return [*site.warnings, f"stroke times are only {timing_source(site)}"]
    return list(site.warnings)


def room_model_warning(setup: Setup) -> str | None:
    if setup.emulated or setup.channels or sounds_first(setup):
        return None
    return "the channels come from the room model; on hardware, measure them with `lcxctl sound`"


def timing_source(site: Site) -> str:
    if site.is_timed:
        return f"measured, from {site.setup.calibration.file}"
    return "assumed, from the config; `lcxctl calibrate timing` measures them"


def channels_source(setup: Config) -> str:
    if sounds_first(setup):
        return SOUNDED
    source = str(setup.channels or "the room model")
    return f"{source}, told exactly: it is also the emulated room" if setup.emulated else source


def header(bench: Bench, channels_source: str) -> Header:
    setup, site = bench.setup, bench.site
    room_applies = setup.emulated or channels_source == "the room model"
    return Header(
        name=site.identity.name,
        started=None if setup.clock == "virtual" else datetime.now(UTC).isoformat(timespec="seconds"),
        mode=setup.schedule.mode,
        dwell_ms=setup.schedule.dwell_ms,
        min_rate=setup.schedule.min_rate,
        snr_db=setup.radio.snr_db,
        sizes=site.layout.sizes.tolist(),
        room=site.room.to_record() if site.room and room_applies else None,
        **_sources(bench, channels_source),
    )


def summary(
    bench: Bench,
    run: Run,
    channels_source: str,
    min_rate_for_all: float | None,
    links: list[LinkSummary],
    detection_ms: float,
    unsafe: list[str],
) -> Summary:
    """The figures for all open are of the users who are present at the end."""
    setup, latest = bench.setup, run.planning.latest
    all_open = min_rates = np.zeros(0)
    if latest:
        all_open = rates(_all_open_snrs(bench, run.planning.channels), latest.problem.turns)
        min_rates = latest.problem.min_rates
    return Summary(
        **vars(run.tally.totals()),
        **_sources(bench, channels_source),
        timing_source=timing_source(bench.site),
        all_open_sum_rate=float(all_open.sum()),
        all_open_goodput=sum_rate(all_open, min_rates),
        min_rate=setup.schedule.min_rate,
        min_rate_for_all=min_rate_for_all,
        links=links,
        detection_ms=detection_ms,
        unsafe=unsafe,
    )


def _all_open_snrs(bench: Bench, channels: Mapping[int, UserChannel]) -> Floats:
    """On a loaded emulated cable, this is what the true cable would give for the power that it radiates."""
    snr, powers = 10 ** (bench.setup.radio.snr_db / 10), []
    for user, channel in channels.items():
        if bench.truth:
            gain = bench.truth.all_open_gain(user)
        else:
            gain = np.abs(channel.gains.sum(1) + channel.background) ** 2 / bench.setup.cable.slots
        powers.append(over_cases(snr * gain))
    return np.array(powers)


def _sources(bench: Bench, channels: str) -> dict[str, Any]:
    setup, site = bench.setup, bench.site
    if site.has_curves:
        curves = f"calibrated, from {setup.calibration.file}"
    elif site.actuators.error:
        curves = "linear, uncalibrated"
    else:
        curves = "linear, as the ideal shutters are"
    goodput = "emulator" if bench.truth else "estimate"
    return {"goodput_source": goodput, "channels_source": channels, "curves_source": curves}
