"""The picture that goes with a study's table."""

import numpy as np

from controller.cli.studies.catalogue import Study
from controller.cli.studies.running import StudyMeans
from controller.files.figures import new_figure, png

_COLOURS = {
    "fixed antenna": "black",
    "all open": "tab:gray",
    "one slot": "tab:purple",
    "static binary": "tab:orange",
    "static": "tab:red",
    "dynamic binary": "tab:green",
    "dynamic": "tab:blue",
}


def study_png(study: Study, summary: StudyMeans) -> bytes:
    """Colour tells the scheme; our method is solid, and what it is set against is dashed."""
    figure, axes = new_figure(1, 2, 11, 4.3)
    for scheme, means, widths in zip(
        summary.schemes, summary.means, np.nan_to_num(summary.half_widths), strict=True
    ):
        kind, _, method = scheme.partition(", ")
        line = {"best": "o-", "": "s:"}.get(method, "x--")
        for column, (each, scale) in enumerate(zip(axes, (1, 100), strict=True)):
            mean, width = scale * means[:, column], scale * widths[:, column]
            each.plot(
                study.values, mean, line, color=_COLOURS[kind], markersize=4, linewidth=1.3, label=scheme
            )
            each.fill_between(
                study.values, mean - width, mean + width, color=_COLOURS[kind], alpha=0.1, linewidth=0
            )
    for each, label in zip(axes, ("sum rate (bit/s/Hz)", "outage (% of users)"), strict=True):
        each.set(
            xlabel=study.label, ylabel=label, xscale="log" if study.logarithmic else "linear", ylim=(0, None)
        )
        each.set_xticks(study.values, [f"{value / study.unit:g}" for value in study.values])
        each.minorticks_off()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.suptitle(f"Means of {summary.trials} rooms, with 95% confidence intervals", fontsize="medium")
    return png(figure)
