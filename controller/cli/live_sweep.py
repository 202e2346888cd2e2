"""The work behind `lcxctl calibrate sweep`: what to keep, what to resume, and the sweep itself."""

import re
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from controller.assembly import Bench, Site
from controller.calibration.applying import as_measured
from controller.calibration.journal import Journal, header_of
from controller.calibration.replacing import earlier_timings
from controller.calibration.stored import Calibration, Curve, MoveTime
from controller.calibration.verdicts import judge
from controller.cli.common import warn
from controller.cli.operating import operate, run_until_signalled
from controller.cli.progress import progress
from controller.config.layout import Layout
from controller.control import Control
from controller.errors import InputError


class Swept(NamedTuple):
    calibration: Calibration
    actuators: list[int]
    """Those that were measured now."""
    unsafe: list[str]


@contextmanager
def sweep_rig(site: Site, slots: str | None, out: Path) -> Iterator[Swept]:
    """Yields the calibration. Its journal is deleted only once the caller has stored it."""
    actuators, settings = _actuators(slots, site.layout), site.setup.calibration
    kept = _kept(site, out, actuators) if slots and out.exists() else []
    timings, _ = earlier_timings(out, site.identity)
    partial = out.with_name(out.name + ".partial")
    bench = _bench(site, kept or _in_use(site, partial), timings)
    receiver, control = bench.receivers([settings.receiver])[settings.receiver], Control(bench)
    shut = bench.site.actuators.layout.shut
    header = {"rig": site.identity.model_dump(), "shut": shut.tolist(), "has_phase": receiver.has_phase}
    journal = Journal(partial, header | settings.model_dump(include={"steps", "receiver"}))
    if journal.readings:
        warn(f"resuming from {sum(map(len, journal.readings.values()))} readings in {journal.path}")
    with closing(journal), progress("readings") as report:
        try:
            sweeps = operate(control, lambda: control.sweep(receiver, actuators, journal, report), [receiver])
        except BaseException:
            if any(journal.readings.values()):
                warn(f"the readings so far are in {journal.path}; repeat the command to carry on")
            raise

    sweeps = [
        replace(each, backwards=bool(each.shut != site.layout.shut[each.actuator - 1])) for each in sweeps
    ]
    curves = judge(sweeps, kept, common_baseline=True)
    unsafe = control.unsafe
    if (as_measured(site.layout, curves).shut != shut).any():  # The safe state left those ones open.
        again = Control(_bench(site, curves, timings))
        boards = run_until_signalled(again.clock, again.make_safe())
        unsafe = [f"board {each.board}: {each.state}" for each in boards if not each.safe]
    yield Swept(Calibration(rig=site.identity, actuators=curves), actuators, unsafe)
    if not any(readings and number not in actuators for number, readings in journal.readings.items()):
        journal.path.unlink(missing_ok=True)


def _bench(site: Site, curves: list[Curve], timings: list[MoveTime]) -> Bench:
    return Bench(site.with_shut_ends_of(curves).for_measuring(timings), prefer_virtual=True)


def _in_use(site: Site, partial: Path) -> list[Curve]:
    """The curves that the config names, if they fit this rig. They know which end is shut."""
    if header_of(partial).get("shut") == site.layout.shut.tolist():
        return []  # It was begun without them, and must go on in the same way.
    calibration = Calibration.read_if_usable(site.setup.calibration.file)
    fits = calibration and calibration.rig and not calibration.rig.differences(site.identity)
    return calibration.actuators if calibration and fits else []


def _kept(site: Site, out: Path, redone: list[int]) -> list[Curve]:
    earlier = Calibration.read(out)
    if (
        differences := earlier.rig.differences(site.identity, but_for=redone)
        if earlier.rig
        else ["having no rig"]
    ):
        raise InputError(
            f"{out} is from another rig (it differs in {', '.join(differences)}), "
            "so slots cannot be redone into it; pick another --out"
        )
    return earlier.actuators


def _actuators(slots: str | None, layout: Layout) -> list[int]:
    count = len(layout.actuator_of)
    chosen: set[int] = set()
    for part in (f"1-{count}" if slots is None else slots).split(","):
        ends = re.fullmatch(r"\s*(\d{1,6})(?:-(\d{1,6}))?\s*", part)
        if not ends or not 1 <= int(ends[1]) <= int(ends[2] or ends[1]) <= count:
            raise InputError(f"--slots {slots}: give slots from 1 to {count}, as in 3,7-9")
        chosen.update((layout.actuator_of[int(ends[1]) - 1 : int(ends[2] or ends[1])] + 1).tolist())
    return sorted(chosen)
