"""The figure of a comparison, at the width of a two-column page."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from controller.files.figures import new_figure
from controller.measuring.comparing.results import Conditions, SchemeResult, plus
from controller.measuring.comparing.schemes import BASELINE

_PAGE_WIDTH_IN = 7.16
_COLOURS = ("#E69F00", "#56B4E9", "#009E73", "#0072B2", "#D55E00", "#CC79A7", "#F0E442", "#999999")
"""Okabe and Ito's, which readers with any common colour blindness can tell apart."""
_HATCHES = ("", "///", "...")
_MOST_USERS_SIDE_BY_SIDE = 5
_TEXT_PT = 8


def comparison_figure(results: list[SchemeResult], conditions: Conditions) -> Figure:
    users = sorted({each["user"] for each in results})
    if len(users) <= _MOST_USERS_SIDE_BY_SIDE:
        figure, axes = new_figure(1, 2, _PAGE_WIDTH_IN, 3.0, sharey=True)
    else:
        figure, axes = new_figure(2, 1, _PAGE_WIDTH_IN, 5.0, sharey=True)
    how = "emulated" if conditions["read_by"] == "emulator" else "measured"
    if conditions["most_open"]:
        how += f", plans within {conditions['most_open']:g} open"
    titles = (f"(a) Equal feed power: {how}", "(b) Equal radiated power: feeds scaled by calculation")
    for panel, title, is_equal_radiated in zip(axes, titles, (False, True), strict=True):
        _draw(panel, results, users, is_equal_radiated)
        panel.set_title(title, fontsize=_TEXT_PT, loc="left")
    axes[0].set_ylabel(
        f"Gain over all open at {conditions['frequency_hz'] / 1e9:.4g} GHz (dB)", fontsize=_TEXT_PT
    )
    handles, labels = axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=6, frameon=False, fontsize=_TEXT_PT)
    return figure


def _draw(panel: Axes, results: list[SchemeResult], users: list[int], is_equal_radiated: bool) -> None:
    schemes = [name for name in dict.fromkeys(each["scheme"] for each in results) if name != BASELINE]
    width = 0.8 / max(len(schemes), 1)
    for index, scheme in enumerate(schemes):
        own = [each for each in results if each["scheme"] == scheme]
        places = np.array([users.index(each["user"]) for each in own]) + width * (
            index - (len(schemes) - 1) / 2
        )
        mean, low, high, predicted = np.array([_figures(each, is_equal_radiated) for each in own], float).T
        colour, hatch = _COLOURS[index % len(_COLOURS)], _HATCHES[index // len(_COLOURS) % len(_HATCHES)]
        panel.bar(places, mean, width, color=colour, hatch=hatch, label=scheme.replace("_", " "))
        is_last = index == len(schemes) - 1
        panel.errorbar(
            places,
            mean,
            [mean - low, high - mean],
            fmt="none",
            color="black",
            linewidth=0.8,
            capsize=2,
            label="95% interval" if is_last else None,
        )
        panel.plot(
            places,
            predicted,
            "D",
            color="black",
            markerfacecolor="white",
            markersize=3,
            markeredgewidth=0.6,
            label="predicted" if is_last else None,
        )
    panel.axhline(0, color="black", linewidth=0.8)
    panel.set_xticks(range(len(users)), [str(user) for user in users])
    panel.set_xlabel("User", fontsize=_TEXT_PT)
    panel.tick_params(labelsize=_TEXT_PT)
    panel.grid(False, axis="x")


def _figures(result: SchemeResult, is_equal_radiated: bool) -> list[float | None]:
    more_feed_db = result["equal_radiated_feed_db"] if is_equal_radiated else 0.0
    figures = (result["over_all_open_db"], result["low_db"], result["high_db"], result["predicted_db"])
    return [plus(each, more_feed_db) for each in figures]
