"""`fleetfuse demo`: a simulated fleet through the whole pipeline."""

import asyncio
import json
import shutil
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from aiokafka import AIOKafkaConsumer
from rich.console import Console
from rich.live import Live
from rich.table import Table

from fusion.simulator.drive import Drive, horizontal_errors
from schemas.errors import InputError
from streams import fleet, gateway
from streams.kafka import connection, sender, service
from streams.kafka.broker import LocalBroker, NoBrokerError, kafka_command
from streams.settings import Settings
from streams.store import layout
from streams.store.objects import Store
from streams.warmup import warm_up
from streams.worker.loopback import Loopback

GROUP = "fleetfuse-demo"
PARTITIONS = 2
SEED = 1
COLOURS = {"fused": "green", "bridging": "yellow", "gnss_only": "blue", "diverged": "red"}

Positions = dict[str, dict[str, Any]]


def _clear_store(settings: Settings) -> None:
    """Each demo starts afresh, but never at the cost of a real store."""
    store = Store(settings.store, create=True)
    identity = layout.read_identity(store)
    if store.folder is None or (identity and identity.group_id != GROUP):
        raise InputError(f"the demo needs a folder of its own, and {settings.store} is not one")
    for name in ("solutions", "alerts", "raw", "backfills", "_state"):
        if identity:
            shutil.rmtree(store.folder / name, ignore_errors=True)
        elif (store.folder / name).exists():
            raise InputError(f"{store.folder / name} exists already; give the demo another --store")


def _fleet_table(positions: Positions) -> Table:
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
    for vehicle_id, row in sorted(positions.items()):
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
    settings: Settings, parcels: Iterable[gateway.Parcel], pace: float, positions: Positions
) -> None:
    async def watch() -> None:
        watching = connection.connected(settings, AIOKafkaConsumer, auto_offset_reset="earliest")
        async with watching as consumer:
            consumer.subscribe([settings.topic("positions")])
            async for record in consumer:
                positions[record.key.decode()] = json.loads(record.value)

    watcher, stop = asyncio.create_task(watch()), asyncio.Event()
    sending = asyncio.create_task(sender.send(settings, parcels, pace=pace))
    try:
        await service.serve(settings, stop, until_idle=1.5)
        if not sending.done():  # the worker outran a slow start of the gateways
            await sending
            await service.serve(settings, stop, until_idle=1.5)
        await sending
    finally:
        watcher.cancel()
        sending.cancel()
        await asyncio.gather(watcher, sending, return_exceptions=True)


def _in_process(
    settings: Settings, parcels: Iterable[gateway.Parcel], pace: float, positions: Positions
) -> None:
    loopback, started, now_ms = Loopback(settings, PARTITIONS), time.monotonic(), 0
    start_ms = time.time_ns() // 1_000_000

    def catch_up() -> None:
        loopback.run_until(start_ms + now_ms)
        positions.update(
            {name: json.loads(value) for name, (value, _) in loopback.positions.items()}
        )

    for parcel in parcels:
        if parcel.due_us // 1000 > now_ms + 1000:
            now_ms = parcel.due_us // 1000
            time.sleep(max(started + now_ms / 1000 / pace - time.monotonic(), 0.0))
            catch_up()
        value, time_ms = parcel.value("protobuf"), start_ms + parcel.due_us // 1000
        loopback.append(parcel.sensor, parcel.vehicle_id.encode(), value, time_ms)
    now_ms += 2000
    catch_up()
    loopback.close()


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
    settings = settings.model_copy(update={"group_id": GROUP})
    drives = dict(fleet.simulate_fleet(vehicles, seconds, SEED, "gyro-step"))
    _clear_store(settings)
    warm_up()
    parcels = gateway.schedule(fleet.as_inputs(drives.items()), fleet.cellular(SEED))
    positions: Positions = {}
    live = Live(console=console, get_renderable=lambda: _fleet_table(dict(positions)))
    console.print(f"{vehicles} vehicles drive for {seconds:g} s, at {pace:g} times real time.")
    try:
        kafka_command()
    except NoBrokerError as reason:
        console.print(f"Running without Kafka, in process: {reason}.", markup=False, soft_wrap=True)
        with live:
            _in_process(settings, parcels, pace, positions)
    else:
        console.print("Starting a local Apache Kafka.")
        with tempfile.TemporaryDirectory() as folder, LocalBroker(Path(folder)) as broker:
            settings = broker.create_topics(settings, PARTITIONS)
            with live:
                asyncio.run(_through_kafka(settings, parcels, pace, positions))

    pattern = f"{Path(settings.store).resolve()}/solutions/**/*.parquet"
    console.print("\n", _score_table(drives, pattern))
    if files := list(Path(settings.store, "alerts").rglob("*.parquet")):
        console.print("\nAlerts (the first vehicle's gyro goes wrong halfway)")
        alerts = (
            pl.read_parquet(files)
            .sort("time")
            .select("time", "vehicle_id", "kind", "state", "detail")
        )
        for when, *words, detail in alerts.iter_rows():
            console.print(
                f"  {when:%H:%M:%S}", *words, f"\n    {detail}", markup=False, soft_wrap=True
            )
    console.print("\nRead the solutions with polars:")
    console.print(f"  pl.read_parquet({pattern!r})", markup=False, soft_wrap=True)
