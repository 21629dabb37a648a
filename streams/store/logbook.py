"""A store's trips by the days of a time zone, each with its harsh events and the stop after it."""

from collections.abc import Sequence
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import polars as pl

from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.logs.sheet.zones import zone_named
from fleetfuse.schemas.tables import EVENT_KINDS
from fleetfuse.streams.store import tracks
from fleetfuse.streams.store.objects import Store

EVENT_LEAD = timedelta(seconds=2)  # by which a harsh start may come before its trip's


def zone_of(text: str) -> tzinfo:
    zone = zone_named(text)
    if isinstance(zone, int):
        return timezone(timedelta(microseconds=zone))
    try:
        return UTC if zone == "UTC" else ZoneInfo(zone or "")
    except (ValueError, ZoneInfoNotFoundError):
        raise InputError(
            f"{text[:60]!r} is not a time zone; write it as Europe/Berlin or +09:00"
        ) from None


def span_of_day(day: date, zone: tzinfo) -> tuple[int, int]:
    """It has 23 or 25 hours when the clocks change."""
    if not date.min < day < date.max:
        raise InputError(f"{day} is out of range")
    start, end = (datetime.combine(day + timedelta(n), time(), zone) for n in (0, 1))
    return tracks.microseconds(start), tracks.microseconds(end)


def read(
    store: Store, vehicles: Sequence[str], span_us: tuple[int, int]
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The best trips that start in the span, and the events up to their end, in order.

    A trip gains a count of each kind of event, and `parked_seconds` until the next in the span.
    """
    trips = tracks.best_of(store, vehicles, span_us, "trips").sort("vehicle_id", "time").collect()
    last_us = trips.select(tracks.END_TIME_US.max()).item() or span_us[1]
    events = tracks.best_of(store, vehicles, (span_us[0], max(span_us[1], last_us)), "events")
    in_order = events.sort("time").collect()
    starts = trips.select("vehicle_id", "end_time", trip="time", time=pl.col("time") - EVENT_LEAD)
    counts = (
        in_order.join_asof(starts.sort("time"), on="time", by="vehicle_id", check_sortedness=False)
        .filter(pl.col("time") <= pl.col("end_time"))
        .group_by("vehicle_id", time="trip")
        .agg((pl.col("kind") == kind).sum().alias(kind) for kind in EVENT_KINDS)
    )
    parked = pl.col("time").shift(-1).over("vehicle_id") - pl.col("end_time")
    trips = trips.join(counts, ["vehicle_id", "time"], "left", maintain_order="left")
    return trips.with_columns(
        pl.col(EVENT_KINDS).fill_null(0), parked_seconds=parked.dt.total_milliseconds() / 1000
    ), in_order
