"""The recorded drives with outages cut into them, by the scoring script that comes with them."""

import argparse
import functools
import importlib.util
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import ModuleType
from typing import Any

import polars as pl

from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.schemas.dataframes import conform, to_samples
from fleetfuse.schemas.tables import INPUTS, SOLUTIONS, Samples
from fleetfuse.streams.local.fuse import fuse_vehicle

SHARED = Path(__file__).resolve().parents[2] / "shared"
DRIVES = sorted(path.parent for path in SHARED.glob("drives/*/imu.parquet"))
HOSTILE = {"remount": True, "outliers": True, "imu_late_ms": 400, "seed": 3}


@functools.cache
def scorer(outage_seconds: float = 60.0) -> Any:
    spec = importlib.util.spec_from_file_location(
        f"score{outage_seconds:g}", SHARED / "tools" / "score.py"
    )
    if not (DRIVES and spec and spec.loader):
        raise SystemExit(f"the recorded drives and their scoring script are not in {SHARED}")
    module: ModuleType = importlib.util.module_from_spec(spec)
    sys.modules[spec.name] = module
    spec.loader.exec_module(module)
    vars(module)["OUTAGE_S"] = outage_seconds
    return module


def cases(outage_seconds: float = 60.0, **options: Any) -> list[Any]:
    usual = {"speed": False, "remount": False, "outliers": False, "imu_late_ms": 0, "seed": 0}
    chosen = argparse.Namespace(**usual | options)
    return [case for drive in DRIVES for case in scorer(outage_seconds).build_cases(drive, chosen)]


def as_samples(frames: dict[str, pl.DataFrame]) -> dict[str, list[Samples]]:
    return {
        sensor: [
            to_samples(
                INPUTS[sensor],
                conform(INPUTS[sensor], frame.lazy(), sensor).collect(),
                sensor,
                print,
            )
        ]
        for sensor, frame in frames.items()
    }


def recorded(drive: Path) -> dict[str, list[Samples]]:
    files = (drive / f"{sensor}.parquet" for sensor in ("imu", "gnss", "speed"))
    return as_samples({file.stem: pl.read_parquet(file) for file in files if file.exists()})


def solve(
    chosen: Sequence[Any], settings: FilterSettings | None = None, smooth: bool = False
) -> list[pl.DataFrame]:
    def solve_one(case: Any) -> pl.DataFrame:
        rows = fuse_vehicle(as_samples(case.inputs), settings or FilterSettings(), smooth)
        return pl.DataFrame(SOLUTIONS.of_vehicle(case.drive, rows))

    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(solve_one, chosen))


def score(
    chosen: Sequence[Any], settings: FilterSettings | None = None, smooth: bool = False
) -> pl.DataFrame:
    """One row for each drive."""
    summary: pl.DataFrame = scorer().summarise(chosen, solve(chosen, settings, smooth))
    return summary
