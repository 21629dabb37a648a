"""One sheet, read into columns of the input tables in their units."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np
import polars as pl

from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.frames import ROW
from fleetfuse.schemas.logs import cells, physics
from fleetfuse.schemas.logs.clocks import clock_of
from fleetfuse.schemas.logs.headers import INCREMENTS, ROLES, UNITS, candidates
from fleetfuse.schemas.logs.hints import Hints
from fleetfuse.schemas.logs.sheets import UNREADABLE, Sheet
from fleetfuse.schemas.tables import GNSS, Samples

AXES = {sensor: [f"{sensor}_{axis}" for axis in "xyz"] for sensor in ("accel", "gyro")}
ECEF, ECEF_VELOCITY = ([f"ecef_{kind}{axis}" for axis in "xyz"] for kind in ("", "v"))
TIME_ROLES = ("time", "date", "week", "cycle", "seconds_of_week", "counter")
USUAL_UNITS = {"gyro": "rad/s", "speed": "m/s", "length": "m", "angle": "deg", "latlon": "deg"}


class NothingUsefulError(InputError):
    """The sheet is sound, but holds nothing that the filter can use."""


class Reading:
    """Reads a sheet. It chooses columns, units and clock from the first batch, and says which."""

    def __init__(self, sheet: Sheet, hints: Hints, warn: Callable[[str], None]) -> None:
        self.source, self._hints, self._warn = sheet.source, hints, warn
        found = candidates(sheet.headers, hints, sheet.source.rpartition("/")[2])
        if not set(found) - {*TIME_ROLES, "vehicle_id", "pose"}:
            has = ", ".join(sheet.headers[:12])[:300] or "none"
            raise NothingUsefulError(
                f"{self.source}: no column is of an IMU, fixes or speed (it has {has}); "
                "name them with --column ROLE=HEADER"
            )
        self._batches = sheet.batches()
        if (first := next(filter(len, self._batches), None)) is None:
            raise NothingUsefulError(f"{self.source}: there are no rows")
        self._first = first
        self.columns = {role: each[0] for role, each in found.items() if role not in TIME_ROLES}
        self.others = [m.header for role in self.columns for m in found[role][1:]]
        for group in (*AXES.values(), ["lat", "lon"], ECEF):
            if (missing := [role for role in group if role not in found]) and missing != group:
                raise InputError(
                    f"{self.source}: no column is {', '.join(missing)}; "
                    f"name it with --column {missing[0]}=HEADER"
                )
        self.clock = clock_of(sheet, found, first, hints)
        self.units: dict[str, str] = {}
        self.assumed: set[str] = set()  # the roles whose unit nothing states
        for role in self.columns:
            self._find_unit(role)
        self._step = 0.0  # s, between the samples of an IMU

    def has(self, role: str) -> bool:
        return role in self.columns

    def _find_unit(self, role: str) -> None:
        quantity, meaning = ROLES[role][0], self.columns[role]
        if not quantity:
            return
        siblings = (m.unit for r, m in self.columns.items() if r[:-1] == role[:-1] and m.unit)
        unit = self._hints.units.get(quantity) or meaning.unit or next(siblings, None)
        if unit and unit.startswith("?"):
            raise InputError(
                f"{self.source}: the unit of {meaning.header!r} is not known; "
                f"give --unit {quantity}=UNIT, from {', '.join(UNITS[quantity])}"
            )
        if unit is None:
            self.assumed.add(role)
        self.units[role] = unit or USUAL_UNITS.get(quantity, "m/s2")

    def _check_gravity(self, frame: pl.DataFrame) -> None:
        raw = np.column_stack([self._raw(frame, role) for role in AXES["accel"]])
        if len(raw := raw[np.isfinite(raw).all(axis=1)]) == 0:
            return
        fitting, stated = physics.accel_units(raw, self._step), self.units["accel_x"]
        if "accel" in self._hints.units or stated == "raw" or stated in fitting:
            return
        if self._hints.counts_allowed and not fitting and "accel_x" in self.assumed:
            self.units |= {r: "raw" for r in self.assumed if r.startswith(("accel", "gyro"))}
            return
        size = f"{np.median(np.linalg.norm(raw, axis=1)):.4g}"
        if not fitting and float(size) * UNITS["accel"][stated] < 5:
            raise NothingUsefulError(
                f"{self.source}: the acceleration is only {size}, so gravity has been removed; "
                "the filter needs the raw or total acceleration"
            )
        if len(fitting) != 1 or "accel_x" not in self.assumed:
            could = " or ".join(fitting) or "no known unit; for counts, give raw"
            raise InputError(
                f"{self.source}: gravity reads {size}, which is not {stated} but fits {could}; "
                "give --unit accel=UNIT"
            )
        self.units |= dict.fromkeys(AXES["accel"], fitting[0])
        self._warn(f"{self.source}: gravity reads {size}, so acceleration is taken as {fitting[0]}")
        if fitting[0] in INCREMENTS["accel"] and "gyro_x" in self.assumed:
            self.units |= dict.fromkeys(AXES["gyro"], "rad")

    def _check_degrees(self, frame: pl.DataFrame) -> None:
        lat = np.abs(self._raw(frame, "lat"))
        if "lat" in self.assumed and (lat > 90).sum() > (lat <= 90).sum() - (lat == 0).sum():
            raise InputError(
                f"{self.source}: a latitude of {np.nanmax(lat):.10g} is not in degrees; give "
                "--unit latlon=UNIT, from e7, semicircles and ddmm, or swap the columns"
            )

    def _raw(self, frame: pl.DataFrame, role: str) -> Samples:
        return cells.numbers(frame, self.columns[role].header, self.source).to_numpy()

    def _values(self, frame: pl.DataFrame, role: str) -> Samples:
        quantity, unit = ROLES[role][0], self.units[role]
        values = self._raw(frame, role) * UNITS[quantity][unit]
        if unit == "ddmm":
            return np.trunc(values / 100) + np.fmod(values, 100) / 60
        if unit in INCREMENTS.get(quantity, ()):
            return values / self._step  # the nominal step: stamps jitter, and the sensor does not
        return values

    def _find_step(self, frame: pl.DataFrame, times_us: pl.Series) -> None:
        role = "accel_x" if self.has("accel_x") else "gyro_x"
        own = times_us.filter(pl.Series(np.isfinite(self._raw(frame, role)))).drop_nulls()
        steps = np.diff(np.unique(own.to_numpy())) / 1e6
        if len(own) > 10 and len(steps) < len(own) / 8 and not self.has("vehicle_id"):
            raise InputError(
                f"{self.source}: {len(own)} rows have only {len(steps) + 1} different times; "
                "the time has lost its last digits, as it does in a spreadsheet"
            )
        self._step = float(steps[steps < 1.8 * np.median(steps)].mean()) if len(steps) else np.nan

    def frames(self) -> Iterator[pl.DataFrame]:
        """The sheet in batches, with `ROW`, `time_us`, and whichever columns the sheet gives."""
        for frame in itertools.chain([self._first], filter(len, self._batches)):
            times_us = self.clock.read(frame)
            if frame is self._first:
                if self.has("accel_x") or self.has("gyro_x"):
                    self._find_step(frame, times_us)
                if self.has("accel_x"):
                    self._check_gravity(frame)
                if self.has("lat"):
                    self._check_degrees(frame)
            with np.errstate(all="ignore"):
                values = {role: self._values(frame, role) for role in self.units}
                self._derive(values, frame)
            columns = {ROW: frame[ROW].cast(pl.Int64), "time_us": times_us, **values}
            for role in ("vehicle_id", "pose"):
                if self.has(role):
                    columns[role] = cells.text(frame, self.columns[role].header)
            if self.has("vehicle_id"):
                self._check_ids(frame)
            yield pl.DataFrame(columns, nan_to_null=True)

    def _check_ids(self, frame: pl.DataFrame) -> None:
        header = self.columns["vehicle_id"].header
        ids = cells.text(frame, header)
        if len(unread := ids.str.contains(UNREADABLE, literal=True).arg_true()):
            cause = "which is not UTF-8; save the file as UTF-8"
            raise cells.complaint(frame, header, unread[0], self.source, cause)

    def _derive(self, values: dict[str, Samples], frame: pl.DataFrame) -> None:
        if self.has("ecef_x") and not self.has("lat"):
            values["lat"], values["lon"], values["height"] = physics.geodetic(
                *map(values.pop, ECEF)
            )
        if "lat" not in values:
            if "speed" in values:
                values.setdefault("wheel_speed", values["speed"])
            return
        if "geoidheight" in frame.columns and "height" in values:
            separation = cells.numbers(frame, "geoidheight", self.source).fill_null(0)
            values["height"] += separation.to_numpy()
        if all(role in values for role in ECEF_VELOCITY):
            (x, y, z), lat, lon = map(values.pop, ECEF_VELOCITY), values["lat"], values["lon"]
            lat, lon = np.radians(lat), np.radians(lon)
            outward = x * np.cos(lon) + y * np.sin(lon)
            values["vel_north"] = z * np.cos(lat) - outward * np.sin(lat)
            values["vel_east"] = y * np.cos(lon) - x * np.sin(lon)
            values["vel_up"] = z * np.sin(lat) + outward * np.cos(lat)
        if "vel_up" in values:
            values.setdefault("vel_down", -values["vel_up"])
        # Most loggers call the course "heading", and only a real one comes with a sigma.
        if "heading" in values and not ({"heading_sigma", "course"} & values.keys()):
            values["course"] = values.pop("heading")
            if frame is self._first:
                self._warn(f"{self.source}: a heading with no sigma is taken as the course")
        if "vel_north" not in values and {"speed", "course"} <= values.keys():
            speed, course = values["speed"], values["course"]
            unknown = (speed < 0) | (course == -1)
            speed, course = np.where(unknown, np.nan, speed), np.where(speed == 0, 0, course)
            values["vel_north"] = speed * np.cos(np.radians(course))
            values["vel_east"] = speed * np.sin(np.radians(course))
        if "speed" in values:
            north, east = (values.get(role, np.nan) for role in ("vel_north", "vel_east"))
            is_wanted = np.isnan(north + east) & (values["speed"] >= 0)
            values["ground_speed"] = np.where(is_wanted, values["speed"], np.nan)


def parts(frame: pl.DataFrame) -> Iterator[tuple[str, pl.DataFrame]]:
    """The rows of `accel`, `gyro`, `gnss` and `speed` in a frame that may mix them."""
    keys = [ROW, "time_us", *(["vehicle_id"] if "vehicle_id" in frame.columns else [])]
    kinds = {**AXES, "gnss": [column.name for column in GNSS.columns], "speed": ["wheel_speed"]}
    present = {kind: names for kind, names in kinds.items() if names[0] in frame.columns}
    for kind, names in present.items():
        own = [name for name in names if name in frame.columns]
        part = frame.select(*keys, *own)
        if len(present) > 1:  # a row may be another sensor's
            part = part.filter(pl.any_horizontal(pl.col(own[:2]).is_not_null()))
        if kind == "gnss" and "accel" in present:  # a logger repeats the last fix, even in a tunnel
            fix = pl.col(own).exclude("ground_speed")  # which may be from a quicker sensor
            part = part.filter(pl.any_horizontal(fix.ne_missing(fix.shift())))
        yield kind, part.rename({"wheel_speed": "speed"}, strict=False)
