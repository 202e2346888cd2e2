"""The pictures in a run's report."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import uniform_filter

from controller.arrays import Complexes, Floats
from controller.cli.reports.history import History
from controller.files.figures import new_figure
from controller.serving.events import PlanAdopted
from controller.serving.rate_profile import RateSegment

_MOST_MAPS = 6
_MOST_NAMED_USERS = 10
_MOST_MARKED_POINTS = 40
_GAP_OVER_USUAL_STEP = 3
_FEWEST_TIME_UNITS = 5
"""A time axis is in the largest unit of which the run lasts this many."""
_ROUNDING_MS = 0.05
"""A shorter gap between two grants is only the log's rounding."""
_FLOOR_POINTS = (240, 100)
"""Along the room, and across it."""
_LOCAL_MEAN_POINTS = 5
_CLOSE_UP_WAVELENGTHS = 6
_CLOSE_UP_POINTS = 61
"""Each way. It is odd, so that the user is at one of them."""
_COLOUR_RANGE_DB = 35
_LEAST_SNR = 1e-12


class FloorPlan(NamedTuple):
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
    unit, seconds = _time_unit(times.max())
    marker = "o" if len(times) <= _MOST_MARKED_POINTS else ""
    # Break the lines where no frames ran, as during a sounding or a stop.
    steps = np.diff(times)
    gaps = (
        np.flatnonzero(steps > _GAP_OVER_USUAL_STEP * np.median(steps)) + 1
        if len(steps)
        else np.zeros(0, int)
    )
    times, lost = np.insert(times, gaps, times[gaps]), np.insert(lost, gaps, 0)
    for user, unbroken in goodput.items():
        values = np.insert(unbroken, gaps, np.nan)
        rates.plot(times / seconds, values, marker=marker, markersize=3, linewidth=1.2, label=f"user {user}")
    if len(goodput) <= _MOST_NAMED_USERS:
        rates.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    rates.set(ylabel="goodput (bit/s/Hz)", ylim=(0, 1.1 * rates.get_ylim()[1]))
    missed.fill_between(times / seconds, 100 * lost, step="mid", color="tab:red", linewidth=0.5)
    missed.set(xlabel=f"time ({unit})", ylabel="missed (%)", ylim=(0, max(1, 110 * lost.max())))
    return figure


def _time_unit(length_s: float) -> tuple[str, int]:
    """Its name, and its length in seconds."""
    for name, seconds in (("h", 3600), ("min", 60)):
        if length_s >= _FEWEST_TIME_UNITS * seconds:
            return name, seconds
    return "s", 1


def glide_figure(stretches: list[RateSegment], has_truth: bool) -> Figure:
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
    if has_truth:
        axes.stairs(delivered, edges_ms, baseline=None, color="tab:blue", linewidth=1.5, label="delivered")
    axes.stairs(
        granted, edges_ms, baseline=None, color="tab:orange", linestyle="--", linewidth=1.5, label="planned"
    )
    users = {each.user for each in stretches}
    if len(users) <= _MOST_NAMED_USERS:
        for user in users:
            own = [each for each in stretches if each.user == user]
            times_ms = [time for each in own for time in (each.start_ms, each.stop_ms)]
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


def coverage_figure(plan: PlanAdopted, sizes: list[int], snr_db: float, room: FloorPlan) -> Figure | None:
    """For each user's dwell: the local mean SNR over the floor, and the fine pattern around the user."""
    dwells = [index for index, user in enumerate(plan.users) if 1 <= user <= len(room.users)][:_MOST_MAPS]
    if not dwells:
        return None
    weights = np.repeat(plan.apertures, sizes, axis=1)[dwells].T * np.sqrt(np.abs(plan.feed_gains))[dwells]

    floor_snr = _snr_map(room, weights, snr_db, np.zeros(2), (room.length_m, room.width_m), _FLOOR_POINTS)
    local_mean = uniform_filter(floor_snr, (_LOCAL_MEAN_POINTS, _LOCAL_MEAN_POINTS, 1))
    floor = 10 * np.log10(local_mean.clip(_LEAST_SNR))
    near_m, middle = _CLOSE_UP_WAVELENGTHS * room.wavelength_m, _CLOSE_UP_POINTS // 2
    close_ups = []
    for n, dwell in enumerate(dwells):
        place = room.users[plan.users[dwell] - 1]
        snr = _snr_map(room, weights, snr_db, place, (near_m, near_m), (_CLOSE_UP_POINTS, _CLOSE_UP_POINTS))
        close_ups.append(10 * np.log10(snr[..., n]))
    top = max(floor.max(), *(patch[middle, middle] for patch in close_ups))
    style = {"origin": "lower", "cmap": "magma", "vmin": top - _COLOUR_RANGE_DB, "vmax": top}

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
        zoom.imshow(close_ups[n], extent=np.array([-50, 50, -50, 50]) * near_m, **style)
        zoom.plot(0, 0, "+", color="deepskyblue", markersize=10)
        zoom.set(title=f"{close_ups[n][middle, middle]:.1f} dB at the user")
        whole.grid(False)
        zoom.grid(False)
    axes[-2].set(xlabel="x (m)")
    axes[-1].set(xlabel="cm from the user")
    figure.colorbar(shown, ax=axes, label="SNR (dB)", aspect=20 + 10 * len(dwells), pad=0.01)
    return figure


def _snr_map(
    room: FloorPlan,
    weights: Floats,
    snr_db: float,
    centre: Floats,
    size_m: tuple[float, float],
    points: tuple[int, int],
) -> Floats:
    """The linear SNR over a rectangle of the floor, as y × x × dwells. `weights` is slots × dwells."""
    xs = centre[0] + np.linspace(-0.5, 0.5, points[0]) * size_m[0]
    ys = centre[1] + np.linspace(-0.5, 0.5, points[1]) * size_m[1]
    fields = [
        room.channels(np.column_stack([xs, np.full(len(xs), y), np.zeros(len(xs))])) @ weights for y in ys
    ]
    return np.abs(fields) ** 2 * 10 ** (snr_db / 10) + _LEAST_SNR
