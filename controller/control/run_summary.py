"""The first and the last record of a run: its log's header, and its summary."""

from datetime import UTC, datetime

from controller.control.assembly import RigParts
from controller.control.run import Run
from controller.control.sources import timing_source
from controller.serving.baseline import baseline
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
    config, totals = parts.config, run.tally.totals()
    return RunSummary(
        **totals,
        **_sources(parts, channels_source),
        **baseline(config, run.plans.latest, parts.truth, totals["users"], run.began),
        timing_source=timing_source(parts.loaded),
        min_rate=config.schedule.min_rate,
        min_rate_for_all=min_rate_for_all,
        links=links,
        detection_ms=rig.timing.detection_s * 1e3,
        wear=rig.wear.totals(),
        unsafe=unsafe,
    )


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
