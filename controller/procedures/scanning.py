"""Looking at a rig without commanding a move. Opening a port may still reset an Arduino."""

import asyncio
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from math import floor
from typing import Any

import numpy as np

from controller.config.layout import BoardSpec
from controller.config.schema import Config
from controller.devices import DRIVERS, board_class, facts_of
from controller.errors import BoardError
from controller.faults import FaultKind
from controller.hardware.board import CONNECT_PATIENCE_S, Board, BoardLimits
from controller.hardware.links import Link
from controller.scheduling.actuators import Actuators
from controller.supervision.timing import Timing

_SLOW_ROUND_TRIP_S = 0.008


async def scan(
    boards: Sequence[Board], actuators: Actuators, config: Config, make_link: Callable[[BoardSpec], Link]
) -> dict[str, Any]:
    """What answers on each configured port, set against the config."""

    async def scan_link(sharing: list[Board]) -> list[dict[str, Any]]:
        try:
            reports = [await _survey(board, CONNECT_PATIENCE_S * (board is sharing[0])) for board in sharing]
        finally:
            await sharing[0].link.close()
        if all(report["fault"] == FaultKind.LOST for report in reports) and (
            found := await _hunt(sharing[0], make_link)
        ):
            reports[0]["problems"] = [f"{sharing[0].spec}: {found}"]
        return reports

    reports = sorted(
        (report for group in await asyncio.gather(*map(scan_link, _by_link(boards))) for report in group),
        key=lambda report: report["board"],
    )
    answering = [board for board, report in zip(boards, reports, strict=True) if report["found"]]
    shortest_ms = None
    if len(answering) == len(boards):
        timing = Timing.of(boards, config)
        model = timing.applied_to(actuators)
        shortest_ms = floor(max(float(model.guard_s(model.stroke_s)), timing.link_s) * 1e3 + 1e-6) + 1
    return {"boards": reports, "shortest_dwell_ms": shortest_ms}


def _by_link(boards: Sequence[Board]) -> list[list[Board]]:
    ordered = sorted(boards, key=lambda board: board.spec.link)
    return [list(group) for _, group in groupby(ordered, key=lambda board: board.spec.link)]


async def _survey(board: Board, patience_s: float) -> dict[str, Any]:
    spec = board.spec
    report: dict[str, Any] = {
        "board": spec.number,
        "driver": spec.driver,
        "port": spec.port,
        "baud": spec.baud,
    }
    report |= {"address": spec.address, "actuators": spec.count, "found": None, "fault": None}
    report |= {"missing": [], "round_trip_ms": None, "abilities": None, "problems": [], "notes": []}
    try:
        survey = await board.survey(patience_s)
    except BoardError as error:
        return report | {"fault": error.kind.value, "problems": [str(error)]}
    notes, problems = list(survey.notes), list(survey.problems)
    if survey.missing:
        problems.append(f"nothing drives {board.name(survey.missing)}; check cables and IDs")
    if board.health.round_trip_s - board.link.wire_s(44) > _SLOW_ROUND_TRIP_S:
        notes.append("the round trip is slow; on a USB adapter, set latency_timer to 1 (docs/hardware.md)")
    if board.link.echoes:
        notes.append("the line echoes what is sent, which is allowed for")
    return report | {
        "found": survey.found,
        "missing": [spec.span.start + index + 1 for index in survey.missing],
        "round_trip_ms": board.health.round_trip_s * 1e3,
        "abilities": board.abilities._asdict(),
        "problems": [f"{spec}: {problem}" for problem in problems],
        "notes": notes,
    }


async def _hunt(silent: Board, make_link: Callable[[BoardSpec], Link]) -> str | None:
    """Try other protocols, baud rates and addresses on a silent port, with requests that only read."""
    wanted = silent.spec
    for spec in _alternatives(wanted):
        link, limits = make_link(spec), spec.usual_travel
        board = board_class(spec.driver)(
            spec, link, BoardLimits(np.array(limits[:1]), np.array(limits[1:]), None, 1.0)
        )
        try:
            await board.survey(0)
        except BoardError as error:
            if error.kind is not FaultKind.MISMATCH:
                continue
        finally:
            await link.close()
        changes = [
            f"{key} = {getattr(spec, key)!r}".replace("'", '"')
            .replace("True", "true")
            .replace("False", "false")
            for key in ("driver", "baud", "address", "crc")
            if getattr(spec, key) != getattr(wanted, key)
        ]
        what = (
            "a protocol mismatch"
            if spec.driver != wanted.driver
            else "a wrong baud rate"
            if spec.baud != wanted.baud
            else "a wrong setting"
        )
        return f"{what}; something answers with {', '.join(changes)}, so set that in the config"
    return None


def _alternatives(wanted: BoardSpec) -> Iterator[BoardSpec]:
    """The Maestro goes first, since bytes that it does not know make it drop its servos."""
    one = replace(wanted, span=slice(0, 1))
    usual = {driver: one.as_usual_for(driver) for driver in DRIVERS}
    options = [usual["maestro"], replace(usual["maestro"], crc=True)]
    if "://" in wanted.port:  # The baud rate is not ours to set.
        options = [replace(spec, baud=wanted.baud) for spec in (*options, *usual.values())]
    else:
        options += [replace(one, baud=baud) for baud in facts_of(wanted.driver).baud_rates]
        options += [*usual.values(), replace(usual["dynamixel"], baud=57_600)]  # The last is as shipped.
    seen = [one]
    for spec in options:
        if spec not in seen:
            seen.append(spec)
            yield spec
