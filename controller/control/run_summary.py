"""The first and the last record of a run: its log's header, and its summary."""

from collections.abc import Mapping
from datetime import UTC, datetime

import numpy as np

from controller.arrays import Floats
from controller.channels import UserChannel
from controller.control.assembly import RigParts
from controller.control.run import Run
from controller.control.sources import timing_source
from controller.planning.solvers.metrics import over_cases, rates, sum_rate
from controller.serving.run_log import LogHeader
from controller.serving.summary import LinkSummary, RunSummary, Sources
from controller.supervision.rig_supervisor import RigSupervisor


def header(parts: RigParts, channels_source: str) -> LogHeader:
    config, loaded = parts.config, parts.loaded
    room_applies = config.emulated or channels_source == "the room model"
    return LogHeader(
        version=2 if config.compact_log else 1,
        name=loaded.identity.name,
        started=None if parts.clock.is_virtual else datetime.now(UTC).isoformat(timespec="seconds"),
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
    rig: RigSupervisor,
    channels_source: str,
    min_rate_for_all: float | None,
    links: list[LinkSummary],
    unsafe: list[str],
) -> RunSummary:
    """The figures for all open are of the users who are present at the end."""
    config, latest = parts.config, run.plans.latest
    all_open = min_rates = np.zeros(0)
    if latest:
        all_open = rates(_all_open_snrs(parts, run.plans.channels), latest.problem.turns)
        min_rates = latest.problem.min_rates
    return RunSummary(
        **run.tally.totals(),
        **_sources(parts, channels_source),
        timing_source=timing_source(parts.loaded),
        all_open_sum_rate=float(all_open.sum()),
        all_open_goodput=sum_rate(all_open, min_rates),
        min_rate=config.schedule.min_rate,
        min_rate_for_all=min_rate_for_all,
        links=links,
        detection_ms=rig.timing.detection_s * 1e3,
        wear=rig.wear.totals(),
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


def _sources(parts: RigParts, channels: str) -> Sources:
    config, loaded = parts.config, parts.loaded
    if loaded.has_curves:
        curves = f"calibrated, from {config.calibration.file}"
    elif loaded.actuators.error:
        curves = "linear, uncalibrated"
    else:
        curves = "linear, as the ideal shutters are"
    goodput = "emulator" if parts.truth else "estimate"
    return Sources(goodput_source=goodput, channels_source=channels, curves_source=curves)
