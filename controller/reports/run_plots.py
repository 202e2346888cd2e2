"""The pictures in a run's report."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import uniform_filter

from controller.arrays import Complexes, Floats
from controller.frames.events import PlanAdopted
from controller.frames.profile import Stretch
from controller.reports.figures import new_figure
from controller.reports.history import History

_MOST_MAPS = 6
_MOST_LINES = 10
_ROUNDING_MS = 0.05


class Geometry(NamedTuple):
    length_m: float
    width_m: float
    wavelength_m: float
    slots_x_m: Floats
    users: Floats
    """Rows of x, y, z."""
    channels: Callable[[Floats], Complexes]
    """From such rows to points × slots."""


def goodput_figure(history: History) -> Figure:
    figure, (rates, missed) = new_figure(2, 1, 9, 4.2, sharex=True, height_ratios=[4, 1])
    times, lost, goodput = history.series()
    unit, seconds = next(
        pair for pair in (("h", 3600), ("min", 60), ("s", 1)) if times.max() >= 5 * pair[1] or pair[1] == 1
    )
    marker = "o" if len(times) < 40 else ""
    # Break the lines where no frames ran, as during a sounding or a stop.
    steps = np.diff(times)
    gaps = np.flatnonzero(steps > 3 * np.median(steps)) + 1 if len(steps) else np.zeros(0, int)
    times, lost = np.insert(times, gaps, times[gaps]), np.insert(lost, gaps, 0)
    for user, unbroken in goodput.items():
        values = np.insert(unbroken, gaps, np.nan)
        rates.plot(times / seconds, values, marker=marker, markersize=3, linewidth=1.2, label=f"user {user}")
    if len(goodput) <= _MOST_LINES:
        rates.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    rates.set(ylabel="goodput (bit/s/Hz)", ylim=(0, 1.1 * rates.get_ylim()[1]))
    missed.fill_between(times / seconds, 100 * lost, step="mid", color="tab:red", linewidth=0.5)
    missed.set(xlabel=f"time ({unit})", ylabel="missed (%)", ylim=(0, max(1, 110 * lost.max())))
    return figure


def glide_figure(stretches: list[Stretch], is_true: bool) -> Figure:
    """Without an emulator's truth, only what was granted is known."""
    figure, (axes,) = new_figure(1, 1, 9, 3)
    edges_ms, rates = [0.0], []
    for each in stretches:
        if each.start_ms > edges_ms[-1] + _ROUNDING_MS:  # Nothing was granted in between.
            edges_ms.append(each.start_ms)
            rates.append((0.0, 0.0))
        edges_ms.append(each.stop_ms)
        rates.append((each.granted, each.delivered))
        if each.moving:
            axes.axvspan(each.start_ms, each.stop_ms, color="0.9", linewidth=0, zorder=0)
    granted, delivered = np.transpose(rates)
    if is_true:
        axes.stairs(delivered, edges_ms, baseline=None, color="tab:blue", linewidth=1.5, label="delivered")
    axes.stairs(
        granted, edges_ms, baseline=None, color="tab:orange", linestyle="--", linewidth=1.5, label="planned"
    )
    users = {each.user for each in stretches}
    for user in users if len(users) <= _MOST_LINES else ():
        times_ms = [time for each in stretches if each.user == user for time in (each.start_ms, each.stop_ms)]
        middle = ((min(times_ms) + max(times_ms)) / 2, 0.05)
        axes.annotate(f"user {user}", middle, xycoords=("data", "axes fraction"), ha="center")
    axes.set(xlabel="time in the frame (ms)", ylabel="rate on the air (bit/s/Hz)", ylim=(0, None))
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure


def apertures_figure(plan: PlanAdopted, sizes: list[int]) -> Figure:
    height = min(0.35 * len(plan.users), 5) + 0.6
    figure, (image, travel) = new_figure(2, 1, 9, height + 2, sharex=True, height_ratios=[height, 1.2])
    apertures = np.repeat(plan.apertures, sizes, axis=1)
    extent = (0.5, apertures.shape[1] + 0.5, len(apertures) - 0.5, -0.5)
    shown = image.imshow(
        apertures, aspect="auto", cmap="Blues", vmin=0, extent=extent, interpolation="nearest"
    )
    image.set_yticks(
        range(len(plan.users)),
        [f"user {user}" for user in plan.users],
        fontsize=9 if len(plan.users) < 25 else 5,
    )
    image.grid(False)
    figure.colorbar(shown, ax=image, label="aperture", pad=0.01)
    travel.stairs(np.repeat(plan.travel, sizes), np.arange(sum(sizes) + 1) + 0.5, fill=True, color="tab:gray")
    travel.set(xlabel="slot, from the feed", ylabel="strokes\nper frame", ylim=(0, None))
    travel.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def timing_figure(history: History) -> Figure:
    figure, axes = new_figure(1, 2, 9, 2.6)
    labels = ("guard (ms)", "notice: from a grant to its start (ms)")
    for each, counts, label in zip(axes, (history.guards_ms, history.notices_ms), labels, strict=True):
        span = (min(0, *counts), 1.1 * max(1, *counts))
        each.hist(list(counts), weights=list(counts.values()), bins=50, range=span)
        each.set(xlabel=label, ylabel="dwells")
        each.yaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def coverage_figure(plan: PlanAdopted, sizes: list[int], snr_db: float, room: Geometry) -> Figure | None:
    """For each user's dwell: the local mean SNR over the floor, and the fine pattern around the user."""
    dwells = [index for index, user in enumerate(plan.users) if 1 <= user <= len(room.users)][:_MOST_MAPS]
    if not dwells:
        return None
    weights = np.repeat(plan.apertures, sizes, axis=1)[dwells].T * np.sqrt(np.abs(plan.feed_gains))[dwells]

    def snr(centre: Floats, width: float, height: float, columns: int, rows: int) -> Floats:
        xs, ys = (
            centre[0] + np.linspace(-0.5, 0.5, columns) * width,
            centre[1] + np.linspace(-0.5, 0.5, rows) * height,
        )
        lines = [
            room.channels(np.column_stack([xs, np.full(columns, y), np.zeros(columns)])) @ weights for y in ys
        ]
        return np.abs(lines) ** 2 * 10 ** (snr_db / 10) + 1e-12

    floor = 10 * np.log10(
        uniform_filter(snr(np.zeros(2), room.length_m, room.width_m, 240, 100), (5, 5, 1)).clip(1e-12)
    )
    near = 6 * room.wavelength_m
    close_ups = [
        10 * np.log10(snr(room.users[plan.users[d] - 1], near, near, 61, 61)[..., n])
        for n, d in enumerate(dwells)
    ]
    top = max(floor.max(), *(patch[30, 30] for patch in close_ups))
    style = {"origin": "lower", "cmap": "magma", "vmin": top - 35, "vmax": top}

    figure, axes = new_figure(len(dwells), 2, 9, 2.3 * len(dwells) + 0.3, width_ratios=[2.6, 1])
    for n, (whole, zoom) in enumerate(zip(axes[::2], axes[1::2], strict=True)):
        user = plan.users[dwells[n]]
        extent = np.array([-room.length_m, room.length_m, -room.width_m, room.width_m]) / 2
        shown = whole.imshow(floor[..., n], extent=extent, aspect="auto", **style)
        opened = weights[:, n] / (weights[:, n].max() or 1)
        whole.scatter(
            room.slots_x_m, 0 * room.slots_x_m, s=1 + 25 * opened, color="deepskyblue", linewidths=0
        )
        whole.plot(*room.users[user - 1, :2], "w+", markersize=12, markeredgewidth=2)
        whole.set(title=f"User {user}'s dwell", ylabel="y (m)", xlim=extent[:2])
        zoom.imshow(close_ups[n], extent=np.array([-50, 50, -50, 50]) * near, **style)
        zoom.plot(0, 0, "+", color="deepskyblue", markersize=10)
        zoom.set(title=f"{close_ups[n][30, 30]:.1f} dB at the user")
        whole.grid(False)
        zoom.grid(False)
    axes[-2].set(xlabel="x (m)")
    axes[-1].set(xlabel="cm from the user")
    figure.colorbar(shown, ax=axes, label="SNR (dB)", aspect=20 + 10 * len(dwells), pad=0.01)
    return figure
