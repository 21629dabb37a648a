"""Which vehicle each row is of. A track that keeps jumping between places is of several."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from fleetfuse.schemas.logs.sheet import cells
from fleetfuse.schemas.logs.sheet.physics import EARTH_RADIUS

FASTEST = 100.0  # m/s, that no road vehicle reaches
LEAST_JUMP = 100.0  # m, that multipath does not give again and again
JUMP_SIGMAS = 3.0  # of what the two fixes claim, which a cell mast's may be off by
JUMPING_SHARE = 0.15  # of the steps; outliers are rarer, and two vehicles give half or more
FEWEST_JUMPS = 4
RETURNS = 2.5  # times the track's extent that its jumps add up to, if it goes back and forth
EXPLAINED_SHARE = 0.1  # of the jumps, that may remain once the rows are parted by their ids
MOST_TRIED = 50  # columns


class Jumps(NamedTuple):
    number: int
    steps: int
    longest: float  # m
    back_and_forth: bool

    @property
    def are_constant(self) -> bool:
        return self.number >= max(FEWEST_JUMPS, JUMPING_SHARE * self.steps)

    @property
    def show_several(self) -> bool:
        return self.are_constant and self.back_and_forth


def jumps_of(fixes: pl.DataFrame) -> Jumps:
    """`fixes` has `time_us`, `lat` and `lon`, and may have `horizontal_sigma` and `vehicle_id`."""
    keys = ["vehicle_id", "time_us"] if "vehicle_id" in fixes.columns else ["time_us"]
    lat, lon = pl.col("lat"), pl.col("lon")
    is_real = (lat.abs() <= 90) & (lon.abs() <= 360) & ((lat != 0) | (lon != 0))
    rows = fixes.filter(is_real, pl.col("time_us") > -(2**62)).sort(keys, maintain_order=True)
    if rows.height < 2:
        return Jumps(0, 0, 0.0, False)
    north, east = (np.radians(rows[name].to_numpy()) for name in ("lat", "lon"))
    places = EARTH_RADIUS * np.array(
        [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    )
    metres = np.sqrt((np.diff(places) ** 2).sum(axis=0))
    allowed = LEAST_JUMP + FASTEST * np.diff(rows["time_us"].to_numpy()) / 1e6
    if "horizontal_sigma" in rows.columns:
        sigma = rows["horizontal_sigma"].fill_null(0).abs().to_numpy()
        allowed += JUMP_SIGMAS * (sigma[1:] + sigma[:-1])
    owner = rows[keys[0]] if len(keys) > 1 else pl.zeros(rows.height, eager=True)
    is_step = owner.eq_missing(owner.shift())[1:].to_numpy()
    jumps = np.flatnonzero(is_step & (metres > allowed))
    if not len(jumps):
        return Jumps(0, int(is_step.sum()), 0.0, False)
    extent = np.linalg.norm(np.ptp(places[:, np.r_[jumps, jumps + 1]], axis=1))
    returns = bool(metres[jumps].sum() > RETURNS * extent)
    return Jumps(len(jumps), int(is_step.sum()), float(metres[jumps].max()), returns)


def _counts(first: pl.DataFrame, headers: Sequence[str]) -> dict[str, int]:
    plain = (header for header in headers if not first[header].dtype.is_nested())
    return {header: first[header].n_unique() for header in plain}


def device_column(first: pl.DataFrame, headers: Sequence[str]) -> str | None:
    """Of columns headed like ids, the one that tells most apart. A row's number is none."""
    counts = _counts(first, headers)
    repeated = [header for header in counts if counts[header] <= max(first.height / 2, 1)]
    return max(repeated, key=lambda header: counts[header], default=None)


def parting_column(
    first: pl.DataFrame,
    headers: Sequence[str],
    likely: Sequence[str],
    read: Callable[[], pl.DataFrame],
) -> str | None:
    """The column that parts a jumping track into vehicles, if it does jump.

    `likely` are those headed like ids, which need not repeat. `read` gives the fixes of `first`.
    """
    counts = _counts(first, headers)
    tried = [
        h for h, count in counts.items() if count > 1 and (h in likely or 2 * count <= first.height)
    ]
    if not tried or not (merged := jumps_of(fixes := read())).number:
        return None
    for header in sorted(tried, key=lambda h: (h not in likely, counts[h]))[:MOST_TRIED]:
        parted = jumps_of(fixes.with_columns(vehicle_id=cells.names(first, header)))
        is_wanted = merged.show_several or header in likely
        if is_wanted and parted.number <= EXPLAINED_SHARE * merged.number:
            return header
    return None
