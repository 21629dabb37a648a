"""The command that runs everything."""

import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from fleetfuse.schemas.errors import FleetfuseError
from fleetfuse.streams.cli.options import Changes, Config, settings_from

commands = typer.Typer()


@commands.command()
def serve(
    data_dir: Annotated[
        Path, Option(metavar="DIR", help="For the store, Kafka's data and the secrets.")
    ] = Path("fleetfuse-data"),
    host: Annotated[
        str | None, Option(help="0.0.0.0 lets phones in, with tokens. Loopback if not given.")
    ] = None,
    port: Annotated[
        int | None, Option(help="Of ingest; the last run's or 8090 if not given.")
    ] = None,
    map_port: Annotated[int | None, Option(help="8080 or a free one if not given.")] = None,
    metrics_port: Annotated[int | None, Option(help="9464 or a free one if not given.")] = None,
    vehicle: Annotated[
        str, Option(metavar="ID", help="The vehicle for which the phone's settings are shown.")
    ] = "phone",
    keep_days: Annotated[
        int | None, Option(min=1, help="Delete the store's days before so many ago.")
    ] = None,
    kafka: Annotated[
        bool, Option(help="Without it, or without Java, a crash loses the last seconds.")
    ] = True,
    kafka_port: Annotated[
        int, Option(min=0, max=65_535, help="On loopback; 0 takes a free one.")
    ] = 0,
    config: Config = None,
    changes: Changes = None,
) -> None:
    """Run broker, ingest, worker, map and the hourly jobs together, for a small fleet."""
    if sys.platform == "win32":
        raise FleetfuseError("serve needs Linux or macOS; on Windows, run it in WSL")
    settings = settings_from(
        config,
        changes,
        ingest_host=host,
        map_host=host,
        ingest_port=port,
        map_port=map_port,
        metrics_port=metrics_port,
    )
    from fleetfuse.streams.serve import run

    run.serve(settings, run.Options(data_dir, vehicle, kafka, kafka_port, keep_days))
