"""lcxctl compare"""

from collections.abc import Iterator
from functools import partial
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
    formatted,
    show,
    warn,
)
from controller.errors import InputError, listed
from controller.limits import MAX_REPEATS, MAX_USERS

if TYPE_CHECKING:
    from controller.channels import Channels
    from controller.control.assembly import LoadedConfig
    from controller.control.assembly.placement import ReceiverPlacement, Visit
    from controller.control.control import Control
    from controller.files.outputs import Outputs


def compare(
    out: Annotated[Path, typer.Option(metavar="FILE", help="The CSV to write. Its figure goes beside it.")],
    config: ConfigPath = None,
    repeats: Annotated[
        int, typer.Option(min=1, max=MAX_REPEATS, metavar="N", help="Readings of each scheme.")
    ] = 5,
    user: Annotated[
        int | None,
        typer.Option(min=1, max=MAX_USERS, metavar="N", help="Only this user. The others in FILE are kept."),
    ] = None,
    channels: ChannelsPath = None,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Measure each scheme's gain over all open. With no channels, sound first."""
    from controller.cli.carrying import ask_to_carry
    from controller.cli.operating import exit_if_unsafe, operate
    from controller.cli.progress import progress
    from controller.control import sources, warnings
    from controller.control.assembly import RigParts
    from controller.control.comparison_job import ComparisonJob
    from controller.control.control import Control

    loaded, own_file = _load(config, overrides or [], channels)
    loaded.require_shutters_that_shut()
    job = ComparisonJob(loaded, out, [user] if user else None)
    job.refuse_to_replace(own_file)
    sounded_file = out.with_suffix(".channels.csv")
    job.outputs.check(sounded_file)
    control = Control(RigParts(loaded.for_measuring(), prefer_virtual=True))
    placement = control.parts.placement()
    on_file = loaded.known if loaded.config.channels and not sources.sounds_first(loaded.config) else None
    visits = _visits(placement, on_file, user, loaded)
    for warning in warnings.measuring_warnings(loaded, on_file):
        warn(warning)

    async def work() -> None:
        known, in_order = on_file, visits
        if known is None:
            known = await _sounded(control, placement, visits, user, sounded_file, job.outputs)
            # The antenna is at the last place now.
            in_order = [visits[-1]._replace(must_ask=False), *reversed(visits[:-1])]
        model = control.rig.state.model
        comparison = await control.clock.offload(
            partial(job.plan, known, placement.users, model, repeats, {})
        )
        for visit in in_order:
            await control.go_on_to(placement, visit, ask_to_carry)
            with progress("readings") as report:
                await control.compare(comparison, visit.receivers, report)

    try:
        operate(control, work, {each for visit in visits for each in visit.receivers.values()})
    except BaseException:
        job.keep_what_it_has()
        if str(sounded_file) in job.outputs.as_record()["files"]:
            warn(f"the channels so far are in {sounded_file}; to go on with them, give it as --channels")
        raise
    job.finish()
    radio = loaded.config.radio
    result = {
        "results": job.results,
        "kept": job.kept_users,
        **job.conditions,
        "power_dbm": radio.power_dbm,
        "noise_dbm": radio.noise_dbm,
        "channels_source": sources.SOUNDED if on_file is None else sources.channels_source(loaded.config),
        "channels_file": str(sounded_file) if str(sounded_file) in job.outputs.as_record()["files"] else None,
        **job.outputs.as_record(),
    }
    show(result, as_json, _describe)
    exit_if_unsafe(control.unsafe)


def _load(
    path: Path | None, overrides: list[str], channels: Path | None
) -> "tuple[LoadedConfig, Path | None]":
    """Also gives the config's own channels file, which need not exist yet."""
    from controller.config.loading import load
    from controller.control.assembly import LoadedConfig, RigConfig

    config = load(RigConfig, path, overrides)
    is_to_come = bool(config.channels and not config.channels.exists())
    return LoadedConfig.of(config, path, channels, measuring=is_to_come), config.channels


def _visits(
    placement: "ReceiverPlacement", on_file: "Channels | None", user: int | None, loaded: "LoadedConfig"
) -> "list[Visit]":
    if on_file is None:
        return placement.visits([user] if user else None)
    if user and user not in on_file.users:
        raise InputError(
            f"{loaded.config.channels} has no user {user}; add it with `lcxctl sound --user {user}`"
        )
    placement.note_measured(on_file.users)
    return placement.visits([user] if user else None, among=on_file.users)


async def _sounded(
    control: "Control",
    placement: "ReceiverPlacement",
    visits: "list[Visit]",
    user: int | None,
    file: Path,
    outputs: "Outputs",
) -> "Channels":
    """Each place's channel goes into `file` at once. With `user`, the others who are in it count too."""
    from controller.cli.carrying import ask_to_carry
    from controller.cli.progress import progress
    from controller.control.comparison_job import require_sound
    from controller.control.warnings import unmoved_antenna_warnings
    from controller.files.channels import channels_as_csv
    from controller.measuring.sounding.files import earlier_channels
    from controller.measuring.sounding.procedure import Purpose
    from controller.measuring.sounding.result import notes_by_user

    config, channels = control.config, {}
    if not placement.has_one_antenna:  # The static scheme is for everyone, and the others cost no more.
        visits = placement.visits()
    elif user:
        channels = earlier_channels(file, None, config.cable.slots, config.band, reads_band=False)
    for visit in visits:
        await control.go_on_to(placement, visit, ask_to_carry)
        with progress("readings of the sounding") as report:
            found = await control.sound(visit.receivers, report, Purpose.COMPARING)
        for note in notes_by_user(found):
            warn(note)
        require_sound(found)
        channels |= {number: sounded.channel for number, sounded in found.items()}
        carried = found if placement.has_one_antenna else ()
        for warning in unmoved_antenna_warnings(channels, carried, len(control.parts.loaded.layout.sizes)):
            warn(warning)
        if max(channels) == len(channels):  # A file's users are numbered from 1, with no gap.
            await control.clock.offload(
                partial(outputs.write, file, channels_as_csv(config.band.stack(channels)))
            )
    return config.band.stack(channels)


def _describe(result: dict[str, Any]) -> Iterator[str]:
    snr_db = result["power_dbm"] - result["noise_dbm"]
    headings = [
        "user",
        "scheme",
        "read",
        "over all open",
        "predicted*",
        "SNR*",
        "extra feed*",
        "with it*",
    ]
    rows = [
        (
            each["user"],
            each["scheme"],
            formatted(each["gain_db"], ".1f"),
            _with_interval(each),
            formatted(each["predicted_db"], "+.1f"),
            formatted(None if each["gain_db"] is None else each["gain_db"] + snr_db, ".1f"),
            formatted(each["equal_radiated_feed_db"], "+.1f"),
            formatted(each["equal_radiated_db"], "+.1f"),
        )
        for each in result["results"]
    ]
    yield from columns(headings, rows)
    source = "the emulator's receivers" if result["read_by"] == "emulator" else "the receivers"
    yield f"\nAll in dB, with 95% intervals. Read by {source}, with the same feed for every scheme."
    yield "* Calculated. The SNR is for a feed of {power_dbm:g} dBm, and noise at {noise_dbm:g} dBm.".format(
        **result
    )
    yield "  The extra feed would make a scheme radiate as much as all open. Its gain is then the last."
    cap = f", within schedule.most_open = {result['most_open']:g}" if result["most_open"] else ""
    yield f"Planned for a {result['planned_for']} feed{cap}. Channels: {result['channels_source']}."
    if result["kept"]:
        yield f"Kept from before: {listed('user', result['kept'], MAX_USERS)}."
    yield "Wrote {}, and its figure as {} and {}.".format(*result["files"][-3:])
    if result["channels_file"]:
        yield f"The channels are in {result['channels_file']}."
    yield from backup_lines(result)


def _with_interval(result: dict[str, Any]) -> str:
    mean = formatted(result["over_all_open_db"], "+.2f")
    if result["low_db"] is None or result["low_db"] == result["high_db"]:
        return mean
    return f"{mean} +/- {(result['high_db'] - result['low_db']) / 2:.2f}"
