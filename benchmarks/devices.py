"""Regenerates the table by device in `docs/accuracy.md`, with the drives' own script of devices."""

import importlib
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl

from benchmarks import outages
from benchmarks.pages import publish, table
from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.schemas.tables import SOLUTIONS
from fleetfuse.streams.local.fuse import loaded

SEEDS = range(5)
HELD_OUT_DRIVES = ["stuttgart-city", "tokyo-0412"]
HELD_OUT_DEVICES = ["flat", "gaps", "cheap"]


def device_script() -> Any:
    sys.modules["score"] = outages.scorer()
    sys.path.append(str(outages.SHARED / "tools"))
    return importlib.import_module("devices")


def trials(name: str, by_seed: Sequence[Sequence[Any]]) -> Iterator[tuple[pl.DataFrame, int]]:
    """For each seed, a row for each drive and the number of false alerts."""
    script, imus = device_script(), {}
    device = script.DEVICES[name]
    for cases in by_seed:
        tracks, false_alerts = [], 0
        for case in cases:
            # Outages leave the IMU alone, and it is the slow part to degrade.
            imu = case.inputs["imu"].head(1000 if case.drive in imus else sys.maxsize)
            sensors = outages.as_samples(device(script.usual({**case.inputs, "imu": imu})))
            sensors["imu"] = imus.setdefault(case.drive, sensors["imu"])
            vehicle = loaded(sensors, FilterSettings())
            tracks.append(pl.DataFrame(SOLUTIONS.of_vehicle(case.drive, vehicle.finish())))
            false_alerts += sum(
                alert.state == "raised"
                and alert.severity != "info"
                and alert.kind != "position_uncertain"
                for alert in vehicle.alerts.take()
            )
        yield outages.scorer().summarise(cases, tracks), false_alerts


def drift(summaries: Sequence[pl.DataFrame], *drives: pl.Expr) -> str:
    overall = (outages.scorer().overall(each.filter(*drives or [True])) for each in summaries)
    return f"{np.mean([each['drift_pct'] for each in overall]):.2f}"


def row(name: str, plain: Sequence[Sequence[Any]], wheeled: Sequence[Sequence[Any]]) -> list[Any]:
    summaries, false_alerts = zip(*trials(name, plain), strict=True)
    inside = [outages.scorer().overall(each)["inside_95_pct"] for each in summaries]
    held_out = pl.col("drive").is_in(HELD_OUT_DRIVES)
    return [
        f"`{name}`" + " (held out)" * (name in HELD_OUT_DEVICES),
        drift(summaries),
        drift(summaries, ~held_out),
        drift(summaries, held_out),
        f"{min(inside):.0f} to {max(inside):.0f}",
        f"{max(max(each['worst_60s_m']) for each in summaries):.0f}",
        max(false_alerts),
        drift([summary for summary, _ in trials(name, wheeled)]),
    ]


if __name__ == "__main__":
    plain = [outages.cases(seed=seed) for seed in SEEDS]
    wheeled = [outages.cases(seed=seed, speed=True) for seed in SEEDS]
    header = ["Device", "Drift, %", "On the four tuning drives", "On the two held out"]
    header += ["Inside, %", "Worst, m", "Most false alerts", "Drift with wheel speed, %"]
    rows = [row(name, plain, wheeled) for name in device_script().DEVICES]
    publish("accuracy.md", "devices", table(header, rows))
