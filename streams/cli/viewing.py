"""Commands that show things."""

from datetime import datetime
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from fleetfuse.schemas.errors import InputError
from fleetfuse.streams.cli.history import End, Start, Vehicles
from fleetfuse.streams.cli.options import (
    Changes,
    Config,
    Roads,
    Servers,
    StoreOption,
    check_page_name,
    settings_from,
    warner,
)

commands = typer.Typer()


@commands.command("map")
def serve_map(
    bootstrap_servers: Servers = None,
    port: Annotated[int | None, Option(help="8080 if not given; 0 takes a free one.")] = None,
    host: Annotated[str | None, Option(help="Any but loopback needs FLEETFUSE_MAP_TOKEN.")] = None,
    store: Annotated[str | None, Option(metavar="DIR", help="For tracks of the past.")] = None,
    roads: Roads = None,
    config: Config = None,
    changes: Changes = None,
) -> None:
    """Serve the live map and its HTTP API."""
    import asyncio

    from fleetfuse.streams.web.server import run_map

    flags = {
        "bootstrap_servers": bootstrap_servers,
        "map_port": port,
        "map_host": host,
        "store": store,
        "roads": roads,
    }
    asyncio.run(run_map(settings_from(config, changes, **flags)))


@commands.command()
def report(
    source: Annotated[str, Argument(help="A folder of input, or a store.")],
    out: Annotated[Path, Option(metavar="FILE.html", help="The page to write.")],
    vehicle: Annotated[
        str | None, Option(metavar="ID", help="Needed if there are several.")
    ] = None,
    start: Start = None,
    end: End = None,
    config: Config = None,
    changes: Changes = None,
) -> None:
    """Write one self-contained page about a drive. Of a store it shows the last six hours."""
    from fleetfuse.schemas.parquet import whole_or_nothing
    from fleetfuse.streams.local.warmup import warm_up
    from fleetfuse.streams.report import findings, page, sources
    from fleetfuse.streams.store.tracks import span_of

    settings = settings_from(config, changes)
    check_page_name(out)
    vehicle_id, sensors = sources.load(source, vehicle, span_of(start, end), warner())
    warm_up()
    analysis = findings.analyse(vehicle_id, sensors, settings.filter_for(vehicle_id))
    with whole_or_nothing(out) as draft:
        draft.write_text(page.render(analysis), encoding="utf-8")
    print(*(finding.text for finding in findings.findings(analysis)), f"Wrote {out}", sep="\n")


@commands.command()
def trips(
    store: StoreOption = None,
    vehicles: Vehicles = None,
    day: Annotated[
        datetime | None, Option(formats=["%Y-%m-%d"], metavar="YYYY-MM-DD", help="Only this one.")
    ] = None,
    start: Annotated[
        str | None, Option("--from", metavar="TIME", help="A day, or ISO 8601.")
    ] = None,
    end: End = None,
    time_zone: Annotated[
        str, Option("--time-zone", "--timezone", help="Of days and times, as Asia/Tokyo or +09:00.")
    ] = "UTC",
    out: Annotated[Path | None, Option(metavar="FILE", help="Ends in .csv or .parquet.")] = None,
    config: Config = None,
    changes: Changes = None,
) -> None:
    """Print or export a logbook of trips, by vehicle and day."""
    from fleetfuse.schemas import exports
    from fleetfuse.streams.report.logbook import lines, with_local_times
    from fleetfuse.streams.store import logbook, tracks
    from fleetfuse.streams.store.objects import Store

    zone, form = logbook.zone_of(time_zone), out and exports.format_of(out)
    if form in exports.LINE_FORMATS:
        raise InputError(f"{out}: a logbook is no track; end --out with .csv or .parquet")
    if day and (start or end):
        raise InputError("give either --day, or --from and --to")
    span_us = logbook.span_of_day(day.date(), zone) if day else tracks.span_of(start, end, zone)
    if span_us[0] >= span_us[1]:
        raise InputError("the range is empty: --from must come before --to")
    opened = Store(settings_from(config, changes, store=store).store)
    with tracks.reading():
        found = with_local_times(logbook.read(opened, vehicles or (), span_us)[0], zone)
    without = [repr(name) for name in vehicles or () if name not in found["vehicle_id"]]
    if without or found.is_empty():
        warner()(
            f"{opened.location} has no trips of {', '.join(without) or 'any vehicle'} in that "
            "range; a trip appears once it has ended, and `fleetfuse backfill` finds older ones"
        )
    if out and form:
        exports.export(found.lazy(), out, form)
        print(f"Wrote {found.height} trip(s) to {out}")
    else:
        print(*lines(found), sep="\n")
