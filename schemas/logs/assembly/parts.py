"""One sensor's rows from one log, kept on disk until every log has been read."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import polars as pl

from fleetfuse.schemas.dataframes import ROW
from fleetfuse.schemas.errors import Warn
from fleetfuse.schemas.logs.columns.reading import AXES, Reading
from fleetfuse.schemas.logs.sheet.units import INCREMENTS

UNIT_ROLES = {
    "accel": ("accel_x",),
    "linear": ("accel_x",),
    "gravity": ("gravity_x",),
    "gyro": ("gyro_x",),
    "speed": ("wheel_speed", "speed"),
    "gnss": ("vel_north", "speed"),
}


@dataclass
class Part:
    kind: str  # one of `sensor_rows.KINDS`, or a table from `raw_gnss`
    source: str
    stem: Path
    files: list[Path] = field(default_factory=list)
    rows: int = 0
    lines: int = 0  # the sum of their numbers
    first_us: int = 2**62
    last_us: int = -(2**62)
    ids: set[str] = field(default_factory=set)
    gyro_ids: set[str | None] = field(default_factory=set)  # that ever turn; None if unnamed
    ground_speeds: int = 0  # how many fixes have one
    has_weak_ids: bool = False
    is_sea_level: bool = False  # its heights, for want of the geoid's separation
    unused: Sequence[str] = ()  # headers
    relative: bool = False
    unit: str = ""  # of the rate or speed, as it was read
    assumed: bool = False
    shift_us: int = 0
    factors: dict[str, float] = field(default_factory=dict)  # corrections of that unit

    def add(self, frame: pl.DataFrame) -> None:
        self.files.append(self.stem.with_suffix(f".{len(self.files)}"))
        frame.write_parquet(self.files[-1], compression="lz4")
        self.rows, self.lines = self.rows + frame.height, self.lines + int(frame[ROW].sum())
        times = frame["time_us"].drop_nulls().to_numpy()
        self.first_us = int(times.min(initial=self.first_us))
        self.last_us = int(times.max(initial=self.last_us))
        if "vehicle_id" in frame.columns:
            self.ids.update(frame["vehicle_id"].unique().drop_nulls())
        if self.kind == "gyro":
            turning = frame.filter(pl.any_horizontal(pl.col(AXES["gyro"]) != 0))
            if len(turning):
                self.gyro_ids.update(turning["vehicle_id"].unique() if self.ids else [None])
        if "ground_speed" in frame.columns:
            self.ground_speeds += frame["ground_speed"].count()

    def describe(self, reading: Reading) -> None:
        self.relative, self.unused = reading.clock.relative, reading.unused()
        self.has_weak_ids, self.is_sea_level = reading.has_weak_ids, reading.datum.is_sea_level
        if role := next(filter(reading.has, UNIT_ROLES[self.kind]), None):
            self.unit, self.assumed = reading.units[role], role in reading.assumed

    def forget_ids(self) -> None:
        self.ids, self.gyro_ids = set(), {None} if self.gyro_ids else set()

    def shares_rows_with(self, other: "Part") -> bool:
        return (self.source, self.rows, self.lines) == (other.source, other.rows, other.lines)

    def scan(self, files: Sequence[Path] = ()) -> pl.LazyFrame:
        rows = pl.scan_parquet(list(files or self.files), glob=False)
        rows = rows if self.ids else rows.drop("vehicle_id", strict=False)
        names = rows.collect_schema()
        scaled = (pl.col(name) * factor for name, factor in self.factors.items() if name in names)
        return rows.with_columns(pl.col("time_us") + self.shift_us, *scaled)

    def frames(self) -> Iterator[pl.DataFrame]:
        return (self.scan([file]).collect() for file in self.files)


def without_rivals(parts: Sequence[Part], warn: Warn) -> list[Part]:
    """Of two logs of one sensor over the same time, the one with more rows."""
    kept: list[Part] = []

    def rank(part: Part) -> tuple[bool, bool, int]:
        """What passed for increments may be an acceleration with gravity removed."""
        is_guess = part.kind == "accel" and part.assumed and part.unit in INCREMENTS["accel"]
        return is_guess, "uncal" in part.source.lower(), -part.rows

    for part in sorted(parts, key=rank):
        for other in kept:
            shared_us = min(part.last_us, other.last_us) - max(part.first_us, other.first_us)
            same = (part.kind, part.ids) == (other.kind, other.ids)
            if same and shared_us > (part.last_us - part.first_us) / 2:
                warn(f"{part.source}: {other.source} has {part.kind} of the same time; left out")
                break
        else:
            kept.append(part)
    return sorted(kept, key=lambda part: part.first_us)


def settle_ids(parts: Sequence[Part]) -> None:
    """A device's name is a vehicle's only if one kind of sensor has several names."""
    kinds = {part.kind for part in parts}
    names = (set().union(*(p.ids for p in parts if p.kind == kind)) for kind in kinds)
    if all(len(each) < 2 for each in names):
        for part in parts:
            if part.has_weak_ids:
                part.forget_ids()
