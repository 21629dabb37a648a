"""What `fleetfuse noise` finds on each axis of an IMU at rest."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from fleetfuse.fusion.analysis import allan, processes
from fleetfuse.fusion.model.samples import Samples
from fleetfuse.schemas.errors import Warn
from fleetfuse.schemas.parquet import whole_or_nothing
from fleetfuse.streams.imu.recording import Recording

SI = {"accel": "m/s²", "gyro": "rad/s"}
MOVED = {"accel": 0.5, "gyro": 0.05}  # in SI; one-second means that range wider show motion


class Axis(NamedTuple):
    sensor: str
    name: str
    unit: str
    curve: allan.Curve
    terms: allan.Terms
    spectrum: tuple[Samples, Samples]
    autoregression: processes.Autoregression
    gauss_markov: processes.GaussMarkov | None


def analyse(recording: Recording, warn: Warn) -> Iterator[Axis]:
    for sensor in recording.rows:
        step, times, values = (
            recording.step(sensor),
            recording.times(sensor),
            recording.values(sensor),
        )
        unit = "counts" if sensor in recording.counts else SI[sensor]
        if (missing := 1 - len(times) * step / (np.ptp(times) + step)) > 0.01:
            warn(f"gaps take up {missing:.0%} of the {sensor}'s time, and are closed up")
        if np.ptp(times) < 3600:
            warn(f"{np.ptp(times):.0f} s of the {sensor} show little but its random walk")
        size = min(max(round(1 / step), 1), len(values))
        means = values[: len(values) // size * size].reshape(-1, size, 3).mean(axis=1)
        if unit != "counts" and np.ptp(means, axis=0).max() > MOVED[sensor]:
            warn(f"the {sensor} was not at rest, so these figures are of its motion")
        for name, column in zip("xyz", values.T, strict=True):
            rates = np.ascontiguousarray(column)
            curve = allan.allan_deviation(rates, step)
            yield Axis(
                sensor,
                name,
                unit,
                curve,
                allan.fit_terms(curve),
                processes.spectrum(rates, step),
                processes.autoregression(rates),
                processes.gauss_markov(rates, step),
            )


def summary(axes: Sequence[Axis]) -> str:
    heads = ("quantisation", "random walk", "bias instab.", "rate r. walk", "ramp", "Gauss-Markov")
    units = ("u·s", "u·√s", "u", "u/√s", "u/s", "u, s")
    lines = [
        f"{'':8}{'u':8}" + "".join(f"{text:>14}" for text in heads) + "  AR order",
        f"{'':16}" + "".join(f"{text:>14}" for text in units),
    ]
    for axis in axes:
        slow = "{:.2g}, {:.0f}".format(*axis.gauss_markov) if axis.gauss_markov else "none"
        lines.append(
            f"{axis.sensor + ' ' + axis.name:8}{axis.unit:8}"
            + "".join(f"{term:14.3g}" for term in axis.terms)
            + f"{slow:>14}{len(axis.autoregression.coefficients):10}"
        )
    return "\n".join(lines)


def settings(axes: Sequence[Axis]) -> dict[str, float]:
    """The filter's noise settings, from each sensor's worst axis.

    The filter models a bias as a random walk. So bias instability counts as the walk that grows
    as large by the averaging time at which the Allan deviation is lowest.
    """
    values: dict[str, float] = {}
    for axis in (axis for axis in axes if axis.unit != "counts"):
        lowest = axis.curve.tau[axis.curve.deviation.argmin()]
        walk = math.hypot(axis.terms.rate_random_walk, axis.terms.bias_instability / lowest**0.5)
        for name, value in (("noise", axis.terms.random_walk), ("walk", walk)):
            key = f"{axis.sensor}_bench_{name}"
            values[key] = max(values.get(key, 0.0), float(f"{value:.3g}"))
    return values


def plot(axes: Sequence[Axis], out: Path) -> None:
    sensors = list(dict.fromkeys(axis.sensor for axis in axes))
    figure = Figure((11, 3.8 * len(sensors)), layout="constrained")
    panels = dict(zip(sensors, figure.subplots(len(sensors), 2, squeeze=False), strict=True))
    for axis in axes:
        (left, right), colour = panels[axis.sensor], f"C{'xyz'.index(axis.name)}"
        tau, deviation, error = axis.curve
        left.errorbar(tau, deviation, deviation * error, fmt=".", color=colour, label=axis.name)
        left.plot(tau, axis.terms.deviation(tau), color=colour, linewidth=0.8)
        right.plot(*axis.spectrum, color=colour, linewidth=0.8)
        left.set(title=f"{axis.sensor}: Allan deviation and fit", xlabel="τ, s", ylabel=axis.unit)
        right.set(
            title=f"{axis.sensor}: spectral density", xlabel="Hz", ylabel=f"({axis.unit})²/Hz"
        )
        left.legend()
        for panel in (left, right):
            panel.set(xscale="log", yscale="log")
            panel.grid(True, color="#e2e8f0")
    with whole_or_nothing(out) as draft:
        figure.savefig(draft, format=out.suffix[1:].lower(), dpi=110)
