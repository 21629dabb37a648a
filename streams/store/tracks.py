"""Reading solutions back: the best track there is, and how two tracks differ."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from fleetfuse.fusion.geodesy.distance import METRES_PER_DEGREE
from fleetfuse.schemas import alerts
from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.tables import RAW, SOLUTIONS
from fleetfuse.streams.store import files, layout, manifests
from fleetfuse.streams.store.files import EVER
from fleetfuse.streams.store.objects import Store
from fleetfuse.streams.store.scanning import lazy_rows

Span = Sequence[Any]  # a vehicle, and the first and last stamp of its rows in a backfill

SCHEMAS = {"solutions": SOLUTIONS.schema, "alerts": alerts.SCHEMA}
SCHEMAS |= {f"raw/{name}": table.schema for name, table in RAW.items()}
TIME_US = pl.col("time").dt.epoch("us")


def microseconds(time: datetime | str) -> int:
    """A time without a zone is UTC."""
    try:
        time = time if isinstance(time, datetime) else datetime.fromisoformat(str(time))
    except ValueError:
        raise InputError(f"{time!r} is not a time; write it as in 2025-01-31T14:00:00Z") from None
    return round((time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp() * 1e6)


def span_of(start: datetime | str | None, end: datetime | str | None) -> tuple[int, int]:
    start_us = EVER[0] if start is None else microseconds(start)
    return start_us, EVER[1] if end is None else microseconds(end)


@contextmanager
def reading() -> Iterator[None]:
    """Turn the errors of a query on a store's files into messages for the user."""
    try:
        yield
    except FileNotFoundError as error:
        raise files.VanishedError(
            f"a file was compacted while being read; try again: {error}"
        ) from None
    except (pl.exceptions.PolarsError, OSError) as error:
        raise InputError(f"a file of the store cannot be read: {error}".splitlines()[0]) from None


def scan(
    store: Store,
    table: str,
    below: str = "",
    vehicles: Sequence[str] = (),
    span_us: tuple[int, int] = EVER,
) -> pl.LazyFrame:
    names = files.data_files(store, below + table, span_us)
    if vehicles and (identity := layout.read_identity(store)):
        buckets = {None, *(layout.bucket_for(name, identity.buckets) for name in vehicles)}
        names = [name for name in names if below or layout.bucket_of(name) in buckets]
    groups = [g for g in files.row_groups(store, names) if g.overlaps(span_us, vehicles)]
    if not groups:
        return pl.DataFrame(SCHEMAS[table].empty_table()).lazy()
    rows = lazy_rows(store, groups)
    for bound_us, keep in zip(span_us, (pl.col("time").ge, pl.col("time").lt), strict=True):
        if bound_us not in EVER:
            rows = rows.filter(keep(pl.lit(bound_us, pl.Int64).cast(pl.Datetime("us", "UTC"))))
    return rows.filter(pl.col("vehicle_id").is_in(vehicles)) if vehicles else rows


def _within(spans: Sequence[Span]) -> pl.Expr:
    """Whether a row lies in any of the spans, which may overlap."""
    codes = {name: code for code, name in enumerate(dict.fromkeys(span[0] for span in spans))}
    # Complex numbers sort by their real part first, which makes one key of vehicle and time.
    starts, ends = (
        np.sort([codes[span[0]] + 1j * span[side] for span in spans]) for side in (1, 2)
    )

    def inside(rows: pl.Series) -> pl.Series:
        code = rows.struct["vehicle_id"].replace_strict(codes, default=-1, return_dtype=pl.Int64)
        keys = code.to_numpy() + 1j * rows.struct["time"].to_numpy()
        return pl.Series(starts.searchsorted(keys, "right") > ends.searchsorted(keys, "left"))

    return pl.struct("vehicle_id", TIME_US).map_batches(inside, pl.Boolean, is_elementwise=True)


def best_of(
    store: Store, vehicles: Sequence[str] = (), span_us: tuple[int, int] = EVER
) -> pl.LazyFrame:
    layers = []
    taken: list[Span] = []
    for manifest in [*manifests.finished(store), None]:
        spans = [
            span
            for span in (manifest["covered"] if manifest else ())
            if span[1] < span_us[1]
            and span[2] >= span_us[0]
            and (not vehicles or span[0] in vehicles)
        ]
        if manifest and not spans:
            continue
        rows = scan(
            store,
            "solutions",
            f"{manifests.folder(manifest['name'])}/" if manifest else "",
            vehicles,
            span_us,
        )
        if manifest and manifest["failures"]:
            rows = rows.filter(~pl.col("vehicle_id").is_in(list(manifest["failures"])))
        rows = rows.filter(~_within(taken)) if taken else rows
        layers.append(
            rows.with_columns(
                source=pl.lit(f"backfills/{manifest['name']}" if manifest else "live")
            )
        )
        taken = [*taken, *spans]
    return pl.concat(layers)


def best_track(
    store: str | Path,
    vehicles: Sequence[str] | str = (),
    start: datetime | str | None = None,
    end: datetime | str | None = None,
) -> pl.LazyFrame:
    """The newest finished backfill where there is one, and live rows elsewhere, in no order.

    The column `source` says which. `end` is not included.
    """
    ids = [vehicles] if isinstance(vehicles, str) else vehicles
    return best_of(Store(store), ids, span_of(start, end))


def compare(store: Store, name: str, against: str | None) -> tuple[pl.DataFrame, pl.DataFrame]:
    """How far each vehicle's track moved, and the alerts that are on one side only."""
    sides = []
    for each in filter(None, (name, against)):
        if not ((manifest := manifests.read(store, each)) and manifest["finished"]):
            raise InputError(f"{store.location} has no finished backfill {each!r}")
        sides.append(manifest["covered"])
    belows = [f"{manifests.folder(each)}/" if each else "" for each in (name, against)]
    span_us = min((s[1] for s in sides[0]), default=0), max((s[2] for s in sides[0]), default=0) + 1

    new, old = (
        scan(store, "solutions", b, (), span_us).select("vehicle_id", "time", "lat", "lon")
        for b in belows
    )
    east = ((pl.col("lon") - pl.col("lon_right") + 180) % 360 - 180) * pl.col("lat").radians().cos()
    moved = ((pl.col("lat") - pl.col("lat_right")) ** 2 + east**2).sqrt() * METRES_PER_DEGREE
    tracks = (
        new.join(old, ["vehicle_id", "time"], "left")
        .with_columns(moved=moved)
        .group_by("vehicle_id")
        .agg(
            rows=pl.len(),
            new_rows=pl.col("moved").null_count(),
            mean_m=pl.col("moved").mean(),
            worst_m=pl.col("moved").max(),
        )
        .sort("worst_m", "vehicle_id", descending=[True, False], nulls_last=True)
    )
    shared = pl.all_horizontal(
        pl.col("state") == "raised", pl.col("kind") != "vehicle_silent", *map(_within, sides)
    )
    new, old = (scan(store, "alerts", below, (), span_us).filter(shared) for below in belows)
    changed = pl.concat(
        [
            new.join(old, "alert_id", "anti").with_columns(change=pl.lit("new")),
            old.join(new, "alert_id", "anti").with_columns(change=pl.lit("gone")),
        ]
    )
    return tracks.collect(engine="streaming"), changed.sort("vehicle_id", "time").collect()
