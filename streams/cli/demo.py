"""`fleetfuse demo`: a simulated fleet through the whole pipeline."""

import asyncio
import glob
import itertools
import shutil
import tempfile
import time
from collections.abc import Awaitable, Callable, Iterable
from functools import partial
from pathlib import Path

import msgspec
import numpy as np
import polars as pl
from rich.console import Console
from rich.live import Live
from rich.table import Table

from fleetfuse.fusion.model.roads import index_roads
from fleetfuse.fusion.simulator.drive import Drive, horizontal_errors
from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.tables import RESULTS, Samples
from fleetfuse.streams.kafka.broker import LocalBroker
from fleetfuse.streams.runtime.settings import Settings
from fleetfuse.streams.serve.in_process import show_output
from fleetfuse.streams.serve.on_kafka import prepare
from fleetfuse.streams.service import run
from fleetfuse.streams.simulation import fleet, gateway, sender
from fleetfuse.streams.store import layout
from fleetfuse.streams.store.objects import Store
from fleetfuse.streams.web import server
from fleetfuse.streams.web.fleet import Fleet
from fleetfuse.streams.worker.loopback import Loopback

GROUP = "fleetfuse-demo"
PARTITIONS = 2
SEED = 1
COLOURS = {"fused": "green", "bridging": "yellow", "gnss_only": "blue", "diverged": "red"}

Pipeline = Callable[[Fleet], Awaitable[None]]


def _clear_store(settings: Settings) -> None:
    """Each demo starts afresh, but never at the cost of a real store."""
    store = Store(settings.store, create=True)
    identity = layout.read_identity(store)
    if store.folder is None or (identity and identity.group_id != GROUP):
        raise InputError(f"the demo needs a folder of its own, and {settings.store} is not one")
    for name in (*RESULTS, "raw", "backfills", "_state"):
        if identity:
            shutil.rmtree(store.folder / name, ignore_errors=True)
        elif (store.folder / name).exists():
            raise InputError(f"{store.folder / name} exists already; give the demo another --store")


def _fleet_table(seen: Fleet) -> Table:
    table = Table(
        "vehicle",
        "time",
        "status",
        "lat",
        "lon",
        "km/h",
        "heading",
        "±m",
        "age",
        box=None,
        pad_edge=False,
    )
    for vehicle_id, latest in sorted(seen.vehicles.copy().items()):
        row = msgspec.structs.asdict(latest.position)
        table.add_row(
            vehicle_id,
            row["time"][11:19],
            f"[{COLOURS[row['status']]}]{row['status']:9}",
            f"{row['lat']:.4f}",
            f"{row['lon']:.4f}",
            f"{np.hypot(row['vel_north'], row['vel_east']) * 3.6:4.0f}",
            "" if row["yaw"] is None else f"{row['yaw']:4.0f}°",
            f"{row['horizontal_sigma']:5.1f}",
            f"{row['gnss_age']:4.0f} s",
        )
    return table


async def _through_kafka(
    settings: Settings, messages: Iterable[gateway.Sent], pace: float, seen: Fleet
) -> None:
    following, stop = asyncio.create_task(server.follow(seen, settings)), asyncio.Event()
    sending = asyncio.create_task(sender.send(settings, messages, pace=pace))
    try:
        while True:  # again, if the worker fell idle while the gateways were held up
            finished = sending.done()
            await run.serve(settings, stop, until_idle=0.3 if finished else 1.5)
            if finished:
                sending.result()
                return
    finally:
        following.cancel()
        sending.cancel()
        await asyncio.gather(following, sending, return_exceptions=True)


async def _in_process(
    settings: Settings, messages: Iterable[gateway.Sent], pace: float, seen: Fleet
) -> None:
    loopback, started = Loopback(settings, PARTITIONS), time.monotonic()
    start_ms = time.time_ns() // 1_000_000
    for second, due in itertools.groupby(messages, lambda message: message.due_us // 1_000_000):
        await asyncio.sleep(started + second / pace - time.monotonic())
        for message in due:
            value, time_ms = message.value("protobuf"), start_ms + message.due_us // 1000
            loopback.append(message.sensor, message.vehicle_id.encode(), value, time_ms)
        loopback.run_until(start_ms + (second + 1) * 1000)
        show_output(loopback, seen)
    loopback.close()


def _streets(drives: Iterable[Drive]) -> Samples:
    """The roads that the vehicles will drive, for the map and not for the filters."""
    lines = [
        np.column_stack([drive.truth[name][::5] for name in ("lon", "lat", "height")])
        for drive in drives
    ]
    starts, ends = np.vstack([line[:-1] for line in lines]), np.vstack([line[1:] for line in lines])
    return index_roads(starts, ends, np.zeros(len(starts)))


async def _show(settings: Settings, console: Console, streets: Samples, pipeline: Pipeline) -> None:
    seen = Fleet()
    async with server.serving(seen, settings, Store(settings.store), streets) as address:
        console.print(f"The map is at {address} while they drive.")
        with Live(console=console, get_renderable=lambda: _fleet_table(seen)):
            await pipeline(seen)


def _score_table(drives: dict[str, Drive], pattern: str) -> Table:
    solutions = pl.read_parquet(pattern).with_columns(time_us=pl.col("time").dt.epoch("us"))
    table = Table(
        "vehicle", "rows", "raw fixes", "fused", "longest outage", "worst in it", box=None,
        title="Horizontal error against the truth (rms)", title_justify="left",
    )  # fmt: skip
    for vehicle_id, drive in sorted(drives.items()):
        own = solutions.filter(vehicle_id=vehicle_id).select(
            "time_us", "lat", "lon", "status", "gnss_age"
        )
        rows, errors = horizontal_errors(own.sort("time_us").to_numpy(structured=True), drive.truth)
        fixes = horizontal_errors(drive.samples["gnss"], drive.truth)[1]
        fused, bridged = errors[rows["status"] == "fused"], errors[rows["status"] == "bridging"]
        table.add_row(
            vehicle_id,
            str(own.height),
            f"{np.sqrt(np.mean(fixes**2)):.1f} m",
            f"{np.sqrt(np.mean(fused**2)):.1f} m" if len(fused) else "not aligned",
            f"{rows['gnss_age'].max():.0f} s" if len(bridged) else "",
            f"{bridged.max():.1f} m" if len(bridged) else "",
        )
    return table


def run_demo(settings: Settings, vehicles: int, seconds: float, pace: float) -> None:
    console = Console(highlight=False)
    port = settings.map_port if "map_port" in settings.model_fields_set else 0
    settings = settings.model_copy(update={"group_id": GROUP, "map_port": port})
    drives = dict(fleet.simulate_fleet(vehicles, seconds, SEED, "gyro-step"))
    _clear_store(settings)
    no_kafka = prepare()
    messages = gateway.schedule(fleet.as_inputs(drives.items()), fleet.cellular(SEED))
    console.print(f"{vehicles} vehicles drive for {seconds:g} s, at {pace:g} times real time.")
    show = partial(_show, console=console, streets=_streets(drives.values()))
    if no_kafka:
        console.print(
            f"Running without Kafka, in process: {no_kafka}.", markup=False, soft_wrap=True
        )
        asyncio.run(show(settings, pipeline=partial(_in_process, settings, messages, pace)))
    else:
        console.print("Starting a local Apache Kafka.")
        with tempfile.TemporaryDirectory() as folder, LocalBroker(Path(folder)) as broker:
            settings = broker.create_topics(settings, PARTITIONS)
            asyncio.run(show(settings, pipeline=partial(_through_kafka, settings, messages, pace)))

    pattern = f"{glob.escape(str(Path(settings.store).resolve()))}/solutions/**/*.parquet"
    console.print("\n", _score_table(drives, pattern))
    if files := list(Path(settings.store, "alerts").rglob("*.parquet")):
        console.print("\nAlerts (the first vehicle's gyro goes wrong halfway)")
        alerts = (
            pl.read_parquet(files, glob=False)
            .sort("time")
            .select("time", "vehicle_id", "kind", "state", "detail")
        )
        for when, *words, detail in alerts.iter_rows():
            console.print(
                f"  {when:%H:%M:%S}", *words, f"\n    {detail}", markup=False, soft_wrap=True
            )
    console.print("\nRead the solutions with polars:")
    console.print(f"  pl.read_parquet({pattern!r})", markup=False, soft_wrap=True)
