"""lcxctl read"""

import cmath
import math
from collections.abc import Iterator
from typing import Annotated, Any

import typer

from controller.cli.common import AsJson, ChannelsPath, ConfigPath, Overrides, columns, show
from controller.limits import MAX_READINGS, MAX_USERS


def read(
    config: ConfigPath = None,
    user: Annotated[
        list[int] | None,
        typer.Option(min=1, max=MAX_USERS, metavar="N", help="Only this user's receiver. May be repeated."),
    ] = None,
    count: Annotated[int, typer.Option(min=1, max=MAX_READINGS, metavar="N", help="Readings from each.")] = 1,
    channels: ChannelsPath = None,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Read the receivers, with the shutters wherever they stand."""
    from controller.cli.carrying import ask_to_carry
    from controller.cli.operating import run_until_signalled
    from controller.control.assembly import LoadedConfig, RigParts
    from controller.control.assembly.placement import Visit
    from controller.measuring.receiver_checks import take_readings

    loaded = LoadedConfig.load(config, overrides or (), channels, measuring=True, calibration=False)
    parts = RigParts(loaded, prefer_virtual=True)
    placement = parts.placement(across_band=False)
    if loaded.config.channels:
        placement.note_measured(loaded.known.users)
    visits = placement.visits(user) if user else [Visit(placement.receivers)]
    is_unplaced = not user and not placement.during_runs

    async def read_each() -> list[dict[str, Any]]:
        records = []
        for visit in visits:
            if visit.must_ask and visit.place:
                await ask_to_carry(visit.place)
            placement.arrive(visit)
            for number, value in await take_readings(visit.receivers, count):
                records.append(
                    _record(None if is_unplaced else number, value, visit.receivers[number].has_phase)
                )
        return records

    show({"readings": run_until_signalled(parts.clock, read_each())}, as_json, _describe)


def _record(user: int | None, value: complex, has_phase: bool) -> dict[str, Any]:
    power = abs(value) ** 2 if has_phase else value.real
    return {
        "user": user,
        "power": power,
        "magnitude_db": 10 * math.log10(power) if power > 0 else None,  # A meter's noise can go below zero.
        "phase_deg": math.degrees(cmath.phase(value)) if has_phase else None,
        "re": value.real if has_phase else None,
        "im": value.imag if has_phase else None,
    }


def _describe(result: dict[str, Any]) -> Iterator[str]:
    keys = ["user", "magnitude_db", "phase_deg"]
    yield from columns(keys, [[each[key] for key in keys] for each in result["readings"]])
