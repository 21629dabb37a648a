"""One IMU's recording, in memory, and settings written for it."""

import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from fleetfuse.schemas.errors import InputError, Warn
from fleetfuse.schemas.logs.columns.reading import AXES, NothingUsefulError, Reading
from fleetfuse.schemas.logs.hints import Hints
from fleetfuse.schemas.logs.readers import files, formats
from fleetfuse.schemas.logs.sheet import headers
from fleetfuse.schemas.parquet import whole_or_nothing

FEWEST_ROWS = 100  # samples of a sensor; fewer are refused as too few to fit
MOST_ROWS = 20_000_000  # samples of a sensor, which are all held in memory


class Recording:
    """`rows` has a frame for `accel`, for `gyro` or for both, in order of `time_us`."""

    def __init__(self, paths: Sequence[Path], hints: Hints, warn: Warn) -> None:
        self.source = ", ".join(map(str, paths))
        self.counts: set[str] = set()  # the sensors whose unit is not known
        hints = replace(headers.checked(hints), counts_allowed=True)
        found: dict[str, list[pl.DataFrame]] = defaultdict(list)
        with files.scratch_folder() as scratch:
            shown = partial(files.shown, scratch=scratch)
            logs = files.unpacked(files.log_files(paths, warn), scratch, warn)
            useless = self._read_logs(logs, hints, found, lambda text: warn(shown(text)))
        self.rows = {
            sensor: pl.concat(frames, how="diagonal_relaxed").sort("time_us", maintain_order=True)
            for sensor, frames in found.items()
        }
        if "gyro" in self.rows and not self.values("gyro").any():  # always zero or empty is no gyro
            del self.rows["gyro"]
        if not self.rows:
            raise InputError(shown("; ".join(useless)) or f"{self.source}: there is no IMU in it")
        for sensor, rows in self.rows.items():
            if rows["time_us"].n_unique() < FEWEST_ROWS:
                raise InputError(f"{self.source}: the {sensor} has under {FEWEST_ROWS} samples")
            if "vehicle_id" in rows.columns and rows["vehicle_id"].n_unique() > 1:
                raise InputError(f"{self.source}: it has several vehicles; give one IMU's log")

    def _read_logs(
        self, logs: Sequence[Path], hints: Hints, found: dict[str, list[pl.DataFrame]], warn: Warn
    ) -> list[str]:
        """Gives the reasons why some were of no use."""
        useless = []
        for sheet in formats.sheets_of_all(logs, hints):
            try:
                self._read(Reading(sheet, hints, warn), found, warn)
            except NothingUsefulError as error:
                useless.append(str(error))
        return useless

    def _read(self, reading: Reading, found: dict[str, list[pl.DataFrame]], warn: Warn) -> None:
        sensors = [sensor for sensor in AXES if reading.has(f"{sensor}_x")]
        for frame in reading.frames():
            for sensor in sensors:
                sound = pl.all_horizontal(pl.col("time_us", *AXES[sensor]).is_finite())
                own = f"^(?:true_)?{sensor}_.$", "^(?:pose|vehicle_id)$"
                found[sensor].append(frame.filter(sound).select("time_us", *own))
                if sum(map(len, found[sensor])) > MOST_ROWS:
                    raise InputError(f"{reading.source}: over {MOST_ROWS} samples; shorten it")
        self.counts |= {sensor for sensor in sensors if reading.units[f"{sensor}_x"] == "raw"}
        if "gyro_x" in reading.assumed and "gyro" not in self.counts:
            warn(f"{reading.source}: the gyro has no unit and is taken as rad/s; or give --unit")

    def times(self, sensor: str) -> Any:
        stamps = self.rows[sensor]["time_us"].to_numpy()
        return (stamps - min(rows["time_us"][0] for rows in self.rows.values())) / 1e6

    def values(self, sensor: str, prefix: str = "") -> Any:
        return self.rows[sensor].select(prefix + name for name in AXES[sensor]).to_numpy()

    def step(self, sensor: str) -> float:
        """The mean time between samples, gaps aside."""
        steps = np.diff(self.times(sensor))
        return float(steps[steps < 5 * np.median(steps[steps > 0])].mean())


def write_settings(values: Mapping[str, Any], vehicle_id: str | None, out: Path) -> None:
    """Write settings as TOML for `--config`: for one vehicle, or else for all."""
    quoted = json.dumps(vehicle_id, ensure_ascii=False).replace("\x7f", "\\u007f")
    lines = [f"[vehicles.{quoted}]"] if vehicle_id else []
    lines += [f"{name} = {json.dumps(value)}" for name, value in values.items()]
    with whole_or_nothing(out) as draft:
        draft.write_text("\n".join(lines) + "\n", "utf-8")
