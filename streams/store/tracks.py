"""Reading solutions back: the best track there is, with its trips and events."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime, tzinfo
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from fleetfuse.schemas import alerts
from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.tables import LOGBOOK, RAW, SOLUTIONS
from fleetfuse.streams.store import files, layout, manifests
from fleetfuse.streams.store.files import EVER
from fleetfuse.streams.store.objects import Store
from fleetfuse.streams.store.scanning import lazy_rows

Span = Sequence[Any]  # a vehicle, and the first and last stamp of its rows in a backfill

SCHEMAS = {"solutions": SOLUTIONS.schema, "alerts": alerts.SCHEMA}
SCHEMAS |= {name: table.schema for name, table in LOGBOOK.items()}
SCHEMAS |= {f"raw/{name}": table.schema for name, table in RAW.items()}
TIME_US, END_TIME_US = (pl.col(name).dt.epoch("us") for name in ("time", "end_time"))
BEST_TABLES = ("solutions", *LOGBOOK)
LONGEST_TRIP_US = 2 * layout.DAY_US  # that is looked for before a span


def microseconds(time: datetime | str, zone: tzinfo = UTC) -> int:
    """`zone` is that of a time without one."""
    try:
        time = time if isinstance(time, datetime) else datetime.fromisoformat(str(time))
    except ValueError:
        raise InputError(f"{time!r} is not a time; write it as in 2025-01-31T14:00:00Z") from None
    return round((time if time.tzinfo else time.replace(tzinfo=zone)).timestamp() * 1e6)


def span_of(
    start: datetime | str | None, end: datetime | str | None, zone: tzinfo = UTC
) -> tuple[int, int]:
    start_us = EVER[0] if start is None else microseconds(start, zone)
    return start_us, EVER[1] if end is None else microseconds(end, zone)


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


def within(spans: Sequence[Span], first: pl.Expr = TIME_US, last: pl.Expr = TIME_US) -> pl.Expr:
    """Whether a row lies in any of the spans, which may overlap.

    That is, whether one of them starts by `first`, and does not end before `last`.
    """
    codes = {name: code for code, name in enumerate(dict.fromkeys(span[0] for span in spans))}
    # Complex numbers sort by their real part first, which makes one key of vehicle and time.
    starts, ends = (
        np.sort([codes[span[0]] + 1j * span[side] for span in spans]) for side in (1, 2)
    )

    def inside(rows: pl.Series) -> pl.Series:
        code = rows.struct["vehicle_id"].replace_strict(codes, default=-1, return_dtype=pl.Int64)
        firsts, lasts = (
            code.to_numpy() + 1j * rows.struct[n].to_numpy() for n in ("first", "last")
        )
        return pl.Series(starts.searchsorted(firsts, "right") > ends.searchsorted(lasts, "left"))

    keys = pl.struct("vehicle_id", first=first, last=last)
    return keys.map_batches(inside, pl.Boolean, is_elementwise=True)


def _layers(
    store: Store, table: str, vehicles: Sequence[str], span_us: tuple[int, int]
) -> Iterator[tuple[pl.LazyFrame, list[Span]]]:
    """The rows of each backfill and the spans that it covers, newest first; then the live rows."""
    for manifest in manifests.finished(store):
        spans = [
            span
            for span in manifest["covered"]
            if span[1] < span_us[1]
            and span[2] >= span_us[0]
            and (not vehicles or span[0] in vehicles)
        ]
        if spans and table in manifests.tables_of(manifest):
            folder = manifests.folder(manifest["name"])
            rows = scan(store, table, f"{folder}/", vehicles, span_us)
            if manifest["failures"]:
                rows = rows.filter(~pl.col("vehicle_id").is_in(list(manifest["failures"])))
            yield rows.with_columns(source=pl.lit(folder)), spans
    yield scan(store, table, "", vehicles, span_us).with_columns(source=pl.lit("live")), []


def _best_trips(store: Store, vehicles: Sequence[str], span_us: tuple[int, int]) -> pl.LazyFrame:
    """A trip gives way to a newer layer that covers all of it, or has a trip that overlaps it."""
    wider_us = (
        max(span_us[0] - LONGEST_TRIP_US, EVER[0]),
        min(span_us[1] + LONGEST_TRIP_US, EVER[1]),
    )
    layers, covered, driven = [], list[Span](), list[Span]()
    for rows, spans in _layers(store, "trips", vehicles, wider_us):
        trips = rows.collect()
        if covered:
            trips = trips.filter(~within(covered, TIME_US, END_TIME_US))
        if driven:
            trips = trips.filter(~within(driven, END_TIME_US - 1, TIME_US + 1))
        layers.append(trips)
        covered += spans
        driven += trips.select("vehicle_id", TIME_US, END_TIME_US).rows()
    return pl.concat(layers).lazy().filter(TIME_US.is_between(*span_us, closed="left"))


def best_of(
    store: Store,
    vehicles: Sequence[str] = (),
    span_us: tuple[int, int] = EVER,
    table: str = "solutions",
) -> pl.LazyFrame:
    if table not in BEST_TABLES:
        raise InputError(f"there is no table {table!r}; choose from {', '.join(BEST_TABLES)}")
    if table == "trips":
        return _best_trips(store, vehicles, span_us)
    layers, taken = [], list[Span]()
    for rows, spans in _layers(store, table, vehicles, span_us):
        layers.append(rows.filter(~within(taken)) if taken else rows)
        taken += spans
    return pl.concat(layers)


def best_track(
    store: str | Path,
    vehicles: Sequence[str] | str = (),
    start: datetime | str | None = None,
    end: datetime | str | None = None,
    table: str = "solutions",
) -> pl.LazyFrame:
    """The newest finished backfill where there is one, and live rows elsewhere, in no order.

    The column `source` says which. `end` is not included. `table` may also be trips or events.
    """
    ids = [vehicles] if isinstance(vehicles, str) else vehicles
    return best_of(Store(store), ids, span_of(start, end), table)
