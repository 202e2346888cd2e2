"""The picture that goes with a calibration file."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from controller.errors import listed
from controller.files.figures import new_figure, png
from controller.measuring.calibration.stored import Curve

_COLOURS = {
    "good": "tab:blue",
    "weak": "tab:gray",
    "stuck": "black",
    "reversed": "tab:purple",
    "non-monotone": "tab:red",
    "unverified": "tab:orange",
    "leaky": "tab:brown",
}


def calibration_png(curves: Sequence[Curve]) -> bytes:
    figure, (amplitude, phase, errors, backlash) = new_figure(2, 2, 10, 7)
    verdicts: dict[str, list[Curve]] = {}
    for curve in sorted(curves, key=lambda each: list(_COLOURS).index(each.status)):
        verdicts.setdefault(", ".join([curve.status, *curve.other_findings]), []).append(curve)
    for verdict, chosen in verdicts.items():
        colour, is_good = _COLOURS[chosen[0].status], verdict == "good"
        numbers = [curve.actuator for curve in chosen]
        label = f"good ({len(chosen)})" if is_good else f"{verdict}: {listed('actuator', numbers, 5)}"
        amplitude.plot([], [], color=colour, label=label)
        style = {"color": colour, "linewidth": 0.8, "alpha": 0.5} if is_good else {"color": colour}
        for curve in chosen:
            if curve.residual is not None or curve.borrowed:
                amplitude.plot(curve.positions, curve.amplitudes, **style)
            if curve.has_phase:
                phase.plot(curve.amplitudes, curve.phases_deg, **style)
        _mark(errors, numbers, [curve.residual for curve in chosen], "o", colour)
        _mark(errors, numbers, [curve.check_error for curve in chosen], "x", colour)
        _mark(backlash, numbers, [curve.backlash for curve in chosen], "o", colour)
    amplitude.set(xlabel="position (counts)", ylabel="amplitude", title="Fitted curves")
    amplitude.legend(fontsize="small", loc="center left")
    phase.set(xlabel="amplitude", ylabel="degrees from fully open", title="Phase shift")
    if not any(curve.has_phase for curve in curves):
        phase.text(
            0.5, 0.5, "not measured: the readings had no phase", ha="center", transform=phase.transAxes
        )
        phase.set(xticks=[], yticks=[])
    errors.set(
        xlabel="actuator",
        ylabel="amplitude",
        title="Residual (●) and worst unfitted position (×)",
        ylim=(0, None),
    )
    backlash.set(xlabel="actuator", ylabel="counts", title="Backlash", ylim=(0, None))
    for axes in (errors, backlash):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return png(figure)


def _mark(axes: Axes, actuators: list[int], values: list[float | None], marker: str, colour: str) -> None:
    """None becomes NaN, which is not drawn."""
    axes.plot(actuators, np.array(values, float), marker, color=colour, markersize=4)
