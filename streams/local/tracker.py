"""One vehicle's filter for programs that bring their own data."""

import json
import warnings
from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any, Self

import numpy as np
import polars as pl

from fleetfuse.fusion.model.sensors import NEVER
from fleetfuse.fusion.model.settings import POSITION_SENSORS, FilterSettings
from fleetfuse.fusion.ordering.watermarks import BELIEVABLE_JUMP_US, JUMP_US
from fleetfuse.fusion.vehicle.calibration import learned
from fleetfuse.fusion.vehicle.saving import load_vehicles, save_vehicles
from fleetfuse.schemas import alerts, stored_names
from fleetfuse.schemas.dataframes import conform, to_samples
from fleetfuse.schemas.envelope import seal, unseal
from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.json import encode_rows
from fleetfuse.schemas.tables import INPUTS, SOLUTIONS, Samples
from fleetfuse.streams.local.roads import new_vehicle
from fleetfuse.streams.local.warmup import warm_up, warm_up_carrier
from fleetfuse.streams.runtime.settings import Settings

Data = pl.DataFrame | Mapping[str, Any]

LATEST_ARRIVAL = 1e11  # s; Unix milliseconds are beyond it


def _samples(sensor: str, data: Data) -> Samples:
    try:
        frame = pl.DataFrame(data, strict=False)
    except (pl.exceptions.PolarsError, TypeError, ValueError) as error:
        raise InputError(
            f"{sensor}: expected a data frame or columns of equal length: {error}"
        ) from None
    table = INPUTS[sensor]
    frame = conform(table, frame.lazy(), sensor).collect()
    if "vehicle_id" in frame.columns and (count := frame["vehicle_id"].drop_nulls().n_unique()) > 1:
        raise InputError(f"{sensor}: the rows are of {count} vehicles; give each its own Tracker")
    return to_samples(table, frame, sensor, lambda text: warnings.warn(text, stacklevel=5))


def _filter_settings(settings: object, vehicle_id: str) -> FilterSettings:
    if isinstance(settings, Settings):
        return settings.filter_for(vehicle_id)
    if not (settings is None or isinstance(settings, FilterSettings)):
        raise InputError(
            f"settings is a {type(settings).__name__}; make it with FilterSettings or load_settings"
        )
    return settings or FilterSettings()


def _microseconds(arrival: Any) -> int:
    if not (isinstance(arrival, Real) and abs(float(arrival)) < LATEST_ARRIVAL):
        raise InputError(f"arrival is {arrival!r}; give seconds, such as time.monotonic()")
    return round(float(arrival) * 1e6)


class Tracker:
    """Feed it samples as they come, in any portions, and it gives the rows of `fleetfuse fuse`.

    >>> tracker = Tracker("van-7")
    >>> settled = tracker.feed(imu=imu_frame, gnss={"time_us": now_us, "lat": 48.1, "lon": 11.5})
    >>> tracker.live()
    """

    def __init__(
        self, vehicle_id: str = "vehicle", settings: FilterSettings | Settings | None = None
    ) -> None:
        if not isinstance(vehicle_id, str):
            raise InputError(
                f"vehicle_id is a {type(vehicle_id).__name__}; give text, "
                'as in Tracker("van-7", settings)'
            )
        settings = _filter_settings(settings, vehicle_id)
        warm_up()
        warm_up_carrier([settings])
        self.vehicle_id = vehicle_id
        self.late_samples = 0  # that came after their rows had settled
        self._vehicle = new_vehicle(settings)

    def feed(
        self,
        *,
        imu: Data | None = None,
        gnss: Data | None = None,
        speed: Data | None = None,
        ranges: Data | None = None,
        carrier: Data | None = None,
        attitude: Data | None = None,
        arrival: float | None = None,
        **others: Data | None,
    ) -> pl.DataFrame:
        """Take in samples, and give the rows that have settled since the last call.

        `arrival` is in seconds on any clock, and times the wait for a sensor that lags. Without
        it, the samples' own stamps stand in.

        Positions come from `gnss`, `ranges` or `carrier`, as the coupling says. The others of the
        three are left out, and are an `InputError` if they come before any of the right one.
        """
        given = {"imu": imu, "gnss": gnss, "speed": speed, "ranges": ranges}
        given |= {"carrier": carrier, "attitude": attitude} | others
        if unknown := sorted(given.keys() - INPUTS.keys()):
            raise TypeError(f"there is no sensor {unknown[0]!r}; feed takes {', '.join(INPUTS)}")
        vehicle, tables = self._vehicle, {n: data for n, data in given.items() if data is not None}
        self._check_coupling(tables)
        portions = {n: _samples(n, tables[n]) for n in vehicle.settings.sensors if n in tables}
        if arrival is not None:
            now_us = _microseconds(arrival)
        elif (now_us := vehicle.watermarks.newest_us) < 0:
            now_us = min((int(s["time_us"].min()) for s in portions.values() if len(s)), default=0)
        for sensor, samples in portions.items():
            self.late_samples += vehicle.add(sensor, samples, now_us).late
            self._confirm_time_jump(sensor, samples, now_us)
        return self._frame(vehicle.settle(now_us))

    def live(self) -> dict[str, Any] | None:
        """The newest estimate, as on `fleet.positions`; None before the first fix."""
        rows = np.frombuffer(
            self._vehicle.live(self._vehicle.watermarks.last_arrival_us), SOLUTIONS.dtype
        )
        encoded = encode_rows(SOLUTIONS, [self.vehicle_id], rows)
        return json.loads(encoded[0]) if encoded else None

    def flush(self) -> pl.DataFrame:
        """All rows not yet given. Feeding may go on afterwards."""
        vehicle = self._vehicle
        rows = vehicle.flush()
        if vehicle.written_us == NEVER and vehicle.timeline.messages.any():
            needed = vehicle.settings.position_sensor.replace("gnss", "fix")
            words = f"vehicle {self.vehicle_id!r} has no usable {needed}, and so no solutions"
            warnings.warn(words, stacklevel=2)
        return self._frame(rows)

    def alerts(self) -> pl.DataFrame:
        """The alerts raised or cleared by the rows given since the last call."""
        rows = (alerts.alert_row(self.vehicle_id, *alert) for alert in self._vehicle.alerts.take())
        return pl.DataFrame(alerts.to_arrow(rows))

    def calibration(self) -> dict[str, Any]:
        """What the filter has learned about the vehicle."""
        return learned(self._vehicle.state)

    def save(self) -> bytes:
        """Everything needed to carry on, in a format that later releases open."""
        own = {"vehicle_id": self.vehicle_id, "late_samples": self.late_samples}
        return bytes(seal(own | save_vehicles([self._vehicle])))

    @classmethod
    def restore(cls, saved: bytes, settings: FilterSettings | Settings | None = None) -> Self:
        """Carry on from `save`. Settings are not saved, so give them again."""
        if not isinstance(saved, bytes | bytearray | memoryview):
            raise InputError(f"saved is a {type(saved).__name__}; give the bytes of Tracker.save()")
        content = unseal(saved, "the saved tracker")
        if not (
            isinstance(content, dict)
            and {"vehicle_id", stored_names.VEHICLE_BUFFERS} <= content.keys()
        ):
            raise InputError("this is not a saved tracker; give the bytes of Tracker.save()")
        tracker = cls(content["vehicle_id"], settings)
        tracker.late_samples = content.get("late_samples", 0)
        load_vehicles(content, [vehicle := tracker._vehicle])
        for sensor, queue in content[stored_names.VEHICLE_BUFFERS][0]["sensors"].items():
            if queue["samples"] and sensor not in vehicle.settings.sensors:
                warnings.warn(
                    f"the saved tracker's waiting {sensor} samples are left out, as coupling is "
                    f"{vehicle.settings.coupling}; to keep them, restore it with its own settings",
                    stacklevel=2,
                )
        return tracker

    def _check_coupling(self, given: Collection[str]) -> None:
        settings, seen = self._vehicle.settings, self._vehicle.fix_watermark
        read = settings.position_sensor
        if read in given or not seen.newest_us == seen.unconfirmed_us == NEVER:
            return
        for coupling, unread in POSITION_SENSORS.items():
            if unread in given:
                raise InputError(
                    f"with coupling={settings.coupling!r} the filter reads {read}, not {unread}; "
                    f"feed {read}=, or set coupling={coupling!r}"
                )

    def _confirm_time_jump(self, sensor: str, samples: Samples, now_us: int) -> None:
        """A watermark jumps only once a second message confirms it, so feed one sample early."""
        newest_us, stamps = self._vehicle.watermarks.newest_us, samples["time_us"]
        later = stamps[stamps >= newest_us + BELIEVABLE_JUMP_US]
        if newest_us != NEVER and len(later) and np.ptp(later) > JUMP_US:
            confirming_us = later[later < later.max()].max()
            self._vehicle.add(sensor, samples[stamps == confirming_us], now_us)

    def _frame(self, rows: Samples) -> pl.DataFrame:
        self._vehicle.logbook.take()  # nobody else would
        return pl.DataFrame(SOLUTIONS.of_vehicle(self.vehicle_id, rows))
