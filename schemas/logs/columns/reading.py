"""One sheet, read into columns of the input tables in their units."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np
import polars as pl

from fleetfuse.schemas.dataframes import ROW
from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.logs.columns import choosing, fixes, identity
from fleetfuse.schemas.logs.columns.choosing import AXES as AXES
from fleetfuse.schemas.logs.columns.choosing import ECEF, GRAVITY_AXES, SENSOR_ROLES
from fleetfuse.schemas.logs.hints import Hints
from fleetfuse.schemas.logs.sheet import cells, headers, physics
from fleetfuse.schemas.logs.sheet.headers import ROLES, Meaning
from fleetfuse.schemas.logs.sheet.sheets import UNREADABLE, Sheet
from fleetfuse.schemas.logs.sheet.units import INCREMENTS, UNITS
from fleetfuse.schemas.logs.times.calendar_clocks import VEHICLE
from fleetfuse.schemas.logs.times.clock_choice import clock_of
from fleetfuse.schemas.logs.times.clocks import Setting
from fleetfuse.schemas.tables import Samples

USUAL_UNITS = {"gyro": "rad/s", "speed": "m/s", "length": "m", "angle": "deg", "latlon": "deg"}
LINEAR_AXES = [f"linear_{axis}" for axis in "xyz"]  # acceleration with gravity removed
REQUIRED = {*AXES["accel"], *AXES["gyro"], *GRAVITY_AXES, *ECEF, "lat", "lon"}
CORE_MOTION = ("accelerometeracceleration", "motionuseraccel")  # iOS, whose sign is the reverse


class NothingUsefulError(InputError):
    """The sheet is sound, but holds nothing that the filter can use."""


def roles_of(sheet: Sheet, hints: Hints) -> dict[str, list[Meaning]]:
    return headers.candidates(sheet.headers, hints, sheet.source.rpartition("/")[2])


class Reading:
    """Reads a sheet. It chooses columns, units and clock from the first batch, and says which."""

    def __init__(
        self, sheet: Sheet, hints: Hints, warn: Callable[[str], None], has_gravity_log: bool = False
    ) -> None:
        self.source, self._sheet, self._hints, self._tell = sheet.source, sheet, hints, warn
        self._told: set[str] = set()
        found = roles_of(sheet, hints)
        self._has_gravity = has_gravity_log or "gravity_x" in found
        if SENSOR_ROLES.isdisjoint(found):
            raise NothingUsefulError(
                f"{self.source}: no column is of an IMU, fixes or speed (it has "
                f"{headers.listed(sheet.headers) or 'none'}); name them with --column ROLE=HEADER"
            )
        self._batches = sheet.batches()
        if (first := next(filter(len, self._batches), None)) is None:
            raise NothingUsefulError(f"{self.source}: there are no rows")
        self._first, self._dropped = first, headers.dropped(sheet.headers, hints)
        with_role = {meaning.header for meanings in found.values() for meaning in meanings}
        free = set(sheet.headers) - with_role - self._dropped
        self.columns = choosing.chosen_columns(found, first, free, hints, self.source)
        self.clock = clock_of(Setting(sheet, found, first, hints))
        self.units: dict[str, str] = {}
        self.assumed: set[str] = set()  # the roles whose unit nothing states
        self._step = 0.0  # s, between the samples of an IMU
        self._unread = Counter[str]()  # cells of text among numbers, by their header
        for role in self.columns:
            self._find_unit(role)
        self._drop_words()
        self.has_weak_ids = False  # they name vehicles only if the logs have several
        if not self.has("vehicle_id"):
            self._find_vehicles([meaning.header for meaning in found.get("device", ())])
        self.datum = fixes.Datum(self.columns)
        self.lack = ""  # why its acceleration is of no use alone

    def has(self, role: str) -> bool:
        return role in self.columns

    def unused(self) -> list[str]:
        used = {*self.clock.headers, *self._dropped, *(m.header for m in self.columns.values())}
        return [header for header in self._sheet.headers if header not in used]

    def is_empty(self, header: str) -> bool:
        return choosing.is_empty(self._first, header)

    def _warn(self, text: str) -> None:
        if text not in self._told:
            self._told.add(text)
            self._tell(f"{self.source}: {text}")

    def _find_unit(self, role: str) -> None:
        quantity, meaning = ROLES[role][0], self.columns[role]
        if not quantity:
            return
        siblings = (m.unit for r, m in self.columns.items() if r[:-1] == role[:-1] and m.unit)
        unit = self._hints.units.get(quantity) or meaning.unit or next(siblings, None)
        unit = unit or cells.unit_in_cells(self._first, meaning.header, quantity)
        if unit and unit.startswith("?"):
            advice = f"give --unit {quantity}=UNIT, from {', '.join(UNITS[quantity])}"
            if quantity != "length":
                raise InputError(
                    f"{self.source}: the unit of {meaning.header!r} is not known; {advice}"
                )
            self._warn(
                f"the unit of {meaning.header!r} is not known and is taken as m; or {advice}"
            )
            unit = None
        if unit is None and meaning.name.startswith(CORE_MOTION):
            unit = "g"
        if unit is None:
            self.assumed.add(role)
        self.units[role] = unit or USUAL_UNITS.get(quantity, "m/s2")

    def _drop_words(self) -> None:
        """A column such as a direction of N or NE has no numbers, and the fixes do without it."""
        for role in [role for role in self.units if role not in REQUIRED]:
            read, unread = self._measures(self._first.head(choosing.MOST_JUDGED), role)
            if unread is not None and not read.count() and role not in self._hints.columns:
                del self.columns[role], self.units[role]
        if "course" in self.columns and not self.has("speed"):
            del self.columns["course"], self.units["course"]

    def _find_vehicles(self, likely: list[str]) -> None:
        def read() -> pl.DataFrame:
            roles = filter(self.has, ("lat", "lon", "horizontal_sigma"))
            values = {role: self._values(self._first, role) for role in roles}
            times_us = self.clock.start(lambda _: None)(self._first)
            return pl.DataFrame({"time_us": times_us, **values}, nan_to_null=True)

        header = identity.device_column(self._first, likely)
        if self.has("lat") and not (header and self._first[header].n_unique() > 1):
            if parting := identity.parting_column(self._first, self.unused(), likely, read):
                self._warn(
                    f"the track jumps between places, so {parting!r} is taken as the vehicle"
                )
            header = parting or header
        if header:
            self.columns["vehicle_id"], self.has_weak_ids = Meaning(header, "", None), True

    def _check_gravity(self, frame: pl.DataFrame, roles: list[str]) -> None:
        """`roles` are those of the acceleration, or of gravity alone."""
        raw = np.column_stack([self._raw(frame, role) for role in roles])
        if len(raw := raw[np.isfinite(raw).all(axis=1)]) == 0:
            return
        # Beside a log of gravity, a small acceleration is the rest, and not an increment.
        fitting = physics.accel_units(raw, 0.0 if self._has_gravity else self._step)
        stated = self.units[roles[0]]
        is_assumed, size = roles[0] in self.assumed, f"{np.median(np.linalg.norm(raw, axis=1)):.4g}"
        is_removed = not fitting and float(size) * UNITS["accel"][stated] < 5
        is_given = "accel" in self._hints.units and not (is_removed and self._has_gravity)
        is_increment = stated in INCREMENTS["accel"] and self._has_gravity
        if is_given or is_increment or stated == "raw" or stated in fitting:
            return
        if self._hints.counts_allowed and not fitting and is_assumed:
            self.units |= {r: "raw" for r in self.assumed if r.startswith(("accel", "gyro"))}
        elif is_removed and roles == AXES["accel"]:
            self.lack = (
                f"{self.source}: the acceleration is only {size}, so gravity has been removed; "
                "the filter needs the raw or total acceleration, or gravity's own log too"
            )
            if self._hints.counts_allowed and not self.has("gravity_x"):
                raise NothingUsefulError(self.lack)
        elif len(fitting) != 1 or not is_assumed:
            could = " or ".join(fitting) or "no known unit; for counts, give raw"
            raise InputError(
                f"{self.source}: gravity reads {size}, which is not {stated} but fits {could}; "
                "give --unit accel=UNIT"
            )
        else:
            self.units |= dict.fromkeys(roles, fitting[0])
            self._warn(f"gravity reads {size}, so acceleration is taken as {fitting[0]}")
            if fitting[0] in INCREMENTS["accel"] and "gyro_x" in self.assumed:
                self.units |= dict.fromkeys(AXES["gyro"], "rad")

    def _check_imu(self, frame: pl.DataFrame, times_us: pl.Series) -> None:
        if self.has("accel_x") or self.has("gyro_x"):
            self._find_step(frame, times_us)
        if self.has("accel_x"):
            self._check_gravity(frame, AXES["accel"])
            if self.columns["accel_x"].name.startswith(CORE_MOTION):
                self._warn("iOS gives the acceleration with its sign reversed, which is put right")
        if self.has("gravity_x") and self.has("accel_x") and not self.lack:
            for role in GRAVITY_AXES:
                del self.columns[role], self.units[role]
        if self.has("gravity_x"):
            self._check_gravity(frame, GRAVITY_AXES)
            if self.lack and "accel_x" in self.assumed:
                self.units |= dict.fromkeys(AXES["accel"], self.units["gravity_x"])

    def _check_degrees(self, frame: pl.DataFrame) -> None:
        lat = np.abs(self._raw(frame, "lat"))
        if "lat" in self.assumed and (lat > 90).sum() > (lat <= 90).sum() - (lat == 0).sum():
            raise InputError(
                f"{self.source}: a latitude of {np.nanmax(lat):.10g} is not in degrees; give "
                "--unit latlon=UNIT, from e7, semicircles and ddmm, or swap the columns"
            )

    def _measures(self, frame: pl.DataFrame, role: str) -> tuple[pl.Series, pl.Series | None]:
        header = self.columns[role].header
        if role == "height" and self.has("lat"):
            frame = cells.ungrouped(frame, header, self.columns["lat"].header)
        return cells.measures(frame, header, role, ROLES[role][0], self.units[role], self.source)

    def _raw(self, frame: pl.DataFrame, role: str) -> Samples:
        header, (read, unread) = self.columns[role].header, self._measures(frame, role)
        if unread is not None and role in REQUIRED:
            at = unread.arg_true()[0]
            raise cells.complaint(frame, header, at, self.source, "which is not a number")
        if unread is not None:
            self._unread[header] += int(unread.sum())
        return read.to_numpy()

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
        ids = self.columns.get("vehicle_id")
        has_several = ids and (not self.has_weak_ids or frame[ids.header].n_unique() > 1)
        if len(own) > 10 and len(steps) < len(own) / 8 and not has_several:
            raise InputError(
                f"{self.source}: {len(own)} rows have only {len(steps) + 1} different times; "
                "the time has lost its last digits, as it does in a spreadsheet"
            )
        self._step = float(steps[steps < 1.8 * np.median(steps)].mean()) if len(steps) else np.nan

    def frames(self) -> Iterator[pl.DataFrame]:
        """The sheet in batches, with `ROW`, `time_us`, and whichever columns the sheet gives."""
        read_times = self.clock.start(self._warn)
        for doubt in self.clock.doubts:
            self._warn(doubt)
        for frame in itertools.chain([self._first], filter(len, self._batches)):
            columns = {ROW: frame[ROW].cast(pl.Int64)}
            if self.has("vehicle_id"):
                columns["vehicle_id"] = self._ids(frame)
            if self.has("pose"):
                columns["pose"] = cells.text(frame, self.columns["pose"].header)
            owned = [columns["vehicle_id"].alias(VEHICLE)] if self.has("vehicle_id") else []
            columns["time_us"] = read_times(frame.hstack(owned))
            if frame is self._first:
                self._check_imu(frame, columns["time_us"])
                if self.has("lat"):
                    self._check_degrees(frame)
            with np.errstate(all="ignore"):
                values = self._measured(frame)
            yield pl.DataFrame({**columns, **values}, nan_to_null=True)
        for header, count in self._unread.items():
            self._warn(f"{count} cell(s) of {header!r} are not numbers, and are taken as empty")

    def _measured(self, frame: pl.DataFrame) -> dict[str, Samples]:
        values = {role: self._values(frame, role) for role in self.units}
        if self.has("accel_x"):
            is_reversed = self.columns["accel_x"].name.startswith(CORE_MOTION)
            for total, linear, gravity in zip(
                AXES["accel"], LINEAR_AXES, GRAVITY_AXES, strict=True
            ):
                force = values.pop(total)
                force = force + values.pop(gravity) if self.has(gravity) else force
                name = linear if self.lack and not self.has(gravity) else total
                values[name] = -force if is_reversed else force
        fixes.put_sides(values, frame, self.columns, self.source)
        self.datum.apply(values)
        fixes.derive(values, self._warn)
        if self.has("valid"):
            values["invalid"] = fixes.flagged_invalid(frame, self.columns["valid"]).to_numpy()
        return values

    def _ids(self, frame: pl.DataFrame) -> pl.Series:
        header = self.columns["vehicle_id"].header
        if self._sheet.has_exact_ids:
            return frame[header]
        ids = cells.names(frame, header)
        unread = ids.str.contains(UNREADABLE, literal=True).arg_true()
        if len(unread) and not (self.has_weak_ids and ids.n_unique() == 1):
            cause = "which is not UTF-8; save the file as UTF-8"
            raise cells.complaint(frame, header, unread[0], self.source, cause)
        return ids
