"""Commands that let vehicles in."""

from typing import Annotated

import typer
from typer import Argument, Option

from fleetfuse.schemas.errors import InputError
from fleetfuse.streams.cli.options import Changes, Config, Servers, settings_from

commands = typer.Typer()

RevocationStore = Annotated[
    str | None, Option(metavar="DIR", help="The store, which lists the revoked tokens.")
]


@commands.command()
def ingest(
    bootstrap_servers: Servers = None,
    port: Annotated[int | None, Option(help="8090 if not given; 0 takes a free one.")] = None,
    host: Annotated[
        str | None, Option(help="Any but loopback needs FLEETFUSE_INGEST_SECRET.")
    ] = None,
    mqtt: Annotated[
        str | None, Option(metavar="URL", help="Also read this broker, as mqtts://HOST:PORT.")
    ] = None,
    metrics_port: Annotated[int | None, Option(help="9465 if not given.")] = None,
    store: RevocationStore = None,
    config: Config = None,
    changes: Changes = None,
) -> None:
    """Take messages from vehicles, phones and trackers over HTTP and MQTT, into Kafka."""
    import asyncio

    from fleetfuse.streams.ingest.server import run_ingest

    settings = settings_from(
        config,
        changes,
        bootstrap_servers=bootstrap_servers,
        ingest_port=port,
        ingest_host=host,
        mqtt_url=mqtt,
        metrics_port=metrics_port,
        store=store,
    )
    asyncio.run(run_ingest(settings))


@commands.command()
def token(
    vehicle: Annotated[str | None, Argument(metavar="ID", help="The vehicle.")] = None,
    revoke: Annotated[bool, Option("--revoke", help="End its present token first.")] = False,
    forwarder: Annotated[
        bool, Option("--forwarder", help="For a Traccar server: any vehicle, on /v1/osmand only.")
    ] = False,
    store: RevocationStore = None,
    config: Config = None,
    changes: Changes = None,
) -> None:
    """Print a vehicle's token. It needs the secret and the store that ingest has."""
    import time

    from fleetfuse.streams.ingest.decoding import checked_id
    from fleetfuse.streams.ingest.tokens import FORWARDER, Tokens

    if forwarder == (vehicle is not None):
        raise InputError("give either a vehicle's id or --forwarder")
    name = FORWARDER if vehicle is None else checked_id(vehicle)
    tokens = Tokens(settings_from(config, changes, store=store))
    if revoke:
        tokens.revoke(name)
        time.sleep(1.5 * tokens.revocations.poll_seconds)  # until every ingest has looked
    print(tokens.current(name))
