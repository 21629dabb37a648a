"""Tight coupling on a recorded drive, against its reference track."""

import numpy as np
import polars as pl

from benchmarks import outages
from benchmarks.pages import publish, table
from fleetfuse.fusion.geodesy.distance import east_north
from fleetfuse.fusion.model.samples import Samples
from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.streams.local.fuse import fuse_vehicle

DRIVE = outages.SHARED / "drives/tokyo-1105"
TIGHT = FilterSettings(coupling="tight")
STARTING_US = 30_000_000


def recorded() -> dict[str, list[Samples]]:
    """The IMU and the ranges, over the span of the ranges."""
    imu, ranges = (pl.read_parquet(DRIVE / f"{name}.parquet") for name in ("imu", "ranges"))
    imu = imu.filter(pl.col("time").is_between(ranges["time"].min(), ranges["time"].max()))
    return outages.as_samples({"imu": imu, "ranges": ranges})


def errors(rows: Samples) -> tuple[Samples, Samples]:
    """The rows after the first 30 s, and their horizontal distance from the reference."""
    truth = pl.read_parquet(DRIVE / "truth.parquet").sort("time")
    rows = rows[rows["time_us"] > rows["time_us"][0] + STARTING_US]
    times = truth["time"].dt.epoch("us").to_numpy()
    at = {name: np.interp(rows["time_us"], times, truth[name]) for name in ("lat", "lon")}
    return rows, np.abs(east_north(rows, at))


def with_few(sensors: dict[str, list[Samples]], count: int) -> float:
    """The mean error over the last 30 s of stretches of 60 s with only the highest satellites."""
    (ranges,), found = sensors["ranges"], []
    frame = pl.DataFrame(ranges[["time_us", "sat_x", "sat_y", "sat_z"]].tolist(), orient="row")
    time, x, y, z = frame.to_numpy().T
    here = np.array([-3961765, 3349009, 3698312])
    line = np.column_stack([x, y, z]) - here
    height = pl.DataFrame({"time": time, "sine": line @ here / np.linalg.norm(line, axis=1)})
    rank = height.select(pl.col("sine").rank("ordinal", descending=True).over("time"))["sine"]
    for phase in range(0, 150, 30):

        def since(times_us: Samples, phase: int = phase) -> Samples:
            seconds = (times_us - ranges["time_us"][0]) / 1e6 - 150 - phase
            return np.where(seconds > 0, seconds % 150, np.inf)

        kept = ranges[(since(ranges["time_us"]) >= 60) | (rank.to_numpy() <= count)]
        rows, distances = errors(fuse_vehicle({**sensors, "ranges": [kept]}, TIGHT))
        found += distances[abs(since(rows["time_us"]) - 45) < 15].tolist()
    return float(np.mean(found))


def main() -> None:
    sensors = recorded()
    rows, distances = errors(fuse_vehicle(sensors, TIGHT))
    figures = [f"{value:.1f}" for value in np.quantile(distances, [0.5, 0.95, 1])]
    inside = np.mean(distances < 2.45 * rows["horizontal_sigma"])
    header = ["Rows", "Median, m", "95 %, m", "Worst, m", "Inside the claimed 95 %"]
    publish("ranges.md", "tight", table(header, [[len(rows), *figures, f"{inside:.0%}"]]))
    counts = (4, 3, 2, 1, 0)
    few = ["Mean error, m", *(f"{with_few(sensors, count):.1f}" for count in counts)]
    publish("ranges.md", "few", table(["Satellites", *map(str, counts)], [few]))


if __name__ == "__main__":
    main()
