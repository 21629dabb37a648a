"""One vehicle's filter for programs that bring their own data."""

import json
import warnings
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import polars as pl

from fusion.calibration import learned
from fusion.options import FilterSettings
from fusion.saving import load_vehicles, save_vehicles
from fusion.vehicle import Vehicle, no_spills
from schemas import alerts
from schemas.envelope import seal, unseal
from schemas.errors import InputError
from schemas.frames import conform, to_samples
from schemas.json import encode_rows
from schemas.tables import INPUTS, SOLUTIONS, Samples
from streams.roads import with_roads
from streams.warmup import warm_up

Data = pl.DataFrame | Mapping[str, Any]


def _samples(sensor: str, data: Data) -> Samples:
    try:
        frame = pl.DataFrame(data, strict=False)
    except (pl.exceptions.PolarsError, TypeError, ValueError) as error:
        raise InputError(
            f"{sensor}: expected a data frame or columns of equal length: {error}"
        ) from None
    table = INPUTS[sensor]
    frame = conform(table, frame.lazy(), sensor).collect()
    return to_samples(table, frame, sensor, lambda text: warnings.warn(text, stacklevel=5))


class Tracker:
    """Feed it samples as they come, in any portions, and it gives the rows of `fleetfuse fuse`.

    >>> tracker = Tracker("van-7")
    >>> settled = tracker.feed(imu=imu_frame, gnss={"time_us": now_us, "lat": 48.1, "lon": 11.5})
    >>> tracker.live()
    """

    def __init__(self, vehicle_id: str = "vehicle", settings: FilterSettings | None = None) -> None:
        warm_up()
        self.vehicle_id = vehicle_id
        self.late_samples = 0  # that came after their rows had settled
        self._vehicle = with_roads(Vehicle(settings or FilterSettings()))

    def feed(
        self,
        *,
        imu: Data | None = None,
        gnss: Data | None = None,
        speed: Data | None = None,
        arrival: float | None = None,
    ) -> pl.DataFrame:
        """Take in samples, and give the rows that have settled since the last call.

        `arrival` is in seconds on any clock, and times the wait for a sensor that lags. Without
        it, the samples' own stamps stand in.
        """
        given = {"imu": imu, "gnss": gnss, "speed": speed}
        portions = {name: _samples(name, data) for name, data in given.items() if data is not None}
        vehicle = self._vehicle
        if arrival is not None:
            now_us = round(arrival * 1e6)
        elif (now_us := vehicle.horizon.lead_us) < 0:
            now_us = min((int(s["time_us"].min()) for s in portions.values() if len(s)), default=0)
        for sensor, samples in portions.items():
            self.late_samples += vehicle.add(sensor, samples, now_us).late
        return self._frame(vehicle.settle(now_us))

    def live(self) -> dict[str, Any] | None:
        """The newest estimate, as on `fleet.positions`; None before the first fix."""
        rows = np.frombuffer(self._vehicle.live(self._vehicle.horizon.heard_us), SOLUTIONS.dtype)
        encoded = encode_rows(SOLUTIONS, [self.vehicle_id], rows)
        return json.loads(encoded[0]) if encoded else None

    def flush(self) -> pl.DataFrame:
        """All rows not yet given. Feeding may go on afterwards."""
        return self._frame(self._vehicle.flush())

    def alerts(self) -> pl.DataFrame:
        """The alerts raised or cleared by the rows given since the last call."""
        rows = (alerts.alert_row(self.vehicle_id, *alert) for alert in self._vehicle.alerts.take())
        return pl.DataFrame(alerts.to_arrow(rows))

    def calibration(self) -> dict[str, Any]:
        """What the filter has learned about the vehicle."""
        return learned(self._vehicle.state)

    def save(self) -> bytes:
        """Everything needed to carry on, in a format that later releases open."""
        return bytes(seal({"vehicle_id": self.vehicle_id, **save_vehicles([self._vehicle])}))

    @classmethod
    def restore(cls, saved: bytes, settings: FilterSettings | None = None) -> Self:
        content = unseal(saved, "the saved tracker")
        tracker = cls(content["vehicle_id"], settings)
        (vehicle,) = load_vehicles(content, [tracker._vehicle.settings], no_spills)
        tracker._vehicle = with_roads(vehicle)
        return tracker

    def _frame(self, rows: Samples) -> pl.DataFrame:
        return pl.DataFrame(SOLUTIONS.of_vehicle(self.vehicle_id, rows))
