"""Joining the parts of some logs into the input tables, and writing those."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import polars as pl

from fleetfuse.schemas import parquet
from fleetfuse.schemas.dataframes import to_samples_with
from fleetfuse.schemas.errors import InputError, Warn
from fleetfuse.schemas.json import iso_time
from fleetfuse.schemas.logs.assembly.parts import Part
from fleetfuse.schemas.logs.columns.reading import AXES
from fleetfuse.schemas.screening import EARLIEST_US
from fleetfuse.schemas.tables import INPUTS, RAW

LONGEST_GYRO_GAP_US = 250_000  # that is interpolated over
LONGEST_LOG_US = 5 * 365 * 86_400_000_000  # more is likelier a wrong date than a long export


class Joiner:
    def __init__(
        self, parts: Sequence[Part], vehicle_id: str | None, say: Callable[[str], None], warn: Warn
    ) -> None:
        self._parts, self._vehicle_id, self._say, self._warn = parts, vehicle_id, say, warn
        self._ids: set[str] = set().union(*(part.ids for part in parts))

    def _imu(self) -> Iterator[tuple[str, pl.DataFrame]]:
        """The gyro is interpolated to the accelerometer's stamps, unless they share their rows."""
        gyros = [part for part in self._parts if part.kind == "gyro"]
        for accel in (part for part in self._parts if part.kind == "accel"):
            twin = next((gyro for gyro in gyros if gyro.shares_rows_with(accel)), None)
            if twin:
                for left, right in zip(accel.frames(), twin.frames(), strict=True):
                    yield accel.source, left.with_columns(right[AXES["gyro"]])
                continue
            lost = 0
            for frame in accel.frames():
                joined = interpolated(frame, gyros, AXES["gyro"]) if gyros else frame
                lost += frame.height - joined.height
                yield accel.source, joined
            if lost:
                self._warn(f"{accel.source}: {lost} row(s) have no gyro reading near; left out")

    def write(self, out: Path) -> list[str]:
        tables = {"imu": self._imu()} if any(part.kind == "accel" for part in self._parts) else {}
        for kind in (name for name in INPUTS if name != "imu"):
            if own := [part for part in self._parts if part.kind == kind]:
                tables[kind] = ((part.source, frame) for part in own for frame in part.frames())
        if stale := [n for n in INPUTS if n not in tables and (out / f"{n}.parquet").exists()]:
            self._warn(f"{out} keeps its {', '.join(stale)} from before")
        with ExitStack() as files:
            for name, frames in tables.items():
                self._write_table(name, frames, out / f"{name}.parquet", files)
        return list(tables)

    def _write_table(
        self, name: str, frames: Iterator[tuple[str, pl.DataFrame]], path: Path, files: ExitStack
    ) -> None:
        table, named = INPUTS[name], self._vehicle_id
        written = table if any(part.ground_speeds for part in self._parts) else RAW[name]
        has_ids = bool(named or self._ids)
        schema = written.schema if has_ids else written.schema.remove(0)
        writer = files.enter_context(parquet.writing(path, schema))
        given, kept, spans, step_us = 0, 0, [], 0.0
        for source, given_rows in frames:
            frame = given_rows.with_columns(pl.col("time_us").fill_null(0))
            if named or "vehicle_id" not in frame.columns:
                frame = frame.with_columns(vehicle_id=pl.lit(named or self._only_id(source)))
            elif frame["vehicle_id"].null_count():
                frame = self._without_nameless(frame, source)
            samples, rows = to_samples_with(
                table, frame, np.arange(frame.height), source, self._left_out, earliest_us=1
            )
            given, kept = given + given_rows.height, kept + len(samples)
            if len(samples):
                ids = frame["vehicle_id"].gather(rows).to_arrow()
                writer.write_table(table.to_arrow(ids, samples).select(schema.names).cast(schema))
                stamps = np.unique(samples["time_us"])
                spans += [int(stamps[0]), int(stamps[-1])]
                step_us = step_us or (float(np.median(np.diff(stamps))) if len(stamps) > 1 else 0)
        if not kept:
            raise InputError(f"no row of {name} can be used")
        rate = f" at {1e6 / step_us:.4g} Hz" if step_us else ""
        span = f"from {iso_time(min(spans))} to {iso_time(max(spans))}"
        dropped = f"; {given - kept} more dropped, as the warnings say" if given > kept else ""
        self._say(f"{name}: {kept} row(s){rate}, {span}{dropped}")
        if min(spans) < EARLIEST_US:
            self._warn(f"{name} runs {span}; the filter will not take times before 2001")
        elif max(spans) - min(spans) > LONGEST_LOG_US:
            self._warn(f"{name} runs {span}; check that its dates are read rightly")

    def _without_nameless(self, frame: pl.DataFrame, source: str) -> pl.DataFrame:
        if len(self._ids) == 1:
            return frame.with_columns(pl.col("vehicle_id").fill_null(self._only_id(source)))
        self._left_out(f"{source}: {frame['vehicle_id'].null_count()} row(s) name no vehicle")
        return frame.drop_nulls("vehicle_id")

    def _left_out(self, text: str) -> None:
        self._warn(f"{text}; left out")

    def _only_id(self, source: str) -> str:
        """A log without ids is of the one vehicle that the others name."""
        if (count := len(self._ids)) > 1:
            raise InputError(f"{source}: no column says which of {count} vehicles it is of")
        return next(iter(self._ids), "")


def interpolated(accel: pl.DataFrame, parts: Sequence[Part], axes: list[str]) -> pl.DataFrame:
    """The accelerometer's rows with these axes of another sensor, where that has readings near."""
    times = accel["time_us"].drop_nulls().to_numpy()
    span_us = (
        times.min(initial=2**62) - LONGEST_GYRO_GAP_US,
        times.max(initial=0) + LONGEST_GYRO_GAP_US,
    )
    near = pl.concat([part.scan() for part in parts], how="diagonal_relaxed")
    other = near.filter(pl.col("time_us").is_between(*span_us)).drop_nulls(axes).collect()
    by = ["vehicle_id"] if "vehicle_id" in accel.columns and "vehicle_id" in other.columns else []
    other = other.select(*by, "time_us", *axes, at="time_us").sort("time_us")
    joined = accel.drop_nulls("time_us").sort("time_us", maintain_order=True)
    for strategy, suffix in (("backward", ""), ("forward", "_next")):
        joined = joined.join_asof(
            other,
            on="time_us",
            by=by or None,
            strategy=strategy,  # type: ignore[arg-type]
            tolerance=LONGEST_GYRO_GAP_US,
            suffix=suffix or "_",
            check_sortedness=False,
        )
    share = ((pl.col("time_us") - pl.col("at")) / (pl.col("at_next") - pl.col("at"))).fill_nan(0)
    blended = (
        pl.coalesce(pl.col(n) + share * (pl.col(f"{n}_next") - pl.col(n)), n, f"{n}_next").alias(n)
        for n in axes
    )
    kept = pl.col(axes[0]).is_not_null()
    if by and parts[0].kind == "gyro":  # a vehicle that has no gyro at all keeps its rows
        with_gyro = [name for part in parts for name in part.gyro_ids if name]
        kept |= ~pl.col("vehicle_id").is_in(with_gyro)
    return joined.with_columns(blended).filter(kept)
