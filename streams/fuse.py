"""Files in, solutions out: the worker's engine without a broker."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

import polars as pl
import pyarrow as pa

from fusion.options import FilterSettings
from fusion.samples import SENSORS
from fusion.vehicle import Vehicle
from schemas import parquet
from schemas.errors import InputError
from schemas.folders import Inputs
from schemas.frames import Warn
from schemas.tables import SOLUTIONS, Samples
from streams.settings import Settings, load_settings
from streams.warmup import warm_up


def fuse_vehicle(sensors: Mapping[str, Sequence[Samples]], settings: FilterSettings) -> Samples:
    vehicle = Vehicle(settings)
    for sensor in SENSORS:
        for samples in sensors.get(sensor, ()):
            vehicle.add(sensor, samples)
    return vehicle.finish()


def open_inputs(paths: Sequence[Path], warn: Warn) -> Inputs:
    inputs = Inputs(paths, warn, list(SENSORS))
    if not inputs.has("gnss"):
        where = ", ".join(map(str, paths))
        raise InputError(f"{where}: there are no fixes; a track needs a gnss.parquet with some")
    return inputs


def fuse_inputs(inputs: Inputs, settings: Settings, warn: Warn) -> Iterator[tuple[str, Samples]]:
    warm_up()
    for vehicle_id, sensors in inputs:
        rows = fuse_vehicle(sensors, settings.filter_for(vehicle_id))
        if len(rows) == 0:
            warn(f"vehicle {vehicle_id!r} has no usable fix, and so no solutions")
        yield vehicle_id, rows


def fuse_to_file(
    inputs: Inputs, out: Path, settings: Settings, warn: Warn, progress: Callable[[int], None]
) -> int:
    """Gives the number of rows. Nothing is left at `out` unless all went well."""
    if inputs.includes(out):
        raise InputError(f"{out} is one of the inputs; choose another --out")
    count = 0
    with parquet.writing(out, SOLUTIONS.schema) as writer:
        for vehicle_id, rows in fuse_inputs(inputs, settings, warn):
            if len(rows):
                writer.write_table(SOLUTIONS.of_vehicle(vehicle_id, rows))
            count += len(rows)
            progress(inputs.rows[vehicle_id])
    return count


def fuse(*inputs: str | Path, settings: Settings | None = None) -> pl.DataFrame:
    """The solutions of these folders of input. A sample that is left out gets a Python warning."""
    paths = [Path(path) for path in inputs]
    fused = fuse_inputs(
        open_inputs(paths, warnings.warn), settings or load_settings(), warnings.warn
    )
    return pl.DataFrame(pa.concat_tables([SOLUTIONS.of_vehicle(*vehicle) for vehicle in fused]))
