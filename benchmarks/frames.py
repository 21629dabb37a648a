"""Regenerates the figures of `docs/frames.md`: what frames cost, and what is lost by them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from benchmarks import alerts, outages
from benchmarks.devices import SEEDS, device_script, drift
from benchmarks.pages import publish, table
from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.schemas import frames
from fleetfuse.schemas.tables import SOLUTIONS, Samples
from fleetfuse.streams.local.fuse import fuse_vehicle
from fleetfuse.streams.simulation.gateway import FRAME_SECONDS, Network, schedule

Sensors = Mapping[str, Samples]
WHOLE_SECONDS = 150  # of a frame where only its samples matter, which are the same in any


def frames_of(sensors: Sensors, seconds: float) -> list[bytes]:
    vehicle = "", {sensor: [samples] for sensor, samples in sensors.items()}
    return [each.value("protobuf") for each in schedule([vehicle], Network(seconds, frames=True))]


def through_frames(sensors: Sensors) -> dict[str, Samples]:
    decoded = list(map(frames.decode, frames_of(sensors, WHOLE_SECONDS)))
    return {
        sensor: np.concatenate([each[sensor] for each in decoded if sensor in each])
        for sensor in set().union(*decoded)
    }


def with_one_fix_a_second(inputs: Mapping[str, pl.DataFrame]) -> dict[str, Samples]:
    return alerts.joined(outages.as_samples(device_script().usual(inputs)))


def bytes_per_second(name: str) -> float:
    """With wheel speed, where the drive has it."""
    files = (outages.SHARED / "drives" / name / f"{s}.parquet" for s in ("imu", "gnss", "speed"))
    inputs = {file.stem: pl.read_parquet(file) for file in files if file.exists()}
    return (
        float(np.mean(list(map(len, frames_of(with_one_fix_a_second(inputs), FRAME_SECONDS)))))
        / FRAME_SECONDS
    )


def summaries(by_seed: Sequence[Sequence[Any]], framed: bool) -> list[pl.DataFrame]:
    def track(case: Any) -> pl.DataFrame:
        sensors = with_one_fix_a_second(case.inputs)
        sensors = through_frames(sensors) if framed else sensors
        rows = fuse_vehicle({name: [each] for name, each in sensors.items()}, FilterSettings())
        return pl.DataFrame(SOLUTIONS.of_vehicle(case.drive, rows))

    return [outages.scorer().summarise(cases, list(map(track, cases))) for cases in by_seed]


def publish_sizes_and_drift() -> None:
    by_seed = [outages.cases(seed=seed) for seed in SEEDS]
    both = summaries(by_seed, framed=False), summaries(by_seed, framed=True)
    scored = set(both[0][0].filter(pl.col("drift_pct").is_finite())["drive"])
    sizes = {drive.name: bytes_per_second(drive.name) for drive in outages.DRIVES}
    rows = [
        [
            name,
            f"{size:.0f}",
            *(drift(each, pl.col("drive") == name) if name in scored else "" for each in both),
        ]
        for name, size in sizes.items()
    ]
    rows.append(["**all**", f"{np.mean(list(sizes.values())):.0f}", *map(drift, both)])
    header = ["Drive", "Bytes a second", "Drift at the full rate, %", "Drift from frames, %"]
    publish("frames.md", "sizes", table(header, rows))


if __name__ == "__main__":
    publish_sizes_and_drift()
    publish("frames.md", "faults", alerts.fault_table(alerts.trials(link=through_frames)))
