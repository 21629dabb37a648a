"""Commands that talk to Kafka."""

import signal
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from fleetfuse.schemas.errors import FleetfuseError, InputError
from fleetfuse.streams.cli.options import (
    Changes,
    Config,
    Coupling,
    MessageFormat,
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
    processes: Annotated[
        int | None, Option(help="Workers to run, each on a core of its own; 1 if not given.")
    ] = None,
    roads: Roads = None,
    coupling: Coupling = None,
    config: Config = None,
    changes: Changes = None,
) -> None:
    """Run a worker. To scale out, give it more processes or start more."""
    from fleetfuse.streams.service.launch import run_worker

    settings = settings_from(
        config,
        changes,
        bootstrap_servers=bootstrap_servers,
        store=store,
        metrics_port=metrics_port,
        checkpoint_seconds=checkpoint_seconds,
        processes=processes,
        roads=roads,
        coupling=coupling,
    )
    run_worker(settings, until_idle)


@commands.command()
def forward(
    bootstrap_servers: Servers = None,
    osmand: Annotated[
        str | None, Option(metavar="URL", help="Send positions here, as to Traccar's port 5055.")
    ] = None,
    webhook: Annotated[
        str | None, Option(metavar="URL", help="Post each row here as JSON.")
    ] = None,
    topics: Annotated[
        list[str] | None,
        Option("--topic", metavar="NAME", help="positions, alerts, trips or events; else all."),
    ] = None,
    every_seconds: Annotated[
        float | None, Option(help="Least time between a vehicle's positions.")
    ] = None,
    until_idle: Annotated[
        float | None, number("Exit after this many seconds with nothing to send.")
    ] = None,
    config: Config = None,
    changes: Changes = None,
) -> None:
    """Send positions on to Traccar, or positions, alerts, trips and events to a webhook."""
    import asyncio

    from fleetfuse.streams.forward.run import Forwarder
    from fleetfuse.streams.runtime.signals import stop_on_signals

    settings = settings_from(
        config,
        changes,
        bootstrap_servers=bootstrap_servers,
        forward_osmand_url=osmand,
        forward_webhook_url=webhook,
        forward_every_seconds=every_seconds,
    )
    forwarder = Forwarder(settings, topics or ())

    async def main() -> None:
        await forwarder.run(stop_on_signals(), until_idle)

    asyncio.run(main())
    counts = forwarder.receiver.counts
    print(f"{forwarder.receiver.name} took {counts['sent']} and refused {counts['refused']}")


@commands.command()
def send(
    inputs: Annotated[list[Path], Argument(metavar="INPUT...", help="Folders of input, or logs.")],
    bootstrap_servers: Servers = None,
    form: MessageFormat = "protobuf",
    pace: Annotated[float, number("Times real time; 0 is as fast as possible.")] = 0,
    message_seconds: Annotated[
        float | None, number("Time that one message covers: 1, or 5 for a frame.", 0, 3600)
    ] = None,
    mean_hz: Annotated[
        float, number("Rate of the means in frames; 0 keeps each sample.", 0, 1000)
    ] = 10,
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
    framed = form == "frames"
    if message_seconds is None:
        message_seconds = gateway.FRAME_SECONDS if framed else 1.0
    if 0 < mean_hz < 1:
        raise InputError(f"--mean-hz is {mean_hz:g}; give 1 or more, or 0 for no means")
    network = gateway.Network(
        message_seconds, gnss_delay, jitter, duplicates, seed, framed, mean_hz
    )
    messages = gateway.schedule(opened, network)
    with progress("Sending", sum(opened.rows.values())) as advance:
        sending = sender.send(
            settings,
            messages,
            "json" if form == "json" else "protobuf",
            pace,
            lambda message: advance(message.readings),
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
    survey = asyncio.run(cluster.checked(settings))
    found = survey.partitions
    for note in survey.notes:
        print(f"note: {note}")
    for name, count in found.items():
        print(f"{settings.topic(name)}: {count} partition(s)")
    if partitions and partitions != found["imu"]:
        raise FleetfuseError(
            f"the topics exist already, with {found['imu']} partition(s); none was changed"
        )
