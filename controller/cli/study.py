"""lcxctl study"""

from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from controller.cli.common import AsJson, ConfigPath, Overrides, backup_lines, show
from controller.errors import InputError

Name = StrEnum("Name", "power rate width users groups resolution bandwidth all")


def study(
    name: Annotated[Name, typer.Argument(metavar="NAME", help="What to sweep.")],
    config: ConfigPath = None,
    trials: Annotated[
        int, typer.Option(min=1, max=10**6, metavar="N", help="Random rooms at each value.")
    ] = 100,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for tables and plots.")] = Path(
        "studies"
    ),
    jobs: Annotated[
        int | None, typer.Option(min=1, max=1024, metavar="N", help="Processes. Default: one per core.")
    ] = None,
    dask: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Use this Dask scheduler instead.")
    ] = None,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Compare the paper's schemes and ours over random rooms. Repeat the command to resume it."""
    from controller.cli.progress import progress
    from controller.cli.studies import running
    from controller.cli.studies.catalogue import STUDIES
    from controller.cli.studies.plot import study_png
    from controller.files.outputs import Outputs

    chosen = {
        each: running.setups_of(each, config, overrides or ()) for each in STUDIES if name in (each, "all")
    }
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"--out {out}: cannot be made a folder ({error.strerror}); pick another") from None
    spread = partial(running.on_cluster, dask) if dask else partial(running.on_cores, jobs)
    outputs = Outputs(config)
    for each, setups in chosen.items():
        journal, table, plot = (out / f"{each}{suffix}" for suffix in (".trials.jsonl", ".csv", ".png"))
        outputs.check(journal, table, plot)
        with progress(f"trials of {each}") as report:
            summary = running.run_study(each, setups, trials, journal, spread, report)
        outputs.write(table, running.as_csv(each, summary))
        outputs.write(plot, study_png(STUDIES[each], summary))
    result = outputs.as_record()
    show(result, as_json, lambda _: [*(f"Wrote {file}" for file in result["files"]), *backup_lines(result)])
