"""What a user may say about a log. Each hint overrides a guess."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal


@dataclass(frozen=True, kw_only=True)
class Hints:
    columns: Mapping[str, str] = field(default_factory=dict)  # a header for each role
    dropped: Sequence[str] = ()  # the headers of columns that are not to be read
    units: Mapping[str, str] = field(default_factory=dict)  # a unit for each quantity
    start_us: int | None = None  # where relative times begin, and the date of a log without one
    time_scale: Literal["utc", "gps"] | None = None
    time_zone: str | None = None
    time_format: str | None = None
    rate: float | None = None  # Hz, of a log that has only a counter
    imu_shift: float = 0.0  # s
    vehicle_id: str | None = None
    base: Path | None = None  # a base station's observations
    base_position: tuple[float, float, float] | None = None  # ECEF
    counts_allowed: bool = False  # for calibration, an IMU in no known unit is still of use
