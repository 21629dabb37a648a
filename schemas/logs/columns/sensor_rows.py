"""Parting a sheet's rows by sensor, without the fixes that are invalid or no news."""

from collections import Counter
from collections.abc import Iterator

import polars as pl

from fleetfuse.schemas.dataframes import ROW
from fleetfuse.schemas.logs.columns.choosing import AXES, GRAVITY_AXES
from fleetfuse.schemas.logs.columns.reading import LINEAR_AXES, Reading
from fleetfuse.schemas.tables import GNSS

KINDS = {
    **AXES,
    "linear": LINEAR_AXES,
    "gravity": GRAVITY_AXES,
    "gnss": [column.name for column in GNSS.columns],
    "speed": ["wheel_speed"],
}


def _tests_of_fixes(reading: Reading, names: list[str]) -> Iterator[tuple[pl.Expr, str]]:
    """What a fix must be, and the cause that is counted if it is not."""
    if reading.has("valid"):
        yield ~pl.col("invalid"), f"a fix that {reading.columns['valid'].header!r} calls invalid"
    if reading.has("accel_x"):
        is_zero = ((pl.col("lat") == 0) & (pl.col("lon") == 0)).fill_null(False)
        yield ~is_zero, "a position of 0°, 0°"
        # A logger repeats the last fix, even in a tunnel. A speed may be a quicker sensor's.
        fix = pl.col(names).exclude("ground_speed")
        is_new = pl.any_horizontal(fix.ne_missing(fix.shift()))
        yield (
            is_new.over("vehicle_id") if reading.has("vehicle_id") else is_new,
            "the last fix again",
        )


def of(reading: Reading, left_out: Counter[str]) -> Iterator[tuple[str, pl.DataFrame]]:
    """The rows of each of `KINDS`, in batches."""
    keys = [ROW, "time_us", *(["vehicle_id"] if reading.has("vehicle_id") else [])]
    for frame in reading.frames():
        present = {kind: names for kind, names in KINDS.items() if names[0] in frame.columns}
        filled = {k: pl.any_horizontal(pl.col(n[:2]).is_not_null()) for k, n in present.items()}
        if is_mixed := len(present) > 1:  # so that a row may be another sensor's
            is_empty = ~pl.any_horizontal(filled.values())
            left_out["no reading"] += frame.select(is_empty.sum()).item()
        for kind, names in present.items():
            own = [name for name in names if name in frame.columns]
            rows = frame.select(*keys, *own, "^invalid$")
            rows = rows.filter(filled[kind]) if is_mixed else rows
            for wanted, cause in _tests_of_fixes(reading, own) if kind == "gnss" else ():
                if lost := rows.height - rows.select(wanted.sum()).item():
                    rows = rows.filter(wanted)
                    left_out[cause] += lost
            yield kind, rows.select(*keys, *own).rename({"wheel_speed": "speed"}, strict=False)
