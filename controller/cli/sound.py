"""lcxctl sound"""

import shlex
from collections.abc import Iterator
from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from controller.cli.common import (
    AsJson,
    ChannelsPath,
    ConfigPath,
    Overrides,
    backup_lines,
    columns,
    show,
    warn,
)
from controller.errors import InputError, listed
from controller.limits import MAX_USERS

if TYPE_CHECKING:
    from controller.assembly import Site
    from controller.procedures.measuring import Sounded


def sound(
    out: Annotated[Path, typer.Option(metavar="FILE", help="The channels table to write.")],
    config: ConfigPath = None,
    readings: Annotated[
        Path | None, typer.Option(metavar="TABLE", help="Use these patterns and readings, and no rig.")
    ] = None,
    user: Annotated[
        int | None,
        typer.Option(min=1, max=MAX_USERS, metavar="N", help="Only this user. The others in FILE are kept."),
    ] = None,
    save_readings: Annotated[
        Path | None, typer.Option(metavar="TABLE", help="Also keep the raw readings.")
    ] = None,
    channels: ChannelsPath = None,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Measure each user's channel through the shutters."""
    from controller.assembly import Site
    from controller.cli import sounding_files
    from controller.cli.operating import exit_if_unsafe
    from controller.files.outputs import Outputs, same_file

    site, outputs = Site.load(config, overrides or (), channels, measuring=True), Outputs(config)
    named = [path for path in (out, readings, save_readings) if path]
    if any(same_file(*pair) for pair in combinations(named, 2)):
        raise InputError("--out, --readings and --save-readings must each name a different file")
    outputs.check(out, save_readings)
    unsafe: list[str] = []
    if readings:
        found = sounding_files.fit_readings(readings, site.setup.radio.power_dbm, user)
    else:
        sounding_files.earlier_channels(out, user, site.setup.cable.slots)  # Fail before measuring.
        found, unsafe = _live(site, user)
    kept, rejected = sounding_files.store(found, user, out, save_readings, outputs)

    users: list[dict[str, Any]] = [
        {
            "user": number,
            "readings": len(values),
            "residual_db": estimate.residual_db,
            "notes": estimate.notes,
        }
        for number, (estimate, _, (_, values)) in found.items()
    ]
    for entry in users:
        for note in entry["notes"]:
            warn(f"user {entry['user']}: {note}")
    residuals = [entry["residual_db"] for entry in users]
    worst = None if None in residuals else max(residuals)
    fewest = min(entry["readings"] for entry in users)
    result = {"readings": fewest, "residual_db": worst, "users": users, "kept": kept, "rejected": rejected}
    show(result | outputs.as_record(), as_json, lambda result: _describe(result, out, config))
    exit_if_unsafe(unsafe)
    if rejected:
        raise typer.Exit(1)


def _live(site: "Site", user: int | None) -> "tuple[dict[int, Sounded], list[str]]":
    """The results, and the boards that could not be made safe afterwards."""
    from controller.assembly import Bench
    from controller.cli.operating import operate
    from controller.cli.progress import progress
    from controller.control import Control

    bench = Bench(site.for_measuring(), prefer_virtual=True)
    one_probe = user and len(site.setup.receivers) == 1  # It has been carried to that user's place.
    receivers = (
        {user: bench.receivers([1])[1]} if user and one_probe else bench.receivers([user] if user else None)
    )
    control = Control(bench)
    for warning in site.warnings if site.setup.calibration.file else ():
        warn(warning)
    with progress("readings") as report:
        found = operate(control, lambda: control.sound(receivers, report), receivers.values())
    return found, control.unsafe


def _describe(result: dict[str, Any], out: Path, config: Path | None) -> Iterator[str]:
    rows = [
        (
            user["user"],
            user["readings"],
            "too few to tell" if (db := user["residual_db"]) is None else f"{db:.1f} dB",
        )
        for user in result["users"]
    ]
    yield from columns(["user", "readings", "held-out error"], rows)
    yield ""
    written = result["files"][0]
    if result["kept"]:
        yield f"Kept from before: {listed('user', result['kept'], MAX_USERS)}."
    if not result["rejected"]:
        command = ["lcxctl", "run", *([str(config)] if config else []), "--channels", written]
        yield f"Wrote {written}. To use it: {shlex.join(command)}"
    else:
        yield f"The sounding of {listed('user', result['rejected'])} failed its check; see the warnings."
        if written != str(out):
            yield f"{out} is unchanged."
        yield f"Wrote {' and '.join(result['files'])}, for you to look into."
    yield from backup_lines(result)
