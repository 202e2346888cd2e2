"""Each user's path, or their drift, and their planned and measured rate over a run."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from controller.files.figures import new_figure
from controller.planning.solvers.metrics import snr_db_of
from controller.serving.events import DwellEnded

_MOST_USERS = 8
_MOST_POINTS = 600
_LEAST_CHANGE_DB = 2
"""A still user's readings differ by less."""
_LEAST_DRIFT_SCALE_DB = 3
"""So that a still user's noise does not fill the plot."""


class _Point(NamedTuple):
    """NaN stands for what is not known."""

    time_s: float
    planned: float
    measured: float
    delivered: float
    drift_db: float
    """What was measured, over what the user's first plan promised."""
    was_searched: bool
    x_m: float
    y_m: float
    true_x_m: float
    true_y_m: float


class Movements:
    """Keeps an even sample of the dwells of the first few users, however long the run."""

    def __init__(self) -> None:
        self.points: dict[int, list[_Point]] = {}
        self._seen: dict[int, int] = {}
        self._every: dict[int, int] = {}
        self._promised_db: dict[int, float] = {}

    @property
    def has_news(self) -> bool:
        """Whether anyone's place is known, or anyone's readings have changed."""
        for points in self.points.values():
            drifts_db = [each.drift_db for each in points if np.isfinite(each.drift_db)]
            if drifts_db and np.ptp(drifts_db) > _LEAST_CHANGE_DB:
                return True
            if any(each.was_searched or np.isfinite([each.x_m, each.true_x_m]).any() for each in points):
                return True
        return False

    def note(self, dwell: DwellEnded) -> None:
        user = dwell.user
        if user not in self.points and len(self.points) == _MOST_USERS:
            return
        points = self.points.setdefault(user, [])
        turns = dwell.turns or dwell.users
        promised_db = self._promised_db.setdefault(user, snr_db_of(max(dwell.planned_rate, 0), turns))
        seen = self._seen[user] = self._seen.get(user, -1) + 1
        if seen % self._every.setdefault(user, 1):
            return
        measured = np.nan if dwell.measured_rate is None else max(dwell.measured_rate, 0)
        points.append(
            _Point(
                dwell.start_s,
                dwell.planned_rate,
                measured,
                dwell.delivered_rate or np.nan,
                np.nan if np.isnan(measured) else snr_db_of(measured, turns) - promised_db,
                bool(dwell.readings),
                *(dwell.place_m or (np.nan, np.nan)),
                *(dwell.true_place_m or (np.nan, np.nan)),
            )
        )
        if len(points) > _MOST_POINTS:
            del points[1::2]
            self._every[user] *= 2


def movement_figure(movements: Movements, has_truth: bool) -> Figure:
    """Without an emulator's truth, nothing is drawn as delivered."""
    users = sorted(movements.points)
    figure, axes = new_figure(len(users), 2, 9, 1.9 * len(users) + 0.5, width_ratios=[1, 2.2])
    for user, left, right in zip(users, axes[::2], axes[1::2], strict=True):
        columns = dict(zip(_Point._fields, np.transpose(movements.points[user]), strict=True))
        if np.isfinite([columns["x_m"], columns["true_x_m"]]).any():
            _draw_path(left, columns)
        else:
            left.plot(columns["time_s"], columns["drift_db"], ".-", markersize=3, linewidth=0.8)
            left.set(xlabel="time (s)", ylabel="drift (dB)")
            low_db, high_db = left.get_ylim()
            left.set_ylim(min(low_db, -_LEAST_DRIFT_SCALE_DB), max(high_db, _LEAST_DRIFT_SCALE_DB))
        _draw_rates(right, columns, has_truth)
        right.set_title(f"User {user}")
    return figure


def _draw_path(axes: Axes, columns: dict[str, np.ndarray]) -> None:
    if np.isfinite(columns["true_x_m"]).any():
        axes.plot(columns["true_x_m"], columns["true_y_m"], ".-", color="0.6", markersize=2, label="true")
    if np.isfinite(columns["x_m"]).any():
        axes.plot(columns["x_m"], columns["y_m"], ".", color="tab:orange", markersize=3, label="taken to be")
    axes.set(xlabel="x (m)", ylabel="y (m)")
    axes.set_aspect("equal", adjustable="datalim")
    axes.legend(frameon=False, fontsize=8)


def _draw_rates(axes: Axes, columns: dict[str, np.ndarray], has_truth: bool) -> None:
    times, searched = columns["time_s"], columns["was_searched"] > 0
    axes.plot(times, columns["planned"], "--", color="tab:orange", label="planned")
    if has_truth:
        axes.plot(times, columns["delivered"], color="tab:blue", linewidth=1, label="delivered")
    if np.isfinite(columns["measured"]).any():
        axes.plot(times, columns["measured"], ".", color="tab:green", markersize=4, label="measured")
    if searched.any():
        axes.plot(
            times[searched], np.zeros(searched.sum()), "^", color="tab:red", clip_on=False, label="sounded"
        )
    axes.set(xlabel="time (s)", ylabel="rate (bit/s/Hz)", ylim=(0, 1.1 * axes.get_ylim()[1]))
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
