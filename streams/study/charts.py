"""The study's charts, as inline SVG. They fit a phone, and no user's text goes into them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from fleetfuse.fusion.jit.vectors import EAST, NORTH, Floats
from fleetfuse.fusion.study.receiver import EPOCHS, WEAKEST_CN0
from fleetfuse.fusion.study.scenario import Scenario, Sky
from fleetfuse.streams.report.figures import FAINT, INK, as_svg, new_figure

WIDTH, HEIGHT = 4.6, 3.1  # inches
SKY_COLOURS = {
    Sky.OPEN: "#15803d",
    Sky.CANYON: "#d97706",
    Sky.TUNNEL: "#475569",
    Sky.JAMMING: "#dc2626",
}
LINE_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9")  # safe for the colour-blind


def _over_time(scenario: Scenario, label: str) -> tuple[Figure, Any]:
    figure, (axes,) = new_figure(1, HEIGHT, WIDTH)
    for sky, start, end in scenario.stretches:
        if sky in SKY_COLOURS:
            axes.axvspan(start, end, color=SKY_COLOURS[sky], alpha=0.1, lw=0)
            place = {"transform": axes.get_xaxis_transform(), "ha": "center", "size": 9}
            name = sky.removeprefix("street ").removesuffix(" sky")
            axes.text((start + end) / 2, 1.02, name, color=SKY_COLOURS[sky], **place)
    axes.set(xlabel="Seconds", ylabel=label, xlim=(0, scenario.times[-1]))
    return figure, axes


def curves(scenario: Scenario, label: str, lines: Mapping[str, Floats]) -> str:
    """Values at each epoch, on a logarithmic scale."""
    figure, axes = _over_time(scenario, label)
    axes.set_prop_cycle(color=LINE_COLOURS)
    for name, values in lines.items():
        axes.semilogy(scenario.times[EPOCHS], values, lw=1.3, label=name)
    low, high = np.log10(axes.get_ylim())
    axes.set_ylim(10 ** np.floor(low), 10 ** np.ceil(high))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.yaxis.set_minor_formatter(NullFormatter())
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    return as_svg(figure)


def route(scenario: Scenario) -> str:
    figure, (axes,) = new_figure(1, HEIGHT, WIDTH)
    east, north = scenario.position[EPOCHS, [EAST, NORTH]].T
    axes.plot(east, north, color=FAINT)
    for sky, colour in SKY_COLOURS.items():
        under = scenario.under(sky)[EPOCHS]
        axes.plot(np.where(under, east, np.nan), north, color=colour, lw=3, label=sky)
    axes.plot(0, 0, "o", color=INK, label="start")
    axes.set(xlabel="East, m", ylabel="North, m")
    axes.set_aspect("equal", "datalim")
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    return as_svg(figure)


def signals(scenario: Scenario) -> str:
    figure, axes = _over_time(scenario, "C/N0, dB-Hz")
    cn0 = np.where(scenario.seen, scenario.cn0, np.nan)[EPOCHS]
    lines = axes.plot(scenario.times[EPOCHS], cn0, color=LINE_COLOURS[0], lw=0.9)
    lines[0].set_label("each satellite in view")
    axes.axhline(WEAKEST_CN0, color=INK, ls="--", lw=0.9, label="an ordinary receiver's limit")
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    return as_svg(figure)
