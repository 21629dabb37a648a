"""Starting the parts of `serve` in order, and stopping them in the reverse one."""

import asyncio
import contextlib
import signal
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from fleetfuse.streams.ingest import server as ingest
from fleetfuse.streams.ingest.decoding import checked_id
from fleetfuse.streams.ingest.destination import Destination
from fleetfuse.streams.ingest.metrics import IngestMetrics
from fleetfuse.streams.ingest.tls import server_context
from fleetfuse.streams.kafka.broker import HOST
from fleetfuse.streams.local.roads import load_every_map
from fleetfuse.streams.local.warmup import warm_up_carrier
from fleetfuse.streams.runtime import logs
from fleetfuse.streams.runtime.heap import tune_heap
from fleetfuse.streams.runtime.metrics import Metrics
from fleetfuse.streams.runtime.settings import Settings
from fleetfuse.streams.runtime.signals import stop_on_signals
from fleetfuse.streams.serve import (
    addresses,
    checkpoints,
    configuration,
    in_process,
    instructions,
    jobs,
    last_seen,
    on_kafka,
    parts,
)
from fleetfuse.streams.serve.folder import DataFolder
from fleetfuse.streams.service.run import compile_all
from fleetfuse.streams.store.objects import Store
from fleetfuse.streams.web import server as web
from fleetfuse.streams.web.fleet import Fleet

READY_POLL_SECONDS = 0.05

Working = Callable[
    [Settings, Metrics, Fleet, asyncio.Event], contextlib.AbstractAsyncContextManager[Destination]
]


@dataclass(frozen=True)
class Options:
    data_dir: Path
    vehicle_id: str  # in the instructions for a phone
    use_kafka: bool
    kafka_port: int
    keep_days: int | None


def _hangs_up_by_default() -> bool:
    """Whether a closed terminal would kill this process. Under `nohup` it would not."""
    return signal.getsignal(signal.SIGHUP) is signal.SIG_DFL


async def _serve(
    settings: Settings, options: Options, folder: DataFolder, working: Working
) -> None:
    stop, fleet, metrics, store = stop_on_signals(), Fleet(), Metrics(), Store(settings.store)
    if _hangs_up_by_default():
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, stop.set)
    last_seen.restore(fleet, store)
    hourly = jobs.hourly(options.keep_days)
    async with (
        web.serving(fleet, settings, store) as map_url,
        working(settings, metrics, fleet, stop) as destination,
        ingest.serving(settings, destination, IngestMetrics(metrics.registry)) as ingest_url,
        parts.running("the hourly jobs", jobs.keep_running(hourly, folder.config), stop),
    ):
        folder.write(folder.ingest_port, str(settings.ingest_port))
        while destination.not_ready and not stop.is_set():
            await asyncio.sleep(READY_POLL_SECONDS)
        if not stop.is_set():
            invitation = instructions.invitation_for(
                options.vehicle_id, settings, ingest_url, map_url
            )
            instructions.show(invitation, folder)
            print(f"fleetfuse is ready; its data is in {folder.path}", flush=True)
        await stop.wait()
        logs.info("stopping")


def _without_kafka(settings: Settings, folder: DataFolder, reason: str) -> Settings:
    if "checkpoint_seconds" not in settings.model_fields_set:
        settings = settings.model_copy(update={"checkpoint_seconds": in_process.CHECKPOINT_SECONDS})
    print(
        f"Running without Kafka, in process: {reason}.",
        "That does not guarantee that an acknowledged push survives: a crash or a power cut loses "
        f"about the last {settings.checkpoint_seconds:g} s. Ctrl-C loses nothing.",
        sep="\n",
    )
    if folder.kafka.exists():
        print("Whatever an earlier run left unread in Kafka is read by the next run that has it.")
    print(flush=True)
    return settings


def _start(
    given: Settings, options: Options, folder: DataFolder, stack: contextlib.ExitStack
) -> None:
    settings = configuration.with_own_store(given, folder)
    settings = configuration.with_secrets(configuration.with_ports(settings, folder), folder)
    server_context(settings)  # a bad certificate should not wait for the compiler either
    if options.use_kafka:
        addresses.usable_port(HOST, options.kafka_port, "choose another --kafka-port")
    store = Store(settings.store, create=True)
    no_kafka = on_kafka.prepare() if options.use_kafka else "--no-kafka was given"
    compile_all()
    warm_up_carrier(settings.every_filter())
    load_every_map(settings)

    working: Working
    if no_kafka:
        checkpoints.set_offsets_aside(store)
        settings, working = _without_kafka(settings, folder, no_kafka), in_process.working
    else:
        print("Starting a local Apache Kafka.", end="\n\n", flush=True)
        checkpoints.put_offsets_back(store)
        broker = stack.enter_context(on_kafka.broker_in(folder, options.kafka_port))
        settings = broker.create_topics(settings, checkpoints.PARTITIONS)
        working = partial(on_kafka.working, broker)
    configuration.write_config(settings, folder)
    asyncio.run(_serve(settings, options, folder, working))


def serve(settings: Settings, options: Options) -> None:
    """Run until SIGTERM or Ctrl-C. It tunes the allocator and sets signal handlers for good."""
    checked_id(options.vehicle_id)
    folder = DataFolder(options.data_dir)
    tune_heap()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # until the event loop takes over
    with contextlib.suppress(KeyboardInterrupt), folder.locked(), contextlib.ExitStack() as stack:
        _start(settings, options, folder, stack)
