"""The map's routes that read the store: tracks, and a vehicle's day."""

from datetime import date, datetime
from typing import Annotated

import polars as pl
from fastapi import APIRouter, Depends, HTTPException, Query

from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.tables import STATUSES
from fleetfuse.streams.store import layout, logbook, tracks
from fleetfuse.streams.store.objects import Store
from fleetfuse.streams.web.answers import GeoJson, Json, VehicleId, stretches

MOST_TRACK_POINTS = 100_000  # in one answer, which is built in memory
LONGEST_TRACK_DAYS = 31  # of one request, which bounds the files that it reads

TIME_MS = pl.col("time").dt.epoch("ms")
PLACE = pl.col("lat", "lon").round(6)


def _thinned(rows: pl.LazyFrame, every_ms: int) -> pl.LazyFrame:
    """The first row in each so many milliseconds, in order."""
    return rows.sort("time").filter((TIME_MS // every_ms).diff().fill_null(1) != 0)


class Sampling:
    """A request for the points of a span."""

    def __init__(
        self,
        vehicle: VehicleId,
        start: Annotated[datetime, Query(alias="from", description="UTC without a zone")],
        end: Annotated[datetime, Query(alias="to", description="Not included")],
        every_ms: Annotated[
            int, Query(ge=1, le=86_400_000, description="At most one point in so long")
        ] = 1000,
    ) -> None:
        self.vehicles, self.every_ms = [vehicle], every_ms
        self.span_us = tracks.span_of(start, end)

    def check(self) -> None:
        length_us = self.span_us[1] - self.span_us[0]
        if not 0 < length_us <= LONGEST_TRACK_DAYS * layout.DAY_US:
            raise HTTPException(
                422, f"'to' must come after 'from', by at most {LONGEST_TRACK_DAYS} days"
            )
        if length_us / 1000 / self.every_ms > MOST_TRACK_POINTS:
            raise HTTPException(
                422, f"that could be over {MOST_TRACK_POINTS} points; raise every_ms"
            )


Asked = Annotated[Sampling, Depends()]


def routes(store: Store | None) -> APIRouter:
    api = APIRouter(prefix="/api")

    def opened() -> Store:
        if store is None:
            raise HTTPException(404, "this map has no store; start it with --store")
        return store

    def points(asked: Sampling, table: str, *columns: pl.Expr | str) -> pl.DataFrame:
        source = opened()
        asked.check()
        with tracks.reading():
            if table == "solutions":
                rows = tracks.best_of(source, asked.vehicles, asked.span_us)
            else:
                rows = tracks.scan(source, table, "", asked.vehicles, asked.span_us)
            return _thinned(rows, asked.every_ms).select(columns).collect()

    @api.get("/track", response_class=GeoJson)
    def track(asked: Asked) -> GeoJson:
        """A vehicle's best track from the store, as one line for each status in turn."""
        rows = points(asked, "solutions", tracks.TIME_US, "lat", "lon", "status")
        return stretches(rows.iter_rows())

    @api.get("/fixes", response_class=Json)
    def fixes(asked: Asked) -> Json:
        """A vehicle's raw fixes, as columns. `time` is in Unix milliseconds."""
        return Json(points(asked, "raw/gnss", TIME_MS, PLACE).to_dict(as_series=False))

    @api.get("/day", response_class=Json)
    def one_day(
        vehicle: VehicleId,
        day: date,
        time_zone: Annotated[str, Query(max_length=64, description="As Asia/Tokyo")] = "UTC",
    ) -> Json:
        """The trips that start on a day, its events, and its track as columns, once a second.

        Times are in Unix milliseconds, and `status` is a place in `statuses`. The track goes on to
        the end of the last trip.
        """
        source = opened()
        try:
            span_us = logbook.span_of_day(day, logbook.zone_of(time_zone))
        except InputError as error:
            raise HTTPException(422, str(error)) from None
        speed = (pl.col("vel_north") ** 2 + pl.col("vel_east") ** 2).sqrt().cast(float).round(1)
        status = pl.col("status").replace_strict(STATUSES, range(len(STATUSES)))
        with tracks.reading():
            trips, events = logbook.read(source, [vehicle], span_us)
            end_us = max(span_us[1], (trips.select(tracks.END_TIME_US.max()).item() or 0) + 1)
            every_ms = 1000 * ((end_us - span_us[0]) // (MOST_TRACK_POINTS * 1_000_000) + 1)
            rows = _thinned(tracks.best_of(source, [vehicle], (span_us[0], end_us)), every_ms)
            columns = rows.select(TIME_MS, PLACE, status, speed=speed).collect()
        return Json(
            {
                "trips": trips.with_columns(pl.col("time", "end_time").dt.epoch("ms")).to_dicts(),
                "events": events.with_columns(TIME_MS).to_dicts(),
                "track": columns.to_dict(as_series=False),
                "statuses": STATUSES,
            }
        )

    return api
