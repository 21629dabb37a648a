"""Figures in the pages' style, as inline SVG."""

import io
from typing import Any

import matplotlib
from matplotlib.figure import Figure

INK, FAINT = "#0f172a", "#94a3b8"


def new_figure(rows: int, height: float, width: float = 8.5) -> tuple[Figure, Any]:
    figure = Figure((width, height), layout="constrained")
    axes = figure.subplots(rows, sharex=True, squeeze=False).ravel()
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
        each.grid(color="#e2e8f0", linewidth=0.6)
        each.set_axisbelow(True)
    return figure, axes


def as_svg(figure: Figure) -> str:
    text = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "fleetfuse"}):
        figure.savefig(
            text,
            format="svg",
            dpi=150,
            metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")),
        )
    return text.getvalue()[text.getvalue().index("<svg") :]
