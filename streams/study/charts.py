"""The study's charts, as inline SVG. They fit a phone, and no user's text goes into them."""

from collections.abc import Collection, Mapping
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


def _over_time(
    scenario: Scenario, label: str, shaded: Collection[Sky] = SKY_COLOURS
) -> tuple[Figure, Any]:
    figure, (axes,) = new_figure(1, HEIGHT, WIDTH)
    for sky, start, end in scenario.stretches:
        if sky in shaded:
            axes.axvspan(start, end, color=SKY_COLOURS[sky], alpha=0.1, lw=0)
            place = {"transform": axes.get_xaxis_transform(), "ha": "center", "size": 9}
            name = sky.removeprefix("street ").removesuffix(" sky")
            axes.text((start + end) / 2, 1.02, name, color=SKY_COLOURS[sky], **place)
    axes.set(xlabel="Seconds", ylabel=label, xlim=(0, scenario.times[-1]))
    axes.set_prop_cycle(color=LINE_COLOURS)
    return figure, axes


def _with_legend(figure: Figure, columns: int) -> str:
    figure.legend(
        loc="outside lower center",
        ncols=columns,
        frameon=False,
        fontsize=9,
        columnspacing=0.8,
        handlelength=1.4,
    )
    return as_svg(figure)


def curves(
    scenario: Scenario,
    label: str,
    lines: Mapping[str, Floats],
    shaded: Collection[Sky] = SKY_COLOURS,
) -> str:
    """Values at each epoch, on a logarithmic scale of whole decades."""
    figure, axes = _over_time(scenario, label, shaded)
    for name, values in lines.items():
        axes.semilogy(scenario.times[EPOCHS], values, lw=1.3, label=name)
    decades = np.log10(list(lines.values()))
    axes.set_ylim(10 ** np.floor(decades.min()), 10 ** np.ceil(decades.max()))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.yaxis.set_minor_formatter(NullFormatter())
    return _with_legend(figure, len(lines))


def satellites(scenario: Scenario, counts: Mapping[str, Floats]) -> str:
    figure, axes = _over_time(scenario, "Satellites")
    for name, count in counts.items():
        axes.plot(scenario.times[EPOCHS], count, lw=1.3, label=name)
    return _with_legend(figure, len(counts))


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
    return _with_legend(figure, 3)


def signals(scenario: Scenario) -> str:
    figure, axes = _over_time(scenario, "C/N0, dB-Hz")
    cn0 = np.where(scenario.seen, scenario.cn0, np.nan)[EPOCHS]
    lines = axes.plot(scenario.times[EPOCHS], cn0, color=LINE_COLOURS[0], lw=0.9)
    lines[0].set_label("each satellite in view")
    axes.axhline(WEAKEST_CN0, color=INK, ls="--", lw=0.9, label="an ordinary receiver's limit")
    return _with_legend(figure, 2)
