"""Spreads a study's trials over cores or a cluster, keeps each as it ends, and sums them up."""

import hashlib
import json
import re
import signal
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydantic import BaseModel, FiniteFloat, ValidationError
from scipy.special import stdtrit

from controller.arrays import Floats
from controller.cli.studies.catalogue import STUDIES, run_trial
from controller.config.loading import Override, load
from controller.control.assembly import RigConfig
from controller.errors import InputError, RigError
from controller.files.jsonl import Appender, read_records

_RELEVANT: dict[str, Any] = {
    "seed": True,
    "cable": True,
    "room": True,
    "radio": {"power_dbm", "noise_dbm", "max_feed_dbm", "bandwidth_hz"},
    "schedule": {"min_rate"},
    "actuators": {"groups", "levels"},
}

_DIGEST_CHARACTERS = 16
_UPPER_QUANTILE = 0.975
"""Of a two-sided 95% confidence interval."""
_DASK_TIMEOUT_S = 10

Trials = Iterator[dict[str, Any]]


class _Trial(BaseModel):
    settings: str
    trial: int
    results: dict[str, list[tuple[FiniteFloat, FiniteFloat]]]


class StudyMeans(NamedTuple):
    """Arrays are schemes × swept values × (sum rate, outage)."""

    schemes: list[str]
    means: Floats
    half_widths: Floats
    """Of the 95% confidence intervals. NaN with one trial."""
    trials: int


def setups_of(name: str, config: Path | None, overrides: Sequence[Override]) -> list[RigConfig]:
    study = STUDIES[name]
    return [load(RigConfig, config, [*overrides, (study.key, value)]) for value in study.values]


def run_study(
    name: str,
    setups: list[RigConfig],
    trials: int,
    journal: Path,
    spread: Callable[[str, list[RigConfig], list[int]], Trials],
    progress: Callable[[int, int], object],
) -> StudyMeans:
    """Trials that `journal` already holds for these settings are not run again."""
    settings = _digest(name, setups)
    done = {trial.trial: trial.results for trial in _kept(journal, len(setups)) if trial.settings == settings}
    missing = [trial for trial in range(trials) if trial not in done]
    progress(trials - len(missing), trials)
    with closing(Appender(journal, "study journal", b'{"version":')) as file:
        for count, record in enumerate(spread(name, setups, missing) if missing else (), 1):
            try:
                file.append({"version": 1, "settings": settings, **record})
            except OSError as error:
                raise InputError(
                    f"{journal}: cannot be written ({error.strerror}); free space and repeat"
                ) from None
            done[record["trial"]] = record["results"]
            progress(trials - len(missing) + count, trials)

    schemes = list(done[0])
    if any(list(done[trial]) != schemes for trial in range(trials)):
        raise InputError(f"{journal} is damaged; delete it to start again")
    values = np.array([list(done[trial].values()) for trial in range(trials)])
    return StudyMeans(schemes, values.mean(0), _half_widths(values), trials)


def _digest(name: str, setups: list[RigConfig]) -> str:
    """Defaults are left out, so that a key added by a later release does not orphan a journal."""
    relevant = [config.model_dump(include=_RELEVANT, exclude_defaults=True) for config in setups]
    return hashlib.sha256(json.dumps([name, *relevant]).encode()).hexdigest()[:_DIGEST_CHARACTERS]


def _half_widths(values: Floats) -> Floats:
    """Of the confidence intervals of the means over the first axis."""
    trials = len(values)
    if trials == 1:
        return np.full(values.shape[1:], np.nan)
    students_t = stdtrit(trials - 1, _UPPER_QUANTILE)
    return students_t * values.std(0, ddof=1) / np.sqrt(trials)


def _kept(journal: Path, points: int) -> Iterator[_Trial]:
    if not journal.exists():
        return
    for _, record in read_records(journal):
        try:
            trial = _Trial.model_validate(record)
        except ValidationError:
            continue  # Cut short by an interruption, so it is run again.
        if trial.results and all(len(row) == points for row in trial.results.values()):
            yield trial


def on_cores(jobs: int | None, name: str, setups: list[RigConfig], trials: list[int]) -> Trials:
    from joblib import Parallel, delayed

    parallel = Parallel(n_jobs=jobs or -1, return_as="generator_unordered")
    # Workers started now inherit this, so that Ctrl-C reaches only us, and we end them in good order.
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        results = parallel(delayed(run_trial)(name, setups, trial) for trial in trials)
    finally:
        signal.signal(signal.SIGINT, handler)
    with warnings.catch_warnings(action="ignore"), closing(results):  # It warns of trials cut short.
        yield from results


def on_cluster(address: str, name: str, setups: list[RigConfig], trials: list[int]) -> Trials:
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise InputError("--dask needs Dask; install this package again with its [dask] extra") from None
    if not re.fullmatch(r"((tcp|tls)://)?[\w.:\[\]-]+:\d{1,5}", address):
        raise InputError(f"--dask {address}: not a scheduler's address; write it as tcp://HOST:8786")
    try:
        client = Client(address, timeout=_DASK_TIMEOUT_S, set_as_default=False)
    except OSError:
        raise RigError(f"no Dask scheduler answers at {address}; check the address") from None
    with client:
        futures = [client.submit(run_trial, name, setups, trial, pure=False) for trial in trials]
        for future in as_completed(futures, loop=client.loop):
            if future.status != "finished":
                raise RigError(f"a Dask worker failed ({future.exception()!r}); install this release on each")
            yield future.result()


def as_csv(name: str, summary: StudyMeans) -> str:
    study = STUDIES[name]
    lines = [f"{study.key.rpartition('.')[2]},scheme,trials,sum_rate,sum_rate_ci95,outage,outage_ci95"]
    for scheme, means, widths in zip(summary.schemes, summary.means, summary.half_widths, strict=True):
        for value, mean, width in zip(study.values, means, widths, strict=True):
            figures = ("" if np.isnan(x) else f"{x:.6f}" for x in (mean[0], width[0], mean[1], width[1]))
            lines.append(f'{value:g},"{scheme}",{summary.trials},{",".join(figures)}')
    return "\n".join(lines) + "\n"
