"""Where a run's channels, curves and figures come from, for its warnings, its log and its summary."""

from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

import numpy as np

from controller.arrays import Complexes
from controller.assembly import Bench, Site
from controller.config.schema import Config
from controller.frames.log import Header
from controller.frames.summary import LinkSummary, Summary, Totals
from controller.solvers.metrics import all_open_rates, sum_rate


def sounds_first(config: Config) -> bool:
    if config.sounding.at_start is not None:
        return config.sounding.at_start
    return bool(config.receivers) and not config.channels


def warnings(site: Site) -> list[str]:
    setup, found = site.setup, list(site.warnings)
    if not (setup.emulated or setup.channels or sounds_first(setup)):
        found.append("the channels come from the room model; on hardware, measure them with `lcxctl sound`")
    if site.stroke_times_in_doubt:
        found.append(f"stroke times are only {timing_source(site)}")
    return found


def timing_source(site: Site) -> str:
    if site.is_timed:
        return f"measured, from {site.setup.calibration.file}"
    return "assumed, from the config; `lcxctl calibrate timing` measures them"


def header(bench: Bench) -> Header:
    setup, site = bench.setup, bench.site
    room_applies = setup.emulated or not sounds_first(setup)
    return Header(
        name=site.identity.name,
        started=None if setup.clock == "virtual" else datetime.now(UTC).isoformat(timespec="seconds"),
        mode=setup.schedule.mode,
        dwell_ms=setup.schedule.dwell_ms,
        min_rate=setup.schedule.min_rate,
        snr_db=setup.radio.snr_db,
        sizes=site.layout.sizes.tolist(),
        room=site.room.to_record() if site.room and room_applies else None,
        **_sources(bench),
    )


def summary(
    bench: Bench,
    totals: Totals,
    channels: Mapping[int, Complexes],
    links: list[LinkSummary],
    detection_ms: float,
    unsafe: list[str],
) -> Summary:
    """`channels` are those of the users who are present at the end."""
    setup = bench.setup
    known = bench.truth.channels if bench.truth else channels
    rows = np.array([known[user] for user in channels]).reshape(-1, setup.cable.slots)
    all_open = all_open_rates(rows, setup.radio.snr_db)
    return Summary(
        **vars(totals),
        **_sources(bench),
        timing_source=timing_source(bench.site),
        all_open_sum_rate=float(all_open.sum()),
        all_open_goodput=sum_rate(all_open, setup.schedule.min_rate),
        min_rate=setup.schedule.min_rate,
        links=links,
        detection_ms=detection_ms,
        unsafe=unsafe,
    )


def _sources(bench: Bench) -> dict[str, Any]:
    setup, site = bench.setup, bench.site
    channels = str(setup.channels or "the room model")
    if sounds_first(setup):
        channels = "sounded through the shutters"
    elif setup.emulated:
        channels += ", told exactly: it is also the emulated room"
    if site.has_curves:
        curves = f"calibrated, from {setup.calibration.file}"
    elif site.actuators.error:
        curves = "linear, uncalibrated"
    else:
        curves = "linear, as the ideal shutters are"
    goodput = "emulator" if bench.truth else "estimate"
    return {"goodput_source": goodput, "channels_source": channels, "curves_source": curves}
