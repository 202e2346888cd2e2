"""What a run shows while it lasts: a live panel on a terminal, and plain lines otherwise."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TextIO

from rich.console import Console
from rich.live import Live
from rich.text import Text

from controller.cli.common import sparkline, warn
from controller.control.control import Control
from controller.control.warnings import LifeWarning
from controller.planning.revising import REVISED
from controller.serving.events import DwellEnded, Event, Fault, GlideGrant, Grant, PlanAdopted
from controller.serving.rate_profile import LatestFrame, sampled

_REFRESHES_PER_S = 10
_GRANTS_KEPT = 256
"""Grants are announced ahead of time, so the one on the air is looked for among the latest few."""
_FAULTS_SHOWN = 4
_OTHER_LINES = 19
"""Of the terminal, kept for everything but the users' rows."""
_FEWEST_USER_ROWS = 4
_LABEL_COLUMNS = 29
"""Of the terminal, kept free beside each row of bars."""


@contextmanager
def watching(control: Control, quiet: bool) -> Iterator[None]:
    """With `quiet`, only faults and warnings are shown, on standard error."""
    console = Console()
    if quiet or not (sys.stdout.isatty() and console.is_interactive):
        stream = sys.stderr if quiet else sys.stdout
        with control.listening(_Lines(stream, quiet), LifeWarning(control.config, warn)):
            yield
    else:
        panel = _Panel(control, console)
        control.events.listeners.append(panel.note)
        live = Live(console=console, get_renderable=panel.render, refresh_per_second=_REFRESHES_PER_S)
        live.start()
        try:
            yield
        finally:
            with suppress(OSError):  # The terminal has hung up.
                live.stop()


def _fault_line(fault: Fault) -> str:
    return f"{fault.time_s:8.2f} s  {fault.kind}: {fault.message}"


class _Lines:
    """One line for each frame, plan and fault."""

    def __init__(self, stream: TextIO, faults_only: bool) -> None:
        self._stream, self._faults_only = stream, faults_only
        self._frame: list[DwellEnded] = []
        self._reason = ""

    def __call__(self, event: Event) -> None:
        if isinstance(event, Fault):
            self._say(_fault_line(event))
        elif self._faults_only:
            return
        elif isinstance(event, PlanAdopted):
            is_another_revision = event.reason == self._reason and event.reason.endswith(REVISED)
            if not is_another_revision:  # Those come every dwell.
                self._say(f"{event.time_s:8.2f} s  plan {event.number}: {event.reason}")
            self._reason = event.reason
        elif isinstance(event, DwellEnded):
            self._frame = [*(dwell for dwell in self._frame if dwell.frame == event.frame), event]
            if len(self._frame) == event.users:
                goodput = sum(dwell.goodput / (dwell.turns or dwell.users) for dwell in self._frame)
                missed = sum(dwell.missed for dwell in self._frame)
                end_s = event.start_s + (event.length_ms or 0) / 1e3
                self._say(f"{end_s:8.2f} s  frame {event.frame}: goodput {goodput:.3f}, {missed} missed")

    def _say(self, line: str) -> None:
        with suppress(OSError):
            print(line, file=self._stream, flush=True)


class _Panel:
    """`note` runs in the frame loop and only stores; `render` runs in rich's own thread."""

    def __init__(self, control: Control, console: Console) -> None:
        self._control, self._console = control, console
        self._grants: tuple[Grant, ...] = ()
        self._faults: tuple[Fault, ...] = ()
        self._delivered: dict[int, float] = {}
        self._goodput, self._latest = 0.0, LatestFrame()
        self._warnings: list[str] = []
        self._life_warning = LifeWarning(control.config, self._warnings.append)

    def note(self, event: Event) -> None:
        self._life_warning(event)
        if isinstance(event, Grant):
            self._grants = (*self._grants, event)[-_GRANTS_KEPT:]
        elif isinstance(event, Fault):
            self._faults = (*self._faults, event)[-_FAULTS_SHOWN:]
        elif isinstance(event, PlanAdopted):
            self._delivered = {user: self._delivered.get(user, 0) for user in event.users}
        elif isinstance(event, DwellEnded):
            self._delivered[event.user] = event.delivered_rate
            self._latest.note(event)
            self._goodput = self._control.tally.goodput

    def render(self) -> Text:
        control, text = self._control, Text()
        tally, plan, state = control.tally, control.tally.plan, control.state()
        stop = "stopped" if state.stopped else "stopping, NOT SAFE YET"
        if control.is_ending:
            stop = "ended" if state.stopped else "ending, not safe yet"
        if not plan:
            return Text(stop if state.stop_wanted else "Connecting and planning...")
        grant = next((each for each in self._grants if each.start_s <= state.time_s < each.stop_s), None)
        on_air, doing = (grant.user, f"serving user {grant.user}") if grant else (None, "guard")
        if isinstance(grant, GlideGrant) and grant.moving:
            doing += ", gliding"
        kind = "delivered" if control.parts.truth else "estimated"
        text.append(
            f"frame {state.frame}  {state.time_s:.1f} s  {stop if state.stop_wanted else doing}\n", "bold"
        )
        text.append(f"{plan.reason}\n", "dim")
        text.append(f"  user  planned  {kind}  apertures, from the feed\n", "dim")
        self._add_users(text, plan, on_air)
        self._add_frame_profile(text, kind)
        text.append(f"goodput {self._goodput:.3f} bit/s/Hz, {tally.missed} of {tally.dwells} dwells missed\n")
        self._add_links(text)
        for line in (*self._warnings, *map(_fault_line, self._faults)):
            text.append("\n" + line, "yellow")
        return text

    def _add_users(self, text: Text, plan: PlanAdopted, on_air: int | None) -> None:
        """If they do not all fit, the page with the user who is on the air is shown."""
        peak = max(map(max, plan.apertures)) or 1
        rows = list(zip(plan.users, plan.rates, plan.apertures, strict=True))
        per_page = max(self._console.height - _OTHER_LINES, _FEWEST_USER_ROWS)
        page = plan.users.index(on_air) // per_page if on_air in plan.users else 0
        actuator_of = self._control.parts.loaded.layout.actuator_of
        for user, rate, apertures in rows[page * per_page : (page + 1) * per_page]:
            slots = [apertures[actuator] / peak for actuator in actuator_of]
            rates = f"{rate:7.3f}  {self._delivered.get(user, 0):9.3f}"
            bars = sparkline(slots, self._console.width - _LABEL_COLUMNS)
            pointer, style = (">", "bold cyan") if user == on_air else (" ", "")
            text.append(f"{pointer} {user:4}  {rates}  {bars}\n", style)

    def _add_frame_profile(self, text: Text, kind: str) -> None:
        stretches = self._latest.stretches
        if not stretches:
            return
        granted, delivered = sampled(stretches, max(self._console.width - _LABEL_COLUMNS, 1))
        top = max(granted.max(), delivered.max()) or 1
        for name, values in (("planned", granted), (kind, delivered)):
            bars = sparkline((values / top).tolist(), len(values))
            text.append(f"{name + ' through a frame':27} {bars}\n")

    def _add_links(self, text: Text) -> None:
        links, ready = self._control.links(), self._control.boards_ready
        trip_ms = max(link["round_trip_ms"] for link in links)
        retries, requests = sum(link["retries"] for link in links), sum(link["requests"] for link in links)
        traffic = f"{retries} retries in {requests} requests, round trip {trip_ms:.1f} ms"
        if self._control.is_ending:  # Boards that have been let go are not ready, and should not be.
            text.append(f"link: {traffic}")
        else:
            style = "" if ready == len(links) else "red"
            text.append(f"link: {ready} of {len(links)} boards ready, {traffic}", style)
