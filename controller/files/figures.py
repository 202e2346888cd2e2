"""What every plot shares. Figures are drawn without pyplot, so no display is needed."""

import io
from typing import Any

from matplotlib import rc_context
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


def png(figure: Figure, dpi: int = 110) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    return buffer.getvalue()


def pdf(figure: Figure) -> bytes:
    """Its fonts are TrueType, since publishers refuse Type 3."""
    buffer = io.BytesIO()
    with rc_context({"pdf.fonttype": 42}):
        figure.savefig(buffer, format="pdf", metadata={"CreationDate": None})
    return buffer.getvalue()
