"""From a user's data frame, with whatever column types it has, to samples."""

import functools
import time

import numpy as np
import polars as pl

from fleetfuse.schemas.errors import InputError, Warn
from fleetfuse.schemas.logs.hints import Hints
from fleetfuse.schemas.logs.sheet.headers import candidates
from fleetfuse.schemas.screening import CAUSES, EARLIEST_US, Screened, screen
from fleetfuse.schemas.tables import GYRO, IMU, Samples, Table, satellite_names

AHEAD_US = 86_400_000_000  # that a file's stamps may be of this machine's clock
ROW = "_row"  # a column with each row's place in its file, for messages


@functools.lru_cache(maxsize=64)
def _names_a_gyro(headers: tuple[str, ...]) -> bool:
    """Whether there is a gyro under any name. One that is misnamed must not pass for none."""
    return not candidates(headers, Hints()).keys().isdisjoint(GYRO)


def conform(table: Table, frame: pl.LazyFrame, source: str) -> pl.LazyFrame:
    """The table's columns under their proper names, with `time_us` for the time."""
    schema = frame.collect_schema()
    found = {name.strip().lower(): name for name in schema} | {name: name for name in schema}
    missing = table.lacking(found)
    if table is IMU and found.keys().isdisjoint(GYRO) and _names_a_gyro(tuple(schema)):
        missing += GYRO
    if "time" not in found and "time_us" not in found:
        missing.insert(0, "time")
    if missing:
        has = ", ".join(name for name in schema if name != ROW)
        raise InputError(f"{source}: no column {', '.join(missing)}; it has {has or 'none'}")

    stamp = found.get("time") or found["time_us"]
    if isinstance(schema[stamp], pl.Datetime):
        time_us = pl.col(stamp).dt.epoch("us")
    elif schema[stamp] == pl.String:
        time_us = pl.col(stamp).str.to_datetime(time_zone="UTC", strict=False).dt.epoch("us")
    elif schema[stamp] == pl.Null or ("time" not in found and schema[stamp].is_numeric()):
        time_us = pl.col(stamp).cast(pl.Int64, strict=False)
    else:
        raise InputError(
            f"{source}: column {stamp} is {schema[stamp]}; "
            "make it a timestamp, or give Unix microseconds as time_us"
        )
    wanted = [name for name in ("vehicle_id", *(c.name for c in table.columns)) if name in found]
    for name in wanted:
        kind = schema[found[name]]
        if kind.is_nested() or kind.is_temporal() or kind in (pl.Boolean, pl.Object):
            raise InputError(f"{source}: column {found[name]} is {kind}, not numbers or text")
    columns = [pl.col(found[name]).alias(name) for name in wanted]
    return frame.with_row_index(ROW, 1).select(ROW, time_us.fill_null(0).alias("time_us"), *columns)


def _numbers(frame: pl.DataFrame, name: str, source: str) -> Samples:
    values = frame[name]
    if values.dtype.is_numeric() or values.dtype == pl.Null:
        return (values if values.dtype.is_float() else values.cast(pl.Float64)).to_numpy()
    text = values.cast(pl.String).str.strip_chars().replace("", None)
    numbers = text.cast(pl.Float64, strict=False)
    unread = (numbers.is_null() & text.is_not_null()).arg_true()
    if len(unread):
        row, value = frame[ROW][unread[0]], text[unread[0]]
        raise InputError(f"{source}, row {row}: {name} is {value[:40]!r}, which is not a number")
    return numbers.to_numpy()


def _screened(
    table: Table, frame: pl.DataFrame, source: str, warn: Warn, earliest_us: int = EARLIEST_US
) -> Screened:
    samples = np.empty(frame.height, table.dtype)
    samples["time_us"] = frame["time_us"].to_numpy()
    for column in table.columns:
        if column not in table.numbers:
            samples[column.name] = satellite_names(frame[column.name].cast(pl.String).to_list())
        elif column.name in frame.columns:
            with np.errstate(over="ignore"):
                samples[column.name] = _numbers(frame, column.name, source)
        else:
            samples[column.name] = np.nan
    owners = None
    if table is IMU and "vehicle_id" in frame.columns and np.isnan(samples["gyro_x"]).any():
        owners = frame["vehicle_id"].hash().to_numpy()
    span_us = earliest_us, time.time_ns() // 1000 + AHEAD_US
    samples, dropped = screen(table, samples, span_us, owners)
    for cause, indices in dropped.items():
        more = f" and {len(indices) - 1} more" if len(indices) > 1 else ""
        warn(f"{source}, row {frame[ROW][int(indices[0])]}{more}: {CAUSES[cause]}")
    return Screened(samples, dropped)


def to_samples(table: Table, frame: pl.DataFrame, source: str, warn: Warn) -> Samples:
    """The usable samples of a frame from `conform`. A warning names each cause of a loss."""
    return _screened(table, frame, source, warn).samples


def to_samples_with(
    table: Table,
    frame: pl.DataFrame,
    labels: Samples,
    source: str,
    warn: Warn,
    earliest_us: int = EARLIEST_US,
) -> tuple[Samples, Samples]:
    """Like `to_samples`, with the labels of the rows that are kept."""
    samples, dropped = _screened(table, frame, source, warn, earliest_us)
    return samples, np.delete(labels, np.concatenate(list(dropped.values()))) if dropped else labels
