"""One self-contained HTML page about a run. Every piece of text from the log is escaped."""

import base64
from collections.abc import Iterable, Iterator, Sequence
from html import escape

from matplotlib.figure import Figure

from controller.cli import wording
from controller.cli.reports import run_plots
from controller.cli.reports.history import History
from controller.cli.reports.movement import movement_figure
from controller.errors import listed
from controller.files.figures import png
from controller.limits import MAX_USERS
from controller.serving.summary import Totals

_BUSIEST_SHOWN = 5
_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2330; background: #fff; }
body { max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { margin-bottom: 0; }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #d8dde6; }
img { max-width: 100%; }
p { color: #46506a; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem 1.4rem .2rem 0; text-align: left; vertical-align: top; }
tr { border-bottom: 1px solid #edf0f4; }
th, td:not(:last-child) { white-space: nowrap; }
.tiles { display: flex; flex-wrap: wrap; gap: .8rem; margin: 1.2rem 0; }
.tiles div { flex: 1 1 9rem; background: #f2f5f9; border-radius: 6px; padding: .7rem 1rem; }
.tiles b { display: block; font-size: 1.6rem; }
</style>"""


def render(history: History, room: run_plots.FloorPlan | None) -> str:
    sections = [*_summary(history), *_plots(history, room), *_wear(history), *_faults(history)]
    return "\n".join([_HEAD, *sections, "</html>\n"])


def _summary(history: History) -> Iterator[str]:
    header, summary = history.header, history.tally.totals()
    basis = "delivered in the emulator" if _has_truth(history) else "estimated, not measured"
    when = f"started {header.started}" if header.started else "on the virtual clock"
    yield f"<title>lcxctl: {escape(header.name)}</title>\n<h1>{escape(header.name)}</h1>"
    yield _text(
        f"Run {history.number} of {history.runs} in this log, {when}. "
        f"{sum(header.sizes)} slots, {header.mode} mode, {header.dwell_ms:g} ms dwells. "
        f"Channels: {header.channels_source}. Curves: {header.curves_source}."
    )
    if not history.ended:
        yield _text("The log has no end record: the run is still going, or was killed, or the disk filled.")
    if history.damaged_lines:
        yield _text(f"Damaged lines passed over: {history.damaged_lines}.")
    tiles = {
        f"bit/s/Hz of goodput, {basis}": f"{summary['goodput']:.2f}",
        "bit/s/Hz planned, after guards and glides": f"{summary['planned_goodput']:.2f}",
    }
    if baseline := history.baseline:
        all_open = (
            f"bit/s/Hz with every slot open, fed {baseline['all_open_feed_dbm']:.1f} dBm, as calculated"
        )
        tiles[all_open] = f"{baseline['all_open_sum_rate']:.2f}"
    elif history.all_open_goodput is not None:
        all_open = (
            "bit/s/Hz with every slot open, as calculated at equal radiated power, less users in outage"
        )
        tiles[all_open] = f"{history.all_open_goodput:.2f}"
    tiles |= {
        f"dwells missed, of {summary['dwells']:,}": f"{summary['missed_dwells']:,}",
        "faults and notices": f"{sum(summary['faults'].values()):,}",
    }
    yield (
        '<div class="tiles">'
        + "".join(f"<div><b>{value}</b>{name}</div>" for name, value in tiles.items())
        + "</div>"
    )
    if summary["paused_s"]:
        yield _text(
            f"The goodput counts {summary['paused_s']:.1f} s for which soundings took everyone off the air."
        )
    if summary["outage"]:
        has_own = any(each["min_rate"] != header.min_rate for each in summary["users"])
        minimum = "their minimum rate" if has_own else f"the minimum rate of {header.min_rate:g}"
        yield _text(f"Under {minimum}: {listed('user', summary['outage'], MAX_USERS)}.")
    yield _user_table(summary, _has_truth(history))
    yield "<h2>SNR and gain</h2>"
    yield _table(*wording.decibel_table(summary["users"], baseline, _has_truth(history)))
    if baseline:
        all_open = "; ".join(wording.baseline_lines(baseline))
        yield _text(
            f"{wording.DECIBEL_NOTE} All open gives {baseline['all_open_goodput']:.3f} bit/s/Hz {all_open}."
        )


def _has_truth(history: History) -> bool:
    """Whether an emulator told what was delivered. Otherwise the controller estimated it."""
    return history.header.goodput_source == "emulator"


def _user_table(summary: Totals, has_truth: bool) -> str:
    headings = [
        "user",
        "planned rate",
        "delivered rate" if has_truth else "estimated rate",
        "goodput" if has_truth else "estimated goodput",
    ]
    rows = [
        [
            each["user"],
            *(f"{value:.3f}" for value in (each["planned_rate"], each["delivered_rate"], each["goodput"])),
        ]
        for each in summary["users"]
    ]
    if any(each["measured_rate"] is not None for each in summary["users"]):
        headings.append("measured rate")
        for row, each in zip(rows, summary["users"], strict=True):
            row.append("-" if each["measured_rate"] is None else f"{each['measured_rate']:.3f}")
    return _table(headings, rows)


def _plots(history: History, room: run_plots.FloorPlan | None) -> Iterator[str]:
    if not history.tally.dwells:
        yield _text("No dwell was completed.")
        return
    yield "<h2>Goodput</h2>"
    if history.frames_per_bin > 1:
        yield _text(f"Each point is the mean of {history.frames_per_bin} frames.")
    yield _image(run_plots.goodput_figure(history), "Goodput of each user over time")
    yield from _apertures_and_coverage(history, room)
    yield from _gliding(history)
    if history.movements.has_news:
        yield "<h2>Movement</h2>" + _text(
            "Left: each user's path or, with no positions, what was measured against their first plan. "
            "Right: their rate in each dwell. At most eight users are shown."
        )
        figure = movement_figure(history.movements, _has_truth(history))
        yield _image(figure, "Each user's path or drift, and their planned and measured rate")
    if history.guards_ms:
        figure = run_plots.timing_figure(history)
        yield "<h2>Timing</h2>" + _image(figure, "Guards, and the notice given of grants")


def _gliding(history: History) -> Iterator[str]:
    stretches = history.latest_frame.stretches
    if not stretches:
        return
    caption = (
        "The last whole frame that glided, with the users in the order that the plan chose. "
        "Shutters move in the grey parts. The rate is 0 where a piece was too weak to grant."
    )
    if _has_truth(history):
        totals = history.tally.totals()
        caption += (
            f" Of {totals['moving_pieces']:,} moving pieces, {totals['short_pieces']:,} fell over 1 dB short."
        )
    yield "<h2>Gliding</h2>" + _text(caption)
    yield _image(
        run_plots.glide_figure(stretches, _has_truth(history)), "Rate against time through one frame"
    )


def _apertures_and_coverage(history: History, room: run_plots.FloorPlan | None) -> Iterator[str]:
    header, plan = history.header, history.plan
    if not plan:
        return
    yield "<h2>Apertures</h2>" + _text(f"Plan {plan.number}, the last in use. {plan.reason}.")
    yield _image(run_plots.apertures_figure(plan, header.sizes), "Apertures and travel along the cable")
    yield "<h2>Coverage</h2>"
    if room and (coverage := run_plots.coverage_figure(plan, header.sizes, header.snr_db, room)):
        yield _text(
            "Calculated from the room model under the planned apertures, with no loading. "
            "Left: the local mean over the floor, with the slots as dots. "
            "Right: the fine pattern, in which signals add up at the user."
        )
        yield _image(coverage, "SNR over the floor during each user's dwell")
    else:
        yield _text("The room's geometry is not known, so there is no map.")


def _wear(history: History) -> Iterator[str]:
    if not history.wear:
        return
    moves, reversals, travel = history.wear["moves"], history.wear["reversals"], history.wear["travel"]
    busiest = sorted(range(len(moves)), key=lambda row: (-reversals[row], -travel[row]))[:_BUSIEST_SHOWN]
    rows = [(row + 1, moves[row], reversals[row], f"{travel[row]:.2f}") for row in busiest]
    yield "<h2>Wear</h2>" + _text(
        "Over the whole run, the busiest actuators first. Two reversals make a cycle."
    )
    yield _table(
        ["actuator", "moves", "reversals", "travel (strokes)"],
        [*rows, (f"all {len(moves)}", sum(moves), sum(reversals), f"{sum(travel):.2f}")],
    )


def _faults(history: History) -> Iterator[str]:
    counts, shown = history.tally.faults, [*history.first_faults, *history.last_faults]
    yield "<h2>Faults</h2>" + _text(", ".join(f"{kind} {count}" for kind, count in counts.items()) or "None.")
    if len(shown) < counts.total():
        yield _text(f"The first and last {len(shown) // 2} are listed.")
    if shown:
        yield _table(
            ["time (s)", "kind", "what happened"], [(f"{f.time_s:.2f}", f.kind, f.message) for f in shown]
        )


def _text(words: str) -> str:
    return f"<p>{escape(words)}</p>"


def _table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def row(tag: str, cells: Sequence[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"

    return "\n".join(["<table>", row("th", headings), *(row("td", cells) for cells in rows), "</table>"])


def _image(figure: Figure, description: str) -> str:
    data = base64.b64encode(png(figure)).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">'
