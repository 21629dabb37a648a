"""Commands that reprocess, read out and tidy what a store holds."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Literal

import typer
from typer import Option

from fleetfuse.schemas.errors import FleetfuseError, InputError
from fleetfuse.streams.cli.options import (
    Changes,
    Config,
    Coupling,
    Roads,
    StoreOption,
    number,
    progress,
    settings_from,
    warner,
)

commands = typer.Typer()

Start = Annotated[
    str | None, Option("--from", metavar="TIME", help="ISO 8601; UTC without a zone.")
]
End = Annotated[str | None, Option("--to", metavar="TIME", help="Not included.")]
Vehicles = Annotated[list[str] | None, Option("--vehicle", metavar="ID", help="May be repeated.")]
MOST_SHOWN = 20  # rows of a printed table, so that it fits a terminal


@commands.command()
def backfill(
    store: StoreOption = None,
    name: Annotated[
        str | None, Option(help="Of the folder in backfills/; --late can do without.")
    ] = None,
    start: Start = None,
    end: End = None,
    vehicles: Vehicles = None,
    smooth: Annotated[bool, Option("--smooth", help="Use later fixes too.")] = False,
    late: Annotated[bool, Option("--late", help="Only the spans that had late data.")] = False,
    inputs: Annotated[
        list[Path] | None, Option("--input", metavar="DIR", help="Read this, not raw/.")
    ] = None,
    warm_up_seconds: Annotated[
        float, number("Of data before --from, without a stored state.", 0, 1e9)
    ] = 1800,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Of a Dask cluster.")] = None,
    processes: Annotated[int | None, Option(min=1, max=512, help="All cores if not given.")] = None,
    roads: Roads = None,
    coupling: Coupling = None,
    config: Config = None,
    changes: Changes = None,
) -> None:
    """Reprocess history into backfills/NAME. Run it again to resume."""
    from fleetfuse.streams.backfill.executors import runner
    from fleetfuse.streams.backfill.plan import Request
    from fleetfuse.streams.backfill.run import Backfill
    from fleetfuse.streams.local.roads import load_every_map
    from fleetfuse.streams.store.objects import Store
    from fleetfuse.streams.store.tracks import microseconds

    settings = settings_from(config, changes, store=store, roads=roads, coupling=coupling)
    load_every_map(settings)
    if not (name or late):
        raise InputError("give the backfill a --name")
    name = name or f"late-{datetime.now(UTC):%Y%m%dT%H%M%S}"
    span_us = [None if time is None else microseconds(time) for time in (start, end)]
    folders = tuple(str(path.resolve()) for path in inputs or ())
    request = Request(
        span_us[0],
        span_us[1],
        tuple(sorted(set(vehicles or ()))),
        folders,
        smooth,
        late,
        warm_up_seconds,
    )
    opened = Store(settings.store, create=bool(inputs), patience=60)
    with runner(scheduler, processes) as run:
        manifest = Backfill(opened, name, request, settings, run, warner(), progress).run()
    if manifest is None:
        print("No late data is waiting.")
        return
    count = len({span[0] for span in manifest["covered"]})
    print(
        f"{opened.url('backfills')}/{name} has {manifest['rows']} solutions of {count} vehicle(s)"
    )
    if failures := list(manifest["failures"].items()):
        told = "; ".join(f"{vehicle[:60]!r}: {why}" for vehicle, why in failures[:MOST_SHOWN])
        raise FleetfuseError(f"{len(failures)} vehicle(s) failed, and the rest is done: {told}")


@commands.command()
def export(
    out: Annotated[
        Path, Option(metavar="FILE", help="Ends in .parquet, .csv, .geojson, .gpx or .kml.")
    ],
    store: StoreOption = None,
    start: Start = None,
    end: End = None,
    vehicles: Vehicles = None,
    form: Annotated[str | None, Option("--format", help="If the file's name does not say.")] = None,
    table: Annotated[
        Literal["solutions", "trips", "events"], Option(help="The last two as CSV or Parquet.")
    ] = "solutions",
    config: Config = None,
    changes: Changes = None,
) -> None:
    """Write the best track: the newest finished backfill where there is one, else live rows."""
    from fleetfuse.schemas import exports
    from fleetfuse.streams.store import tracks

    form, location = exports.format_of(out, form), settings_from(config, changes, store=store).store
    if table != "solutions" and form in exports.LINE_FORMATS:
        raise InputError(f"{table} are no track; end --out with .csv or .parquet")
    with tracks.reading():
        rows = tracks.best_track(location, vehicles or (), start, end, table)
        counts = dict(rows.group_by("vehicle_id").len().collect(engine="streaming").iter_rows())
        unknown = [repr(name) for name in vehicles or () if name not in counts]
        if table == "solutions" and (unknown or not counts):
            whose = ", ".join(unknown) or "any vehicle"
            raise InputError(f"{location} has no solutions of {whose} in that range")
        exports.export(rows, out, form)
    if lack := exports.lack_of_altitudes(form):
        warner()(lack)
    print(f"Wrote {sum(counts.values())} {table} of {len(counts)} vehicle(s) to {out}")


@commands.command()
def compare(
    name: Annotated[str, Option(help="A finished backfill.")],
    against: Annotated[
        str | None, Option(metavar="NAME", help="Another; live output if not given.")
    ] = None,
    store: StoreOption = None,
    config: Config = None,
    changes: Changes = None,
) -> None:
    """Say how far a backfill moved the tracks, and which alerts, trips and events changed."""
    import polars as pl

    from fleetfuse.streams.store import tracks
    from fleetfuse.streams.store.comparison import Comparison
    from fleetfuse.streams.store.objects import Store

    with tracks.reading():
        both = Comparison(Store(settings_from(config, changes, store=store).store), name, against)
        moved, shown = both.tracks(), ["change", "vehicle_id", "time", "kind"]
        changed = {
            "alert(s)": both.alerts().select(shown),
            "event(s)": both.events().select(shown),
            "vehicle(s) with trips that": both.trips(),
        }
    plain = {"tbl_hide_dataframe_shape": True, "tbl_hide_column_data_types": True}
    with pl.Config(tbl_rows=MOST_SHOWN, float_precision=2, tbl_formatting="NOTHING", **plain):  # type: ignore[arg-type]
        print(f"{moved.height} vehicle(s), those that moved most first:\n{moved.head(MOST_SHOWN)}")
        for what, rows in changed.items():
            print(f"{rows.height} {what} changed")
            if rows.height:
                print(rows.head(MOST_SHOWN))


@commands.command()
def compact(
    store: StoreOption = None,
    keep_days: Annotated[
        int | None, Option(min=1, help="Delete the days before so many ago.")
    ] = None,
    config: Config = None,
    changes: Changes = None,
) -> None:
    """Merge the small files of closed hours. Safe beside running workers."""
    from fleetfuse.streams.store import compaction
    from fleetfuse.streams.store.objects import Store

    opened = Store(settings_from(config, changes, store=store).store, patience=60)
    with progress("Compacting", 1) as advance:
        done = compaction.compact(opened, keep_days, advance)
    print(
        f"Merged {done.merged} file(s) into {done.written}, dropped {done.repeats} repeated "
        f"sample(s), and deleted {done.expired} expired file(s)"
    )
