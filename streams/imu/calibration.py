"""Choosing the calibration method that a recording allows."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from fleetfuse.fusion.analysis import fitting, poses
from fleetfuse.fusion.analysis.fitting import Fit, UndeterminedError
from fleetfuse.fusion.model.samples import Samples
from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.logs.columns.reading import AXES
from fleetfuse.streams.imu.recording import Recording

LABELS = {"up": 1, "p": 1, "+": 1, "down": -1, "a": -1, "-": -1, "rot": 0, "turn": 0}
WORST_RESIDUAL = 0.05  # of gravity, in radians, or of the largest reference


class Result(NamedTuple):
    fit: Fit
    method: str
    unit: str  # of the residuals
    size: float  # against which they are judged


def calibrate(recording: Recording, gravity: float, nonlinear: bool) -> dict[str, Result]:
    rows = recording.rows
    try:
        if referenced := [s for s in rows if f"true_{s}_z" in rows[s].columns]:
            results = {s: _from_references(recording, s, nonlinear) for s in referenced}
        elif "accel" not in rows:
            raise InputError(f"{recording.source}: a gyro alone needs true_gyro_x, _y and _z")
        elif "pose" in rows["accel"].columns:
            results = dict(_from_labels(recording, gravity, nonlinear))
        else:
            results = dict(_from_poses(recording, gravity, nonlinear))
    except (UndeterminedError, np.linalg.LinAlgError) as error:
        raise InputError(f"{recording.source} cannot determine the answer: {error}") from None
    for sensor, result in results.items():
        if not _rms(result.fit) <= WORST_RESIDUAL * result.size:
            raise InputError(
                f"{recording.source}: no calibration fits the {sensor}, which stays "
                f"{_rms(result.fit):.3g} {result.unit} out; check the poses and their labels"
            )
    return results


def _rms(fit: Fit) -> float:
    return float(np.sqrt(np.mean(fit.residuals**2)))


def _from_references(recording: Recording, sensor: str, nonlinear: bool) -> Result:
    true = [f"true_{name}" for name in AXES[sensor]]
    if not set(true) <= set(recording.rows[sensor].columns):
        raise InputError(f"{recording.source}: it needs all of {', '.join(true)}")
    means = (
        recording.rows[sensor]
        .drop_nulls(true)
        .group_by(true)
        .agg(pl.mean(*AXES[sensor]))
        .sort(true)
    )
    truth = means[true].to_numpy()
    if len(truth) == 0:
        raise InputError(f"{recording.source}: {true[0]} is empty")
    fit = fitting.from_references(means[AXES[sensor]].to_numpy(), truth, nonlinear)
    unit = "m/s²" if sensor == "accel" else "rad/s"
    return Result(fit, f"{len(truth)} references", unit, np.abs(truth).max())


def _labelled(recording: Recording, sensor: str) -> Iterator[tuple[Samples, int, Samples]]:
    """For each run of a label: its axis, which way that points (0 for a turn), and the readings."""
    rows = recording.rows[sensor].with_columns(run=pl.col("pose").rle_id()).drop_nulls("pose")
    for run in rows.partition_by("run"):
        label = run["pose"][0]
        parts = re.fullmatch(r"([+-]?)([xyz])[\s_]*(.*)", label.lower())
        if not parts or parts[1] + parts[3] not in LABELS:
            raise InputError(
                f"{recording.source}: {label[:40]!r} is no pose; write x_up, x_down or x_turn"
            )
        axis = np.eye(3)["xyz".index(parts[2])]
        yield axis, LABELS[parts[1] + parts[3]], run[AXES[sensor]].to_numpy()


def _from_labels(
    recording: Recording, gravity: float, nonlinear: bool
) -> Iterator[tuple[str, Result]]:
    faces = [run for run in _labelled(recording, "accel") if run[1]]
    if not faces:
        raise UndeterminedError("label some rows x_up, x_down and so on")
    truth = np.array([gravity * way * axis for axis, way, _ in faces])
    means = np.array([readings.mean(axis=0) for *_, readings in faces])
    if truth.any(axis=0).all() or nonlinear:
        fit, method = fitting.from_references(means, truth, nonlinear), "known positions"
    else:
        fit, method = (
            fitting.from_opposites(means, truth),
            "positions, for the axes that were paired",
        )
    yield "accel", Result(fit, f"{len(faces)} {method}", "m/s²", gravity)

    if "gyro" in recording.rows and "pose" in recording.rows["gyro"].columns:
        runs = list(_labelled(recording, "gyro"))
        still = np.array([readings.mean(axis=0) for _, way, readings in runs if way])
        offset, turns = still.mean(axis=0), [run for run in runs if not run[1]]
        if turns:
            sums = np.array([(readings - offset).sum(axis=0) for *_, readings in turns])
            axes = np.array([axis for axis, *_ in turns])
            fit = fitting.from_turns(sums * recording.step("gyro"), axes, offset)
            yield "gyro", Result(fit, f"{len(turns)} full turns", "rad", 2 * np.pi)
        elif "gyro" not in recording.counts:
            fit = Fit(np.eye(3), offset, np.zeros(3), np.linalg.norm(still - offset, axis=1))
            yield "gyro", Result(fit, "its rests, for the offset alone", "rad/s", 1)


def _from_poses(
    recording: Recording, gravity: float, nonlinear: bool
) -> Iterator[tuple[str, Result]]:
    accel, times = recording.values("accel"), recording.times("accel")
    gyro = np.zeros_like(accel)
    if "gyro" in recording.rows:
        own = recording.times("gyro")
        gyro = np.column_stack([np.interp(times, own, axis) for axis in recording.values("gyro").T])
    rests = poses.rests(accel, gyro, recording.step("accel"))
    means = np.array([accel[rest].mean(axis=0) for rest in rests])
    fit = poses.accel_from_poses(means, gravity, nonlinear)
    yield "accel", Result(fit, f"{len(rests)} poses", "m/s²", gravity)
    if "gyro" in recording.rows:
        turned = poses.gyro_from_poses(gyro, times, rests, fit.correct(means))
        yield "gyro", Result(turned, f"{len(rests) - 1} movements between poses", "rad", 1)


def summary(results: Mapping[str, Result]) -> str:
    lines = []
    for sensor, (fit, method, unit, _) in results.items():
        lines.append(f"{sensor}, from {method}")
        for name, values in (
            ("offset", fit.offset),
            ("reading for one SI unit", fit.scales()),
            ("skew of xy, xz, yz [deg]", np.degrees(fit.skews())),
            *[("quadratic term", fit.quadratic)] * bool(fit.quadratic.any()),
        ):
            lines.append(f"  {name:26}" + "".join(f"{value:14.6g}" for value in values))
        lines.append(f"  residual: {_rms(fit):.3g} {unit} rms, {fit.residuals.max():.3g} at most")
    return "\n".join(lines)


def settings(results: Mapping[str, Result]) -> dict[str, Any]:
    return {
        f"{sensor}_{part}": [float(f"{value:.9g}") for value in values.ravel()]
        for sensor, result in results.items()
        for part, values in zip(("matrix", "offset", "quadratic"), result.fit[:3], strict=True)
        if values.any()
    }
