"""Commands that talk to Kafka."""

import signal
from pathlib import Path
from typing import Annotated, Literal

import typer
from typer import Argument, Option

from fleetfuse.schemas.errors import FleetfuseError
from fleetfuse.streams.cli.options import (
    Changes,
    Config,
    Coupling,
    Roads,
    Servers,
    StoreOption,
    number,
    progress,
    settings_from,
    warner,
)

commands = typer.Typer()

Partitions = Annotated[
    int | None, Option(min=1, max=10_000, help="Of each new topic; 8 if not given.")
]


@commands.command()
def run(
    bootstrap_servers: Servers = None,
    store: StoreOption = None,
    metrics_port: Annotated[
        int | None, Option(help="Port of /metrics, /healthz and /readyz.")
    ] = None,
    checkpoint_seconds: Annotated[float | None, Option(help="Time between commits.")] = None,
    until_idle: Annotated[
        float | None, number("Settle everything and exit after this many seconds with nothing new.")
    ] = None,
    roads: Roads = None,
    coupling: Coupling = None,
    config: Config = None,
    changes: Changes = None,
) -> None:
    """Run a worker. Start more to scale out."""
    from fleetfuse.streams.service.run import run_worker

    settings = settings_from(
        config,
        changes,
        bootstrap_servers=bootstrap_servers,
        store=store,
        metrics_port=metrics_port,
        checkpoint_seconds=checkpoint_seconds,
        roads=roads,
        coupling=coupling,
    )
    run_worker(settings, until_idle)


@commands.command()
def send(
    inputs: Annotated[list[Path], Argument(metavar="INPUT...", help="Folders of input, or logs.")],
    bootstrap_servers: Servers = None,
    form: Annotated[
        Literal["protobuf", "json"], Option("--format", help="Of the messages.")
    ] = "protobuf",
    pace: Annotated[float, number("Times real time; 0 is as fast as possible.")] = 0,
    message_seconds: Annotated[float, number("Time that one message covers.", 0, 3600)] = 1,
    gnss_delay: Annotated[float, number("Seconds by which fixes are sent late.", 0, 1e6)] = 0,
    jitter: Annotated[float, number("Seconds within which messages are shuffled.", 0, 1e6)] = 0,
    duplicates: Annotated[float, number("Share of messages sent twice.", 0, 1)] = 0,
    seed: Annotated[int, Option(min=0, help="Of the jitter and the duplicates.")] = 0,
    config: Config = None,
    changes: Changes = None,
) -> None:
    """Play recorded drives into Kafka as gateways would."""
    import asyncio

    from fleetfuse.streams.local.inputs import open_any
    from fleetfuse.streams.simulation import gateway, sender

    settings = settings_from(config, changes, bootstrap_servers=bootstrap_servers)
    opened = open_any(inputs, warner())
    network = gateway.Network(message_seconds, gnss_delay, jitter, duplicates, seed)
    messages = gateway.schedule(opened, network)
    with progress("Sending", sum(opened.rows.values())) as advance:
        sending = sender.send(
            settings, messages, form, pace, lambda message: advance(len(message.samples))
        )
        count = asyncio.run(sending)
    print(f"Sent {count} messages of {len(opened.rows)} vehicle(s)")


@commands.command()
def broker(
    port: Annotated[int, Option(min=0, max=65_535, help="On loopback; 0 takes a free one.")] = 9092,
    data_dir: Annotated[Path, Option(metavar="DIR", help="Where Kafka keeps its data.")] = Path(
        "kafka-data"
    ),
    partitions: Partitions = None,
    config: Config = None,
    changes: Changes = None,
) -> None:
    """Run a local Apache Kafka with the topics created. Needs Java 17 and Maven."""
    from fleetfuse.streams.kafka.broker import LocalBroker

    settings = settings_from(config, changes)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with LocalBroker(data_dir, port) as local:
            local.create_topics(settings, partitions)
            print(f"Kafka is ready on {local.address}", flush=True)
            local.wait()
    except KeyboardInterrupt:
        return
    raise FleetfuseError(f"Kafka stopped; its log is {data_dir / 'kafka.log'}")


@commands.command()
def topics(
    bootstrap_servers: Servers = None,
    partitions: Partitions = None,
    replicas: Annotated[int | None, Option(min=1, max=100, help="Up to 3 if not given.")] = None,
    check: Annotated[bool, Option("--check", help="Create nothing.")] = False,
    config: Config = None,
    changes: Changes = None,
) -> None:
    """Create the topics that are missing, and check them all."""
    import asyncio

    from fleetfuse.streams.kafka import topics as cluster

    settings = settings_from(config, changes, bootstrap_servers=bootstrap_servers)
    skipped = {} if check else asyncio.run(cluster.create(settings, partitions, replicas))
    for name, without in skipped.items():
        print(f"note: Kafka refused {name} for {', '.join(without)}; {cluster.WITHOUT[name]}")
    if cluster.TIMESTAMPS in skipped:
        settings = settings.model_copy(update={"accept_create_time": True})
    found = asyncio.run(cluster.check(settings))
    for name, count in found.items():
        print(f"{settings.topic(name)}: {count} partition(s)")
    if partitions and partitions != found["imu"]:
        raise FleetfuseError(
            f"the topics exist already, with {found['imu']} partition(s); none was changed"
        )
