"""The report's charts, as inline SVG. No user's text goes into them."""

from typing import Any

import numpy as np

from fleetfuse.fusion.geodesy.distance import east_north
from fleetfuse.fusion.model.samples import Status
from fleetfuse.fusion.vehicle import diagnosis
from fleetfuse.streams.report.figures import FAINT, INK, as_svg, new_figure
from fleetfuse.streams.report.findings import Analysis

COLOURS = {
    Status.FUSED: "#15803d",
    Status.BRIDGING: "#d97706",
    Status.GNSS_ONLY: "#2563eb",
    Status.DIVERGED: "#dc2626",
}
TITLES = {
    "north": "North, m",
    "east": "East, m",
    "height": "Down, m",
    "vel_north": "North, m/s",
    "vel_east": "East, m/s",
    "vel_down": "Down, m/s",
}
MOST_POINTS = 20_000  # in one curve; more are thinned out to keep the page small


def _thinned(samples: Any) -> Any:
    return samples[:: len(samples) // MOST_POINTS + 1]


def _minutes(analysis: Analysis, times_us: Any) -> Any:
    return (times_us - analysis.trace.rows["time_us"][0]) / 6e7


def _mark_outages(analysis: Analysis, axes: Any) -> None:
    for each in axes:
        for outage in analysis.outages:
            start = _minutes(analysis, outage.start_us)
            each.axvspan(
                start, start + outage.seconds / 60, color=COLOURS[Status.BRIDGING], alpha=0.15, lw=0
            )
    axes[-1].set_xlabel("Minutes; outages are shaded")


def track(analysis: Analysis) -> str:
    figure, (axes,) = new_figure(1, 6)
    rows = _thinned(analysis.trace.rows)
    fixes, path = east_north(_thinned(analysis.samples["gnss"]), rows[0]), east_north(rows, rows[0])
    axes.plot(fixes.real, fixes.imag, ".", color="#cbd5e1", ms=8, rasterized=True, label="fixes")
    for status, colour in COLOURS.items():
        if (own := rows["status"] == status).any():
            width, label = (
                3 if status == Status.BRIDGING else 1.4,
                status.name.lower().replace("_", " "),
            )
            axes.plot(
                np.where(own, path.real, np.nan), path.imag, color=colour, lw=width, label=label
            )
    axes.plot(0, 0, "o", color=INK, label="start")
    axes.set(xlabel="East, m", ylabel="North, m")
    axes.set_aspect("equal", "datalim")
    figure.legend(loc="outside upper center", ncols=6, frameon=False)
    return as_svg(figure)


def accuracy(analysis: Analysis) -> str:
    figure, (speed, sigma) = new_figure(2, 3.6)
    rows = _thinned(analysis.trace.rows)
    minutes = _minutes(analysis, rows["time_us"])
    speed.plot(minutes, np.hypot(rows["vel_north"], rows["vel_east"]) * 3.6, color=INK, lw=0.8)
    sigma.semilogy(minutes, rows["horizontal_sigma"], color=INK, lw=0.8)
    speed.set_ylabel("Speed, km/h")
    sigma.set_ylabel("Sigma, m")
    _mark_outages(analysis, [speed, sigma])
    return as_svg(figure)


def innovations(analysis: Analysis) -> str:
    trace = analysis.trace
    figure, axes = new_figure(len(analysis.tests), 1.3 * len(analysis.tests) + 0.5)
    minutes = _minutes(analysis, trace.times_us)
    for each, name in zip(axes, analysis.tests, strict=True):
        values, bound = (
            array[:, diagnosis.AIDS.index(name)] for array in (trace.innovations, 2 * trace.sigmas)
        )
        each.fill_between(
            minutes, -bound, bound, color=COLOURS[Status.FUSED], alpha=0.2, lw=0, rasterized=True
        )
        each.plot(minutes, values, ".", color=INK, ms=1.5, rasterized=True)
        reach = 1.5 * max(np.nanquantile(bound, 0.8), np.nanquantile(np.abs(values), 0.9))
        each.set(ylabel=TITLES[name], ylim=(-reach, reach))
    _mark_outages(analysis, axes)
    return as_svg(figure)


def whiteness(analysis: Analysis) -> str:
    figure, (axes,) = new_figure(1, 2.6)
    for name, result in analysis.tests.items():
        axes.plot(
            np.arange(1, diagnosis.LAGS + 1), result.autocorrelation, ".-", lw=1, label=TITLES[name]
        )
    bound = max(result.white_bound for result in analysis.tests.values())
    axes.axhspan(-bound, bound, color=FAINT, alpha=0.3, lw=0)
    axes.set(
        xlabel="Lag, in innovations; white noise stays in the band",
        ylabel="Autocorrelation",
        xticks=[1, 5, 10, 15, 20],
    )
    figure.legend(loc="outside right upper", frameon=False)
    return as_svg(figure)


def timing(analysis: Analysis) -> str:
    figure, (axes,) = new_figure(1, 2.6)
    labels = ["IMU clock offset", "GNSS velocity lag", "Wheel speed lag"][
        : 2 + bool(len(analysis.samples["speed"]))
    ]
    for label, values in zip(labels, analysis.trace.timing.T, strict=False):
        axes.plot(_minutes(analysis, analysis.trace.times_us), values, label=label)
    axes.set_ylabel("Seconds")
    _mark_outages(analysis, [axes])
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return as_svg(figure)
