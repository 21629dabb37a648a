"""How a backfill differs from the live output, or from another backfill."""

import polars as pl

from fleetfuse.fusion.geodesy.distance import METRES_PER_DEGREE
from fleetfuse.schemas.errors import InputError
from fleetfuse.streams.store import manifests
from fleetfuse.streams.store.objects import Store
from fleetfuse.streams.store.tracks import scan, within

SAME_EVENT = "1s"  # by which an event may have moved and still be the same


def _changes(new: pl.LazyFrame, gone: pl.LazyFrame) -> pl.DataFrame:
    both = [new.with_columns(change=pl.lit("new")), gone.with_columns(change=pl.lit("gone"))]
    return pl.concat(both).sort("vehicle_id", "time").collect()


class Comparison:
    def __init__(self, store: Store, name: str, against: str | None) -> None:
        self._store, self._covered = store, []
        for each in filter(None, (name, against)):
            if not ((manifest := manifests.read(store, each)) and manifest["finished"]):
                raise InputError(f"{store.location} has no finished backfill {each!r}")
            self._covered.append(manifest["covered"])
        self._belows = [f"{manifests.folder(each)}/" if each else "" for each in (name, against)]
        firsts_us, lasts_us = ([span[side] for span in self._covered[0]] for side in (1, 2))
        self._span_us = min(firsts_us, default=0), max(lasts_us, default=0) + 1

    def _sides(self, table: str) -> list[pl.LazyFrame]:
        return [scan(self._store, table, below, (), self._span_us) for below in self._belows]

    def _where_both_ran(self, table: str) -> list[pl.LazyFrame]:
        return [rows.filter(*map(within, self._covered)) for rows in self._sides(table)]

    def tracks(self) -> pl.DataFrame:
        """How far each vehicle's track moved."""
        new, old = (r.select("vehicle_id", "time", "lat", "lon") for r in self._sides("solutions"))
        north, turn = pl.col("lat") - pl.col("lat_right"), pl.col("lon") - pl.col("lon_right")
        east = ((turn + 180) % 360 - 180) * pl.col("lat").radians().cos()
        return (
            new.join(old, ["vehicle_id", "time"], "left")
            .with_columns(moved=(north**2 + east**2).sqrt() * METRES_PER_DEGREE)
            .group_by("vehicle_id")
            .agg(
                rows=pl.len(),
                new_rows=pl.col("moved").null_count(),
                mean_m=pl.col("moved").mean(),
                worst_m=pl.col("moved").max(),
            )
            .sort("worst_m", "vehicle_id", descending=[True, False], nulls_last=True)
            .collect(engine="streaming")
        )

    def alerts(self) -> pl.DataFrame:
        """Those that are on one side only."""
        is_compared = pl.col("state") == "raised", pl.col("kind") != "vehicle_silent"
        new, old = (rows.filter(*is_compared) for rows in self._where_both_ran("alerts"))
        return _changes(new.join(old, "alert_id", "anti"), old.join(new, "alert_id", "anti"))

    def events(self) -> pl.DataFrame:
        """Those that are on one side only."""

        def only_in(ours: pl.LazyFrame, theirs: pl.LazyFrame) -> pl.LazyFrame:
            matches = theirs.select("vehicle_id", "kind", "time", is_matched=True)
            joined = ours.join_asof(
                matches,
                on="time",
                by=["vehicle_id", "kind"],
                strategy="nearest",
                tolerance=SAME_EVENT,
                check_sortedness=False,
            )
            return joined.filter(pl.col("is_matched").is_null()).drop("is_matched")

        new, old = (rows.sort("time") for rows in self._where_both_ran("events"))
        return _changes(only_in(new, old), only_in(old, new))

    def trips(self) -> pl.DataFrame:
        """The vehicles whose number of trips changed, or whose distance did by a metre or more."""
        new, old = (
            rows.group_by("vehicle_id").agg(trips=pl.len(), km=pl.col("distance").sum() / 1000)
            for rows in self._where_both_ran("trips")
        )
        gain = (pl.col("km") - pl.col("km_before")).abs()
        return (
            new.join(old, "vehicle_id", "full", suffix="_before", coalesce=True)
            .fill_null(0)
            .filter((pl.col("trips") != pl.col("trips_before")) | (gain >= 0.001))
            .sort(gain, "vehicle_id", descending=[True, False])
            .collect()
        )
