"""`fleetfuse trips`: a logbook for a terminal or a spreadsheet."""

from collections.abc import Iterator
from datetime import datetime, tzinfo
from typing import Any

import polars as pl

from fleetfuse.schemas.tables import EVENT_KINDS

COLUMNS = "  {:5}  {:8} {:>8} {:>7} {:>7} {:>8} {:>6}  {:21}  {}"
HEADER = "start", "end", "km", "moving", "parked", "top km/h", "events", "from", "to"


def with_local_times(trips: pl.DataFrame, zone: tzinfo) -> pl.DataFrame:
    """As text, since a spreadsheet knows no zones. A trip belongs to the day on which it starts."""
    start, end = (
        pl.Series(
            [each.astimezone(zone).isoformat(" ", "seconds") for each in times], dtype=pl.String
        )
        for times in (trips["time"], trips["end_time"])
    )
    local = {"day": start.str.head(10), "local_start": start, "local_end": end}
    return trips.with_columns(**local).select(
        "vehicle_id", *local, pl.exclude("vehicle_id", *local)
    )


def _hours(seconds: float | None) -> str:
    return "" if seconds is None else "{}:{:02d}".format(*divmod(round(seconds / 60), 60))


def _line(trip: dict[str, Any]) -> str:
    start, end = map(datetime.fromisoformat, (trip["local_start"], trip["local_end"]))
    days = (end.date() - start.date()).days
    return COLUMNS.format(
        f"{start:%H:%M}",
        f"{end:%H:%M}" + (f" +{days}" if days else ""),
        f"{trip['distance'] / 1000:,.1f}",
        _hours(trip["moving_seconds"]),
        _hours(trip["parked_seconds"]),
        f"{trip['max_speed'] * 3.6:.0f}",
        sum(trip[kind] for kind in EVENT_KINDS) or "",
        *(f"{trip[f'{side}_lat']:.5f}, {trip[f'{side}_lon']:.5f}" for side in ("start", "end")),
    )


def _total(trips: pl.DataFrame) -> str:
    kilometres, seconds = trips["distance"].sum() / 1000, float(trips["moving_seconds"].sum())
    return f"{trips.height} trip(s), {kilometres:,.1f} km, {_hours(seconds)} h on the move"


def lines(trips: pl.DataFrame) -> Iterator[str]:
    """From `with_local_times`."""
    days = trips.partition_by("vehicle_id", "day", as_dict=True, maintain_order=True)
    for (vehicle_id, day), own in days.items():
        name = vehicle_id if str(vehicle_id).isprintable() else repr(vehicle_id)
        yield f"{name}, {datetime.fromisoformat(str(day)):%A} {day}: {_total(own)}"
        yield COLUMNS.format(*HEADER)
        yield from map(_line, own.iter_rows(named=True))
        yield ""
    yield f"In all: {_total(trips)}"
