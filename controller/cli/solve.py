"""lcxctl solve"""

import shutil
from collections.abc import Iterator
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from controller.cli.common import AsJson, RowsAre, Variable, columns, outage_lines, show, sparkline
from controller.errors import InputError

_TRIES_FOR_A_COMMON_RATE = 6


class Mode(StrEnum):
    dynamic = "dynamic"
    static = "static"


class Method(StrEnum):
    best = "best"
    paper = "paper"


def solve(
    channels: Annotated[
        Path, typer.Argument(metavar="CHANNELS", help="A table of user, slot, re, im; or an array.")
    ],
    mode: Annotated[Mode, typer.Option(help="A vector per user, or one for all.")] = Mode.dynamic,
    binary: Annotated[bool, typer.Option("--binary", help="Each slot is open or shut.")] = False,
    method: Annotated[Method, typer.Option(help="Our solvers, or the paper's.")] = Method.best,
    snr_db: Annotated[float, typer.Option(metavar="DB", help="Transmit power over noise.")] = 84.0,
    min_rate: Annotated[
        float, typer.Option(metavar="RATE", help="Bit/s/Hz; a user below it is in outage.")
    ] = 0.0,
    groups: Annotated[str, typer.Option(metavar="SIZES", help="Slots per actuator: 5, or 4,4,2.")] = "1",
    background: Annotated[
        bool, typer.Option("--background", help="Count the file's background, as `run` does.")
    ] = False,
    variable: Variable = None,
    rows: RowsAre = None,
    as_json: AsJson = False,
) -> None:
    """Compute the best apertures for a table of channels."""
    import numpy as np

    from controller import solvers
    from controller.config.layout import group_labels, group_sizes
    from controller.files.channels import read_channels
    from controller.files.matrices import ArrayChoice
    from controller.solvers import analysis
    from controller.solvers.fairness import highest_common_rate
    from controller.solvers.metrics import all_open_rates

    known = read_channels(channels, ArrayChoice(variable, rows))
    users, slots = len(known), known.shape[-1]
    cases = known.gains.reshape(users, -1, slots)
    table = cases[:, cases.shape[1] // 2]  # The paper's analysis is of one case.
    parts = [part.strip() for part in groups.split(",")]
    if not all(part.isdecimal() and len(part) < 9 and int(part) for part in parts):
        raise InputError(f"--groups {groups}: give one size, or sizes with commas between, as in 4,4,2")
    sizes = group_sizes(int(parts[0]) if len(parts) == 1 else list(map(int, parts)), slots, "--groups")
    labels = group_labels(sizes)

    def solved(least: float) -> solvers.Solution:
        return solvers.solve(
            cases,
            mode.value,
            binary,
            method.value,
            snr_db,
            least,
            labels,
            background=known.background if background else None,
        )

    solution, for_all = solved(min_rate), None
    if len(solution.outage):
        tries = _TRIES_FOR_A_COMMON_RATE if mode is Mode.static else 0
        for_all = highest_common_rate(
            lambda least: solved(least).rates.min(), solution.rates.min(), min_rate, tries
        )
    all_open = all_open_rates(known.gains, snr_db)
    pattern = solution.apertures[:, sizes.cumsum() - 1] if binary else np.ones(len(sizes))
    improvable = analysis.can_improve(solvers.merge_slots(table, labels), pattern, sizes.astype(float))
    notes = list(solution.notes)
    if cases.shape[1] > 1:
        notes.append(
            f"rates are means over {cases.shape[1]} cases, and the other figures are of the middle one"
        )
    if background and not known.background.any():
        notes.append("the file has no background")
    result = {
        "apertures": solution.apertures.tolist(),
        "rates": solution.rates.tolist(),
        "sum_rate": solution.sum_rate,
        "outage": (solution.outage + 1).tolist(),
        "min_rate": min_rate,
        "min_rate_for_all": for_all,
        "all_open_rates": all_open.tolist(),
        "all_open_sum_rate": float(all_open.sum()),
        "coherence": analysis.coherence(table).tolist(),
        "gain_bound": [
            bound / users if bound < np.inf else None for bound in analysis.gain_bound(table).tolist()
        ],
        "improvable": improvable.tolist(),
        "notes": notes,
    }
    show(result, as_json, lambda _: _describe(result, binary))


def _describe(result: dict[str, Any], binary: bool) -> Iterator[str]:
    width = shutil.get_terminal_size().columns - 9
    yield from (f"{user:4}  |{sparkline(row, width)}|" for user, row in enumerate(result["apertures"], 1))
    yield ""
    figures = zip(
        *(result[key] for key in ("rates", "all_open_rates", "coherence", "gain_bound", "improvable")),
        strict=True,
    )
    yield from columns(
        [
            "user",
            "rate",
            "all open",
            "coherence",
            "gain at most",
            f"{'this pattern' if binary else 'all open'} improvable",
        ],
        [
            (user, *numbers, "any" if bound is None else bound, "yes" if improvable else "no")
            for user, (*numbers, bound, improvable) in enumerate(figures, 1)
        ],
    )
    yield f"\nSum rate {result['sum_rate']:.3f} bit/s/Hz, against {result['all_open_sum_rate']:.3f} all open."
    yield from outage_lines(result)
    yield from (f"Note: {note}." for note in result["notes"])
