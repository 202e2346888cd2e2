"""lcxctl sound"""

import shlex
from collections.abc import Awaitable, Callable, Iterator
from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from controller.cli.common import (
    AsJson,
    ChannelsPath,
    ConfigPath,
    Overrides,
    RowsAre,
    Variable,
    backup_lines,
    columns,
    show,
    warn,
)
from controller.errors import InputError, listed
from controller.limits import MAX_USERS

if TYPE_CHECKING:
    from controller.control.assembly import LoadedConfig
    from controller.measuring.sounding.result import SoundingResult

T = TypeVar("T")


def sound(
    config: ConfigPath = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The channels to write: .csv, .mat, .npz or .npy.")
    ] = None,
    patterns: Annotated[
        Path | None, typer.Option(metavar="TABLE", help="Hold these patterns, in place of our own.")
    ] = None,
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
    variable: Variable = None,
    rows: RowsAre = None,
    channels: ChannelsPath = None,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Measure each user's channel through the shutters."""
    from controller.cli.operating import exit_if_unsafe
    from controller.control.assembly import LoadedConfig
    from controller.files.matrices import ArrayChoice
    from controller.files.outputs import Outputs
    from controller.files.readings import read_patterns, readings_as_file
    from controller.measuring.sounding import files as sounding_files

    _check_files(out, patterns, readings, save_readings)
    loaded, outputs = LoadedConfig.load(config, overrides or (), channels, measuring=True), Outputs(config)
    outputs.check(out, save_readings)
    unsafe: list[str] = []
    if readings:
        found = sounding_files.fit_readings(readings, loaded.config.radio.power_dbm, user)
    elif patterns:
        codebook = read_patterns(patterns, ArrayChoice(variable, rows, loaded.config.cable.slots))
        held, unsafe = _live(loaded, user, out, lambda control, *more: control.hold_patterns(codebook, *more))
        if save_readings:  # At once, since a fit may yet fail.
            outputs.write(save_readings, readings_as_file(held, save_readings))
            save_readings = None
        if not out:
            show({"readings": len(codebook)} | outputs.as_record(), as_json, _describe_readings)
            return exit_if_unsafe(unsafe)
        found = sounding_files.fit(held, patterns)
    else:
        found, unsafe = _live(loaded, user, out, lambda control, *more: control.sound(*more))
    assert out
    kept, rejected = sounding_files.store(found, user, out, save_readings, outputs, loaded.config.band)

    for number, sounded in found.items():
        for note in sounded.notes:
            warn(f"user {number}: {note}")
    result = {**_as_record(found), "kept": kept, "rejected": rejected, **outputs.as_record()}
    show(result, as_json, lambda _: _describe(result, out, config))
    exit_if_unsafe(unsafe)
    if rejected:
        raise typer.Exit(1)


def _as_record(found: "dict[int, SoundingResult]") -> dict[str, Any]:
    """Each user's figures, headed by the fewest readings and the worst residual among them."""
    users: list[dict[str, Any]] = [
        {
            "user": number,
            "readings": each.taken,
            "residual_db": each.residual_db,
            "planned_vector_db": each.planned_vector_db,
            "notes": each.notes,
        }
        for number, each in found.items()
    ]
    residuals = [entry["residual_db"] for entry in users]
    return {
        "readings": min(entry["readings"] for entry in users),
        "residual_db": None if None in residuals else max(residuals),
        "users": users,
    }


def _check_files(
    out: Path | None, patterns: Path | None, readings: Path | None, save_readings: Path | None
) -> None:
    from controller.files.outputs import same_file

    if patterns and readings:
        raise InputError("give either --patterns, to measure, or --readings, to fit what has been measured")
    if not out and not (patterns and save_readings):
        raise InputError("give --out FILE for the channels; with --patterns, --save-readings FILE will do")
    named = [path for path in (out, patterns, readings, save_readings) if path]
    if any(same_file(*pair) for pair in combinations(named, 2)):
        raise InputError("--out, --patterns, --readings and --save-readings must each name a different file")


def _live(
    loaded: "LoadedConfig", user: int | None, out: Path | None, work: Callable[..., Awaitable[T]]
) -> tuple[T, list[str]]:
    """`work` gets a Control, the receivers and a progress function. Gives its result, and unsafe boards."""
    from controller.cli.operating import operate
    from controller.cli.progress import progress
    from controller.control import warnings
    from controller.control.assembly import RigParts
    from controller.control.control import Control
    from controller.measuring.sounding.files import earlier_channels

    parts = RigParts(loaded.for_measuring(), prefer_virtual=True)
    if not user:
        receivers = parts.receivers(None)
    elif len(loaded.config.receivers) == 1:  # The one probe has been carried to that user's place.
        receivers = {user: parts.receivers([1])[1]}
    else:
        receivers = parts.receivers([user])
    if out:  # Fail before anything moves.
        has_phase = any(each.has_phase for each in receivers.values())
        earlier_channels(out, user, loaded.config.cable.slots, loaded.config.band, reads_band=has_phase)
    control = Control(parts)
    for warning in (*loaded.warnings, *warnings.config_warnings(loaded.config)):
        warn(warning)
    with progress("readings") as report:
        found = operate(control, lambda: work(control, receivers, report), receivers.values())
    return found, control.unsafe


def _describe_readings(result: dict[str, Any]) -> Iterator[str]:
    yield f"Held {result['readings']} patterns. Wrote {result['files'][0]}."
    yield from backup_lines(result)


def _describe(result: dict[str, Any], out: Path, config: Path | None) -> Iterator[str]:
    rows = [
        (
            user["user"],
            user["readings"],
            "too few to tell" if (db := user["residual_db"]) is None else f"{db:.1f} dB",
            "-" if (db := user["planned_vector_db"]) is None else f"{db:+.1f} dB",
        )
        for user in result["users"]
    ]
    yield from columns(["user", "readings", "held-out error", "measured / predicted"], rows)
    yield ""
    if result["kept"]:
        yield f"Kept from before: {listed('user', result['kept'], MAX_USERS)}."
    if not result["rejected"]:
        command = ["lcxctl", "run", *([str(config)] if config else []), "--channels", str(out)]
        if out.suffix.lower() == ".npy":  # It does not say which way round it is.
            command += ["--set", "channels_rows=users"]
        yield f"Wrote {out}. To use it: {shlex.join(command)}"
    else:
        yield f"The sounding of {listed('user', result['rejected'])} failed its check; see the warnings."
        if str(out) not in result["files"]:
            yield f"{out} is unchanged."
        yield f"Wrote {' and '.join(result['files'])}, for you to look into."
    yield from backup_lines(result)
