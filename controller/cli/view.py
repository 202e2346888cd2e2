"""What a run shows while it lasts: a live panel on a terminal, and plain lines otherwise."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TextIO

from rich.console import Console
from rich.live import Live
from rich.text import Text

from controller.cli.common import sparkline
from controller.control import Control
from controller.frames.events import DwellEnded, Event, Fault, GlideGrant, Grant, PlanAdopted
from controller.frames.profile import LatestFrame, sampled
from controller.scheduling.revising import REVISED


@contextmanager
def watching(control: Control, quiet: bool) -> Iterator[None]:
    """With `quiet`, only faults are shown, on standard error."""
    console = Console()
    if quiet or not (sys.stdout.isatty() and console.is_interactive):
        stream = sys.stderr if quiet else sys.stdout
        with control.listening(_Lines(stream, quiet)):
            yield
    else:
        panel = _Panel(control, console)
        control.events.listeners.append(panel.note)
        live = Live(console=console, get_renderable=panel.render, refresh_per_second=10)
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
            if not (
                event.reason == self._reason and event.reason.endswith(REVISED)
            ):  # Those come every dwell.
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

    def note(self, event: Event) -> None:
        if isinstance(event, Grant):
            self._grants = (*self._grants[-255:], event)
        elif isinstance(event, Fault):
            self._faults = (*self._faults[-3:], event)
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
        text.append(f"  user  planned  {kind}  apertures, from the feed\n", "dim")
        peak = max(map(max, plan.apertures)) or 1
        rows = list(zip(plan.users, plan.rates, plan.apertures, strict=True))
        most = max(self._console.height - 14, 4)
        first = plan.users.index(on_air) // most * most if on_air in plan.users else 0
        for user, rate, apertures in rows[first : first + most]:
            slots = [apertures[actuator] / peak for actuator in control.parts.loaded.layout.actuator_of]
            rates = f"{rate:7.3f}  {self._delivered.get(user, 0):9.3f}"
            bars = sparkline(slots, self._console.width - 29)
            line = f"{'>' if user == on_air else ' '} {user:4}  {rates}  {bars}"
            text.append(line + "\n", "bold cyan" if user == on_air else "")
        if stretches := self._latest.stretches:
            granted, delivered = sampled(stretches, max(self._console.width - 29, 1))
            top = max(granted.max(), delivered.max()) or 1
            for name, values in (("planned", granted), (kind, delivered)):
                text.append(
                    f"{name + ' through a frame':27} {sparkline((values / top).tolist(), len(values))}\n"
                )
        text.append(f"goodput {self._goodput:.3f} bit/s/Hz, {tally.missed} of {tally.dwells} dwells missed\n")
        links, up = control.links(), control.boards_ready
        trip_ms = max(link.round_trip_ms for link in links)
        text.append(
            f"link: {up} of {len(links)} boards ready, {sum(link.retries for link in links)} retries in "
            f"{sum(link.requests for link in links)} requests, round trip {trip_ms:.1f} ms",
            "" if up == len(links) else "red",
        )
        for fault in self._faults:
            text.append("\n" + _fault_line(fault), "yellow")
        return text
