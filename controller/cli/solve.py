"""lcxctl solve"""

import shutil
from collections.abc import Iterator
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from controller.cli.common import AsJson, RowsAre, Variable, columns, outage_lines, show, sparkline
from controller.errors import InputError

if TYPE_CHECKING:
    from controller.arrays import Complexes, Floats, Ints

_TRIES_FOR_A_COMMON_RATE = 6
"""In static mode, the most solves that are spent on finding a minimum rate that serves everyone."""
_MOST_SIZE_DIGITS = 8
_LABEL_COLUMNS = 9
"""Of the terminal, kept free beside each user's bars."""


class SolveMode(StrEnum):
    dynamic = "dynamic"
    static = "static"


class SolveMethod(StrEnum):
    best = "best"
    paper = "paper"


def solve(
    channels: Annotated[
        Path, typer.Argument(metavar="CHANNELS", help="A table of user, slot, re, im; or an array.")
    ],
    mode: Annotated[SolveMode, typer.Option(help="A vector per user, or one for all.")] = SolveMode.dynamic,
    binary: Annotated[bool, typer.Option("--binary", help="Each slot is open or shut.")] = False,
    method: Annotated[SolveMethod, typer.Option(help="Our solvers, or the paper's.")] = SolveMethod.best,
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
    from controller.config.layout import group_labels, group_sizes
    from controller.files.channels import read_channels
    from controller.files.matrices import ArrayChoice
    from controller.planning import solvers
    from controller.planning.solvers.fairness import highest_common_rate
    from controller.planning.solvers.metrics import all_open_rates

    known = read_channels(channels, ArrayChoice(variable, rows))
    users, slots = len(known), known.shape[-1]
    cases = known.gains.reshape(users, -1, slots)
    sizes = group_sizes(_parsed_groups(groups), slots, "--groups")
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
        tries = _TRIES_FOR_A_COMMON_RATE if mode is SolveMode.static else 0
        for_all = highest_common_rate(
            lambda least: solved(least).rates.min(), solution.rates.min(), min_rate, tries
        )
    all_open = all_open_rates(known.gains, snr_db)

    result = {
        "apertures": solution.apertures.tolist(),
        "rates": solution.rates.tolist(),
        "sum_rate": solution.sum_rate,
        "outage": (solution.outage + 1).tolist(),
        "min_rate": min_rate,
        "min_rate_for_all": for_all,
        "all_open_rates": all_open.tolist(),
        "all_open_sum_rate": float(all_open.sum()),
        **_analysis(cases, sizes, solution.apertures if binary else None),
        "notes": [*solution.notes, *_notes(cases.shape[1], background, bool(known.background.any()))],
    }
    show(result, as_json, lambda _: _describe(result, binary))


def _notes(cases: int, wants_background: bool, has_background: bool) -> Iterator[str]:
    if cases > 1:
        yield f"rates are means over {cases} cases, and the other figures are of the middle one"
    if wants_background and not has_background:
        yield "the file has no background"


def _parsed_groups(text: str) -> int | list[int]:
    parts = [part.strip() for part in text.split(",")]
    if not all(part.isdecimal() and len(part) <= _MOST_SIZE_DIGITS and int(part) > 0 for part in parts):
        raise InputError(f"--groups {text}: give one size, or sizes with commas between, as in 4,4,2")
    sizes = [int(part) for part in parts]
    return sizes[0] if len(sizes) == 1 else sizes


def _analysis(cases: "Complexes", sizes: "Ints", binary_apertures: "Floats | None") -> dict[str, Any]:
    """The paper's figures, which are of one case. Without binary apertures, "improvable" is of all open."""
    import numpy as np

    from controller.config.layout import group_labels
    from controller.planning.solvers import analysis, merge_slots

    middle = cases[:, cases.shape[1] // 2]
    pattern = np.ones(len(sizes)) if binary_apertures is None else binary_apertures[:, sizes.cumsum() - 1]
    improvable = analysis.can_improve(merge_slots(middle, group_labels(sizes)), pattern, sizes.astype(float))
    bounds = analysis.gain_bound(middle).tolist()
    return {
        "coherence": analysis.coherence(middle).tolist(),
        "gain_bound": [bound / len(cases) if bound < np.inf else None for bound in bounds],
        "improvable": improvable.tolist(),
    }


def _describe(result: dict[str, Any], binary: bool) -> Iterator[str]:
    width = shutil.get_terminal_size().columns - _LABEL_COLUMNS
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
