"""Commands that show things."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from fleetfuse.schemas.errors import InputError
from fleetfuse.streams.cli.history import End, Start
from fleetfuse.streams.cli.options import Changes, Config, Servers, settings_from, warner

commands = typer.Typer()


@commands.command("map")
def serve_map(
    bootstrap_servers: Servers = None,
    port: Annotated[int | None, Option(help="8080 if not given; 0 takes a free one.")] = None,
    host: Annotated[str | None, Option(help="Any but loopback needs FLEETFUSE_MAP_TOKEN.")] = None,
    store: Annotated[str | None, Option(metavar="DIR", help="For tracks of the past.")] = None,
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
    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{out}: end the name of a report with .html")
    vehicle_id, sensors = sources.load(source, vehicle, span_of(start, end), warner())
    warm_up()
    analysis = findings.analyse(vehicle_id, sensors, settings.filter_for(vehicle_id))
    with whole_or_nothing(out) as draft:
        draft.write_text(page.render(analysis), encoding="utf-8")
    print(*(finding.text for finding in findings.findings(analysis)), f"Wrote {out}", sep="\n")
