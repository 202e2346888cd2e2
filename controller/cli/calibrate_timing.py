"""lcxctl calibrate timing"""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from controller.cli.common import AsJson, ChannelsPath, ConfigPath, Overrides, backup_lines, columns, show
from controller.errors import listed

if TYPE_CHECKING:
    from controller.control.assembly import LoadedConfig
    from controller.measuring.calibration.timing_moves import TimingResult

_SHOWN = {"tenth_ms": 0.1, "half_ms": 0.5, "stroke_ms": 1.0}
"""The moves whose times are shown, as shares of the travel."""


def timing(
    out: Annotated[Path, typer.Option(metavar="FILE", help="The calibration to add to, or to start.")],
    config: ConfigPath = None,
    channels: ChannelsPath = None,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Time each actuator over short and long moves, so that guards fit them."""
    from controller.cli.operating import exit_if_unsafe
    from controller.control.assembly import LoadedConfig
    from controller.control.timing_job import TimingJob
    from controller.files.outputs import Outputs

    loaded = LoadedConfig.load(config, overrides or (), channels, measuring=True, calibration=False)
    outputs = Outputs(config)
    outputs.check(out)
    job = TimingJob(loaded, out)
    timed, unsafe = _measure(job.loaded)
    rejected = job.store(timed, outputs)
    timings, too_slow, host_was_busy = timed

    travel = loaded.actuators.travel
    rows = [
        {
            **each.model_dump(),
            **{key: each.ms(share * travel[each.actuator - 1]) for key, share in _SHOWN.items()},
            "assumed_ms": loaded.layout.stroke_s[each.actuator - 1] * 1e3,
        }
        for each in timings
    ]
    untimed = sorted(
        set(range(1, len(travel) + 1)) - {each.actuator for each in timings} - {*too_slow, *host_was_busy}
    )
    show(
        {"actuators": rows, "untimed": untimed, "rejected": rejected, **outputs.as_record()},
        as_json,
        _describe,
    )
    exit_if_unsafe(unsafe)
    if rejected:
        raise typer.Exit(1)


def _measure(loaded: "LoadedConfig") -> "tuple[TimingResult, list[str]]":
    from controller.cli.operating import operate
    from controller.cli.progress import progress
    from controller.control.assembly import RigParts
    from controller.control.control import Control

    parts, number = RigParts(loaded, prefer_virtual=True), loaded.config.calibration.receiver
    control = Control(parts)
    # Until a native board is connected, we do not know whether it has feedback.
    may_need_probe = not all(board.abilities.feedback for board in parts.boards)
    probe = (
        parts.receivers([number], across_band=False)[number]
        if may_need_probe and parts.has_receivers
        else None
    )
    with progress("actuators") as report:
        timed = operate(control, lambda: control.time_moves(probe, report), [probe] if probe else [])
    return timed, control.unsafe


def _describe(result: dict[str, Any]) -> Iterator[str]:
    rows = [
        [each["actuator"], each["method"], *(f"{each[key]:.0f}" for key in (*_SHOWN, "assumed_ms"))]
        for each in result["actuators"]
    ]
    yield from columns(["actuator", "timed by", "a tenth (ms)", "a half", "a stroke", "in the config"], rows)
    yield ""
    if result["untimed"]:
        cure = "check for a jam and, without position feedback, move the probe nearer or try `lcxctl check`"
        yield f"{listed('Actuator', result['untimed'])}: not timed, so the slowest is assumed; {cure}."
    if result["rejected"]:
        yield f"This timing is rejected, and replaces nothing: {result['rejected']}."
    for file in result["files"]:
        if result["rejected"]:
            yield f"Wrote {file}."
        else:
            yield f"Wrote {file}. To use it: --set calibration.file={file}"
    yield from backup_lines(result)
