"""lcxctl report"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from controller.cli.common import AsJson, backup_lines, show, warn
from controller.errors import InputError

if TYPE_CHECKING:
    from controller.cli.reports.run_plots import FloorPlan
    from controller.serving.run_log import LogHeader


def report(
    log: Annotated[Path, typer.Argument(metavar="LOG", help="A log written by `lcxctl run --log`.")],
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Default: LOG, ending in .html.")] = None,
    run: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Which run in LOG. Default: the last.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Turn a run log into one self-contained HTML page."""
    from controller.cli.reports.history import read_history
    from controller.cli.reports.page import render
    from controller.files.outputs import Outputs, same_file

    history = read_history(log, run)
    out = out or log.with_suffix(".html")
    if same_file(out, log):
        raise InputError(f"--out {out} would overwrite the log; pick another name")
    if history.damaged_lines:
        warn(f"{log}: damaged lines passed over: {history.damaged_lines}")
    outputs = Outputs()
    outputs.write(out, render(history, _geometry(history.header)).encode(errors="replace"))
    dwells = history.tally.dwells
    result = {**outputs.as_record(), "run": history.number, "runs": history.runs, "dwells": dwells}
    wrote = f"Wrote {out}: run {history.number} of {history.runs}, {dwells} dwells."
    show(result, as_json, lambda _: [wrote, *backup_lines(result)])


def _geometry(header: "LogHeader") -> "FloorPlan | None":
    from controller.cli.reports.run_plots import FloorPlan
    from simulator.room import Room

    try:
        room = Room.from_record(header.room) if header.room else None
    except ValueError:
        warn("the log's record of the room is damaged, so there is no coverage map")
        return None
    if not room or room.cable.slots != sum(header.sizes):
        return None
    length_m, width_m = room.settings.length_m, room.settings.width_m
    return FloorPlan(
        length_m, width_m, room.wavelength_m, room.slot_offsets_m - length_m / 2, room.users, room.channels
    )
