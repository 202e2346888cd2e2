"""What every plot shares. Figures are drawn without pyplot, so no display is needed."""

import io
from typing import Any

from matplotlib.figure import Figure


def new_figure(
    rows: int, columns: int, width: float, height: float, **sharing: Any
) -> tuple[Figure, list[Any]]:
    """A figure of that many inches, and its axes in reading order."""
    figure = Figure(figsize=(width, height), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
        each.grid(alpha=0.25)
        each.set_axisbelow(True)
    return figure, axes


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
    return buffer.getvalue()
