"""What `convert` needs for a gigabyte of CSV, and `noise` for four hours at rest."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.costs import cost
from benchmarks.pages import publish, table

NAMES = [f"{sensor}_{axis}" for sensor in ("accel", "gyro") for axis in "xyz"]
HOUR_ROWS = 360_000


def write_log(path: Path, hours: int) -> None:
    random = np.random.default_rng(0)
    with path.open("wb") as file:
        for hour in range(hours):
            values = random.normal((0, 0, 9.8, 0, 0, 0), [0.02] * 3 + [0.001] * 3, (HOUR_ROWS, 6))
            time = 1.7e9 + hour * 3600 + np.arange(HOUR_ROWS) / 100
            frame = pl.DataFrame(values, NAMES).with_columns(time=time)
            frame.write_csv(file, include_header=hour == 0, float_precision=6)


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "imu.csv")
        for hours, command, *flags in (
            (38, "convert", "--out", f"{folder}/out"),
            (4, "noise", "--plot", f"{folder}/noise.png"),
        ):
            write_log(log, hours)
            spent = cost([sys.executable, "-m", "fleetfuse", command, log, *flags])
            given = f"{hours} hours at 100 Hz, {log.stat().st_size / 1e6:.0f} MB of CSV"
            rows.append([f"`{command}`", given, f"{spent.cpu:.1f}", f"{spent.megabytes:.0f}"])
    publish("performance.md", "logs", table(["Command", "Input", "CPU-seconds", "MB"], rows))


if __name__ == "__main__":
    main()
