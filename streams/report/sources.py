"""The samples of the one vehicle that a report is about."""

from collections.abc import Collection
from pathlib import Path

import polars as pl

from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.schemas.dataframes import conform, to_samples
from fleetfuse.schemas.errors import InputError, Warn
from fleetfuse.schemas.tables import GROUND_SPEED, INPUTS, Samples, Table
from fleetfuse.streams.local.inputs import open_any
from fleetfuse.streams.store import ground_speeds, tracks
from fleetfuse.streams.store.files import EVER
from fleetfuse.streams.store.objects import Store

Sensors = dict[str, list[Samples]]

USUAL_SPAN_US, LONGEST_SPAN_US = 6 * 3_600_000_000, 48 * 3_600_000_000  # of a store


def _choose(present: Collection[str], wanted: str | None, source: str) -> str:
    if wanted in present or (wanted is None and len(present) == 1):
        return wanted or next(iter(present))
    some = ", ".join(map(repr, sorted(present)[:10])) + (", ..." if len(present) > 10 else "")
    trouble = "choose a --vehicle" if wanted is None else f"there is no vehicle {wanted!r}"
    raise InputError(f"{source}: {trouble}; it has {some or 'none in that range'}")


def _from_store(
    store: Store, wanted: str | None, span_us: tuple[int, int], warn: Warn
) -> tuple[str, Sensors]:
    with tracks.reading():
        fixes = tracks.scan(store, "raw/gnss", "", [wanted] if wanted else (), span_us)
        last_us = dict(
            fixes.group_by("vehicle_id")
            .agg(tracks.TIME_US.max())
            .collect(engine="streaming")
            .rows()
        )
        vehicle_id = _choose(last_us, wanted, store.location)
        end_us = min(span_us[1], last_us[vehicle_id] + 60_000_000)
        start_us = end_us - USUAL_SPAN_US if span_us[0] in EVER else span_us[0]
        if span_us[1] in EVER:
            end_us = min(end_us, start_us + USUAL_SPAN_US)
        if end_us - start_us > LONGEST_SPAN_US:
            raise InputError("a report covers two days at most; bring --from and --to closer")

        def read(table: Table) -> Samples:
            rows = tracks.scan(store, f"raw/{table.name}", "", [vehicle_id], (start_us, end_us))
            frame: pl.DataFrame = conform(table, rows, table.name).collect()
            return to_samples(table, frame, table.name, warn)

        sensors = {name: [read(INPUTS[name])] for name in FilterSettings().sensors}
        sensors["gnss"] = [ground_speeds.restored(sensors["gnss"][0], read(GROUND_SPEED))]
    return vehicle_id, sensors


def load(
    source: str, wanted: str | None, span_us: tuple[int, int], warn: Warn
) -> tuple[str, Sensors]:
    if "://" in source or Path(source, "raw").is_dir():
        return _from_store(Store(source), wanted, span_us, warn)
    inputs = open_any([Path(source)], warn, list(FilterSettings().sensors))
    vehicle_id = _choose(inputs.rows, wanted, source)
    sensors = next(found for name, found in inputs if name == vehicle_id)
    return vehicle_id, {
        name: [
            each[(each["time_us"] >= span_us[0]) & (each["time_us"] < span_us[1])] for each in parts
        ]
        for name, parts in sensors.items()
    }
