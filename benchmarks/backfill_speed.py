"""A backfill from Parquet to Parquet: CPU time, memory, and how both grow."""

import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from benchmarks.costs import Cost, cost
from benchmarks.pages import publish, table
from fleetfuse.fusion.simulator.drive import Drive, simulate_drive
from fleetfuse.streams.local.warmup import warm_up
from fleetfuse.streams.simulation.fleet import write_fleet

SECONDS = 300


def backfill_cost(folder: Path, *flags: str) -> Cost:
    with tempfile.TemporaryDirectory() as store:
        command = [sys.executable, "-m", "fleetfuse", "backfill", "--store", store, "--name", "x"]
        return cost([*command, "--input", folder, *flags])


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
                spent = backfill_cost(
                    Path(folder), f"--processes={processes}", *["--smooth"] * smooth
                )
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
