"""What phone apps do to an accelerometer: split gravity off, and on iOS reverse the sign."""

from collections.abc import Callable, Sequence
from pathlib import PurePath

import polars as pl

from fleetfuse.schemas.dataframes import ROW
from fleetfuse.schemas.errors import Warn
from fleetfuse.schemas.logs.assembly.joining import interpolated
from fleetfuse.schemas.logs.assembly.parts import Part
from fleetfuse.schemas.logs.columns.choosing import AXES, GRAVITY_AXES, SENSOR_ROLES
from fleetfuse.schemas.logs.columns.reading import LINEAR_AXES, roles_of
from fleetfuse.schemas.logs.hints import Hints
from fleetfuse.schemas.logs.sheet.sheets import Sheet
from fleetfuse.schemas.logs.sheet.units import UNITS


def folder_of(source: str) -> PurePath:
    return PurePath(source).parent


def is_reversed(sheet: Sheet, hints: Hints) -> bool | None:
    """What Sensor Logger's Metadata.csv says of the logs beside it. None for any other sheet."""
    is_alike = {"platform", "device name"} <= set(sheet.headers)
    if not (is_alike and SENSOR_ROLES.isdisjoint(roles_of(sheet, hints))):
        return None
    for frame in filter(len, sheet.batches()):
        row = {name: str(value).strip().lower() for name, value in frame.row(0, named=True).items()}
        return row["platform"] == "ios" and row.get("standardisation") != "true"
    return None


def add_gravity(
    parts: Sequence[Part], new_part: Callable[[str, str], Part], warn: Warn
) -> set[PurePath]:
    """Makes an acceleration of each linear one with gravity beside it. Gives their folders."""
    summed = set()
    for linear in (part for part in parts if part.kind == "linear"):
        beside = [part for part in parts if folder_of(part.source) == folder_of(linear.source)]
        gravity = [part for part in beside if part.kind == "gravity"]
        if not gravity or any(part.kind == "accel" for part in beside):
            continue
        total, factor = new_part("accel", linear.source), 1.0
        total.relative = linear.relative
        summed.add(folder_of(linear.source))
        if linear.assumed:
            factor = UNITS["accel"][gravity[0].unit] / UNITS["accel"][linear.unit]
        sums = {
            name: pl.col(own) * factor + pl.col(other)
            for name, own, other in zip(AXES["accel"], LINEAR_AXES, GRAVITY_AXES, strict=True)
        }
        for frame in linear.frames():
            joined = interpolated(frame, gravity, GRAVITY_AXES)
            total.add(joined.select(ROW, "time_us", "^vehicle_id$", **sums))
        if lost := linear.rows - total.rows:
            warn(f"{linear.source}: {lost} row(s) have no reading of gravity near; left out")
    return summed
