"""Files in, solutions out: the worker's engine without a broker."""

import os
import tempfile
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.fusion.vehicle.vehicle import Vehicle
from fleetfuse.schemas import alerts, exports, parquet
from fleetfuse.schemas.errors import InputError, Warn
from fleetfuse.schemas.folders import Inputs
from fleetfuse.schemas.json import iso_time
from fleetfuse.schemas.tables import EVENTS, LOGBOOK, SOLUTIONS, TRIPS, Samples, Table
from fleetfuse.streams.local.inputs import open_any
from fleetfuse.streams.local.roads import lack_of_roads, load_every_map, new_vehicle
from fleetfuse.streams.local.warmup import warm_up, warm_up_carrier
from fleetfuse.streams.runtime.settings import Settings, load_settings

# The alerts that are worth a line on the terminal, because the owner can mend their cause.
SAID_KINDS = ("imu_fault", "not_aligning", "device_advice", "gnss_velocity_fault", "clock_fault")
# What is said when the table that gives the positions is missing.
WITHOUT = {
    "gnss": "there are no fixes; a track needs a gnss.parquet with some, "
    "or ranges and --coupling tight, or carrier phase and --coupling carrier",
    "ranges": "there are no ranges; tight coupling needs a ranges.parquet",
    "carrier": "there is no carrier phase; `fleetfuse convert --base` writes a carrier.parquet",
}


class Fused(NamedTuple):
    vehicle_id: str
    rows: Samples
    alerts: list[alerts.AlertRow]
    logbook: dict[Table, Samples]


def loaded(
    sensors: Mapping[str, Sequence[Samples]], settings: FilterSettings, smooth: bool = False
) -> Vehicle:
    vehicle = new_vehicle(settings, smooth=smooth)
    for sensor in settings.sensors:
        for samples in sensors.get(sensor, ()):
            vehicle.add(sensor, samples)
    return vehicle


def fuse_vehicle(
    sensors: Mapping[str, Sequence[Samples]], settings: FilterSettings, smooth: bool = False
) -> Samples:
    return loaded(sensors, settings, smooth).finish()


def logbook_of(vehicle: Vehicle) -> dict[Table, Samples]:
    """Take its unread trips and events."""
    trips, events, _ = vehicle.logbook.take()
    return {TRIPS: np.array(trips, TRIPS.dtype), EVENTS: np.array(events, EVENTS.dtype)}


def open_inputs(paths: Sequence[Path], warn: Warn, settings: Settings) -> Inputs:
    tables = sorted({name for each in settings.every_filter() for name in each.sensors})
    inputs, where = open_any(paths, warn, tables), ", ".join(map(str, paths))
    needed = [name for name in WITHOUT if name in tables]
    if not any(map(inputs.has, needed)):
        raise InputError(f"{where}: {WITHOUT[needed[0]]}")
    return inputs


def fuse_inputs(inputs: Inputs, settings: Settings, warn: Warn, smooth: bool) -> Iterator[Fused]:
    load_every_map(settings, warn)
    warm_up(smooth)
    warm_up_carrier(settings.every_filter())
    for vehicle_id, sensors in inputs:
        vehicle = loaded(sensors, settings.filter_for(vehicle_id), smooth)
        rows = vehicle.finish()
        if len(rows) == 0:
            warn(f"vehicle {vehicle_id!r} has no usable fix, and so no solutions")
        if lack := lack_of_roads(vehicle, rows):
            warn(f"vehicle {vehicle_id!r}: {lack}")
        raised = [alerts.alert_row(vehicle_id, *alert) for alert in vehicle.alerts.take()]
        for alert in raised:
            if alert.state == "raised" and alert.kind in SAID_KINDS:
                warn(f"vehicle {vehicle_id!r} at {iso_time(alert.time_us)}: {alert.detail}")
        yield Fused(vehicle_id, rows, raised, logbook_of(vehicle))


@contextmanager
def _writing(draft: Path, schema: pa.Schema, form: str) -> Iterator[pq.ParquetWriter]:
    """A writer of tables, which are in `draft` in that format when the block ends."""
    with tempfile.TemporaryDirectory(prefix="fleetfuse-") as scratch:
        path = draft if form == "parquet" else Path(scratch, "rows.parquet")
        with pq.ParquetWriter(path, schema, **parquet.options(schema)) as writer:
            yield writer
        if form != "parquet":
            exports.write(pl.scan_parquet(path, glob=False), draft, form)


def write_fused(fused: Iterable[Fused], paths: Mapping[str, Path]) -> Counter[str]:
    """Write each table that has a path. Nothing is written unless all goes well.

    Gives the number of each table's rows, and for the alerts of those that were raised.
    """
    counts, raised = Counter[str](), []
    schemas = {"alerts": alerts.SCHEMA} | {t.name: t.schema for t in (SOLUTIONS, *LOGBOOK.values())}
    # Every file is complete before the first one takes its name.
    with ExitStack() as drafts, ExitStack() as closing:

        def writer_of(path: Path, schema: pa.Schema) -> pq.ParquetWriter:
            draft = drafts.enter_context(parquet.whole_or_nothing(path))
            return closing.enter_context(_writing(draft, schema, exports.format_or_parquet(path)))

        writers = {name: writer_of(path, schemas[name]) for name, path in paths.items()}
        for vehicle in fused:
            for table, rows in {SOLUTIONS: vehicle.rows, **vehicle.logbook}.items():
                counts[table.name] += len(rows)
                if len(rows) and table.name in writers:
                    in_order = rows if table is SOLUTIONS else np.sort(rows, order="time_us")
                    writers[table.name].write_table(table.of_vehicle(vehicle.vehicle_id, in_order))
            raised += vehicle.alerts
        if "alerts" in writers:
            writers["alerts"].write_table(alerts.to_arrow(raised))
    counts["alerts"] = sum(alert.state == "raised" for alert in raised)
    return counts


def fuse(
    *inputs: str | Path, settings: Settings | None = None, smooth: bool = False
) -> pl.DataFrame:
    """The solutions of these folders or logs. A sample that is left out gets a Python warning."""
    if not inputs or not all(isinstance(path, str | os.PathLike) for path in inputs):
        raise InputError("give each folder or log as a path of its own, as in fuse(*paths)")
    settings = load_settings() if settings is None else settings
    if not isinstance(settings, Settings):
        raise InputError(
            f"settings is a {type(settings).__name__}; make it with load_settings, "
            'as in load_settings(coupling="tight")'
        )
    opened = open_inputs([Path(path) for path in inputs], warnings.warn, settings)
    fused = fuse_inputs(opened, settings, warnings.warn, smooth)
    return pl.DataFrame(
        pa.concat_tables([SOLUTIONS.of_vehicle(v.vehicle_id, v.rows) for v in fused])
    )
