"""lcxctl check"""

from collections.abc import Iterator
from typing import Annotated, Any

import typer

from controller.cli.common import AsJson, ChannelsPath, ConfigPath, Overrides, columns, formatted, show
from controller.limits import MAX_USERS


def check(
    config: ConfigPath = None,
    user: Annotated[
        int | None, typer.Option(min=1, max=MAX_USERS, metavar="N", help="Only this user's receiver.")
    ] = None,
    channels: ChannelsPath = None,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Move some shutters, and see whether each receiver can be believed."""
    from controller.cli.operating import exit_if_unsafe, operate
    from controller.cli.progress import progress
    from controller.control.assembly import LoadedConfig, RigParts
    from controller.control.control import Control

    loaded = LoadedConfig.load(config, overrides or (), channels, measuring=True, calibration=False)
    control = Control(RigParts(loaded.for_measuring(), prefer_virtual=True))
    placement = control.parts.placement()
    receivers = placement.receivers
    if user:
        (visit,) = placement.visits([user])
        placement.arrive(visit)
        receivers = visit.receivers

    async def check_each() -> list[dict[str, Any]]:
        """One at a time, so that a receiver that is refused does not hide the others."""
        records = []
        for number, receiver in receivers.items():
            with progress("readings") as report:
                records.append({"receiver": number, **await control.check(number, receiver, report)})
        return records

    result = {"receivers": operate(control, check_each, receivers.values())}
    show(result, as_json, _describe)
    exit_if_unsafe(control.unsafe)
    if any(each["problems"] for each in result["receivers"]):
        raise typer.Exit(1)


def _describe(result: dict[str, Any]) -> Iterator[str]:
    rows = []
    for each in result["receivers"]:
        report = each["report"] or {}
        phase = "not steady" if each["has_phase"] else "none"
        if report.get("has_steady_phase"):
            phase = f"drifted {report['drift_deg']:+.0f} deg"
        rows.append(
            (
                each["receiver"],
                formatted(each["noise"], ".1%"),
                phase if report else "-",
                formatted(report.get("drift_db"), "+.1f"),
                formatted(report.get("loud_pattern_db"), "+.1f"),
                report.get("discarded_readings"),
            )
        )
    headings = ["receiver", "noise", "phase", "gain drift (dB)", "loud over predicted (dB)", "late readings"]
    yield from columns(headings, rows)
    yield ""
    for each in result["receivers"]:
        yield from (f"Receiver {each['receiver']}: {note}." for note in each["notes"])
        yield from (f"Receiver {each['receiver']}: PROBLEM: {problem}." for problem in each["problems"])
        if not (each["notes"] or each["problems"]):
            yield f"Receiver {each['receiver']} repeats, follows the shutters in proportion, and is not late."
