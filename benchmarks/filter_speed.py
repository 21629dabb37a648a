"""IMU samples for each CPU-second of the filter alone, and how long the filter takes to start."""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np

from benchmarks.pages import publish, table
from fleetfuse.fusion.model.roads import NO_ROADS, index_roads
from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.fusion.simulator.drive import simulate_drive
from fleetfuse.fusion.simulator.satellites import simulate_ranges
from fleetfuse.fusion.vehicle.vehicle import Vehicle
from fleetfuse.streams.local.warmup import warm_up

REPEATS = 7
START = "from fleetfuse.streams.local.warmup import warm_up; warm_up()"


def samples_per_second(gnss_hz: float = 1.0, aid: str = "", seconds: float = 1800) -> float:
    """The median over repeats, with a 100 Hz IMU and 10 Hz rows."""
    warm_up()
    drive, spent = simulate_drive(1, seconds, gnss_hz=gnss_hz, speed_hz=0), []
    settings = FilterSettings(coupling="tight" if aid == "ranges" else "loose")
    sensors = drive.samples | {"ranges": simulate_ranges(drive.truth[::10])}
    points = np.column_stack([drive.truth[name][::10] for name in ("lon", "lat", "height")])
    roads = index_roads(points[:-1], points[1:], np.zeros(len(points) - 1))
    for _ in range(REPEATS):
        vehicle = Vehicle(settings, roads=roads if aid == "roads" else NO_ROADS)
        for sensor in filter(sensors.__contains__, settings.sensors):
            vehicle.add(sensor, sensors[sensor])
        started = time.process_time()
        vehicle.finish()
        spent.append(time.process_time() - started)
    return len(drive.samples["imu"]) / sorted(spent)[REPEATS // 2]


def start_seconds() -> list[float]:
    """CPU time of a process that compiles the filter, and then of one that finds it compiled."""
    spent = []
    with tempfile.TemporaryDirectory() as cache:
        for _ in range(2):
            before = os.times()
            environment = os.environ | {"FLEETFUSE_CACHE_DIR": cache}
            subprocess.run([sys.executable, "-c", START], env=environment, check=True)
            spent.append(sum(os.times()[2:4]) - sum(before[2:4]))
    return spent


if __name__ == "__main__":
    runs = (1, ""), (10, ""), (1, "roads"), (1, "ranges")
    figures = [f"{samples_per_second(*run) / 1e6:.1f} million" for run in runs]
    figures += [f"{seconds:.1f} s" for seconds in start_seconds()]
    header = ["Samples per CPU-second, 1 Hz fixes", "10 Hz fixes", "With a road map"]
    header += ["9 satellites at 1 Hz", "First start", "Later starts"]
    publish("performance.md", "filter", table(header, [figures]))
