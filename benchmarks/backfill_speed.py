"""A backfill from Parquet to Parquet: CPU time, memory, and how both grow."""

import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import psutil

from benchmarks.pages import publish, table
from fusion.simulator.drive import Drive, simulate_drive
from streams.fleet import write_fleet
from streams.warmup import warm_up

SECONDS = 300


class Cost(NamedTuple):
    cpu: float
    wall: float
    megabytes: float  # of the largest process


def children_cpu() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def cost(folder: Path, *flags: str) -> Cost:
    with tempfile.TemporaryDirectory() as store:
        command = [sys.executable, "-m", "fleetfuse", "backfill", "--store", store, "--name", "x"]
        cpu, wall, peak = children_cpu(), time.monotonic(), 0
        process = psutil.Popen([*command, "--input", folder, *flags], stdout=subprocess.DEVNULL)
        while process.poll() is None:
            try:
                peak = max(peak, *(p.memory_info().rss for p in (process, *process.children())))
            except psutil.NoSuchProcess:
                continue
            time.sleep(0.05)
        if process.returncode:
            raise SystemExit("the backfill failed")
        return Cost(children_cpu() - cpu, time.monotonic() - wall, peak / 2**20)


def fleet(count: int) -> Iterator[tuple[str, Drive]]:
    drives = [simulate_drive((1, number), SECONDS) for number in range(20)]
    return ((f"v{number:05d}", drives[number % len(drives)]) for number in range(count))


def long_drive(hours: int) -> Iterator[tuple[str, Drive]]:
    for hour in range(hours):
        drive = simulate_drive(1, 3595, start_us=(1_735_689_600 + 3600 * hour) * 10**6)
        yield "v", replace(drive, truth=drive.truth[:1])


def main() -> None:
    warm_up(True)
    rows = []
    for name, drives, samples, runs in (
        ("200 vehicles, 5 minutes", fleet(200), 200 * SECONDS * 100, [(1, False)]),
        (
            "2,000 vehicles, 5 minutes",
            fleet(2000),
            2000 * SECONDS * 100,
            [(1, False), (2, False), (2, True)],
        ),
        ("1 vehicle, 12 hours", long_drive(12), 12 * 359_500, [(1, False), (1, True)]),
    ):
        with tempfile.TemporaryDirectory() as folder:
            write_fleet(drives, Path(folder))
            for processes, smooth in runs:
                spent = cost(Path(folder), f"--processes={processes}", *["--smooth"] * smooth)
                figures = (
                    f"{samples / spent.cpu / 1e6:.2f}",
                    f"{spent.wall:.1f}",
                    f"{spent.megabytes:.0f}",
                )
                rows.append([name, "smoothed" if smooth else "forward", processes, *figures])
    header = [
        "Input",
        "Run",
        "Processes",
        "Million IMU samples per CPU-second",
        "Wall time, s",
        "Largest process, MB",
    ]
    publish("performance.md", "backfill", table(header, rows))


if __name__ == "__main__":
    main()
