"""Tight coupling on a recorded drive, against the RTK-fixed epochs of its reference."""

import gzip

import numpy as np
import polars as pl

from benchmarks import outages
from benchmarks.pages import publish, table
from fleetfuse.fusion.model.samples import Samples
from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.schemas.logs.physics import geodetic
from fleetfuse.streams.local.fuse import fuse_vehicle

DRIVE = outages.SHARED / "drives/tokyo-1105"
RAW = outages.SHARED / "formats/rawgnss/tokyo-tsukishima"
TIGHT = FilterSettings(coupling="tight")
LEAP_US = 18_000_000


def recorded() -> dict[str, list[Samples]]:
    """The IMU and the ranges, over the span of the ranges."""
    imu, ranges = (pl.read_parquet(DRIVE / f"{name}.parquet") for name in ("imu", "ranges"))
    imu = imu.filter(pl.col("time").is_between(ranges["time"].min(), ranges["time"].max()))
    return outages.as_samples({"imu": imu, "ranges": ranges})


def reference() -> tuple[Samples, Samples, Samples]:
    lines = gzip.decompress((RAW / "reference.pos.gz").read_bytes()).decode().splitlines()
    rows = [row for line in lines if line[0] != "%" and (row := line.split())[5] == "1"]
    times = np.array([f"{row[0].replace('/', '-')}T{row[1]}" for row in rows], "datetime64[us]")
    lat, lon, _ = geodetic(*np.array([row[2:5] for row in rows], float).T)
    return times.astype(int) - LEAP_US, lat, lon


def errors(rows: Samples) -> tuple[Samples, Samples]:
    """The rows that have a reference, and their horizontal distance from it."""
    times, lat, lon = reference()
    _, ours, theirs = np.intersect1d(rows["time_us"], times, return_indices=True)
    rows = rows[ours]
    east = (rows["lon"] - lon[theirs]) * np.cos(np.radians(lat[theirs]))
    return rows, np.hypot(rows["lat"] - lat[theirs], east) * 111_100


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
    header = ["Epochs", "Median, m", "95 %, m", "Worst, m", "Inside the claimed 95 %"]
    publish("ranges.md", "tight", table(header, [[len(rows), *figures, f"{inside:.0%}"]]))
    counts = (4, 3, 2, 1, 0)
    few = ["Mean error, m", *(f"{with_few(sensors, count):.1f}" for count in counts)]
    publish("ranges.md", "few", table(["Satellites", *map(str, counts)], [few]))


if __name__ == "__main__":
    main()
