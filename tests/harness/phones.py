"""Drives as the Sensor Logger app pushes and exports them."""

from collections import defaultdict

import msgspec
import numpy as np
import polars as pl

from fleetfuse.schemas.screening import numbers_of
from fleetfuse.schemas.tables import IMU

GRAVITY_SAMPLES = 50  # over which the phone's estimate of gravity is a mean
FILES = {
    "totalacceleration": "TotalAcceleration",
    "accelerometer": "Accelerometer",
    "gravity": "Gravity",
    "gyroscope": "Gyroscope",
    "location": "Location",
}


def vectors(name, times_us, values, **more):
    return [
        {"name": name, "time": int(time) * 1000, "values": dict(zip("xyz", row, strict=True))}
        | more
        for time, row in zip(times_us, np.asarray(values).tolist(), strict=True)
    ]


def locations(fixes):
    """What a phone does not know is -1."""
    frame, north, east = pl.DataFrame(fixes).fill_nan(None), *map(pl.col, ("vel_north", "vel_east"))
    values = frame.select(
        latitude="lat",
        longitude="lon",
        altitude="height",
        speed=(north**2 + east**2).sqrt().fill_null(-1),
        bearing=(pl.arctan2(east, north).degrees() % 360).fill_null(-1),
        horizontalAccuracy=pl.col("horizontal_sigma").fill_null(-1),
        verticalAccuracy=pl.col("vertical_sigma").fill_null(-1),
        speedAccuracy=pl.col("speed_sigma").fill_null(-1),
    )
    pairs = zip(fixes["time_us"].tolist(), values.to_dicts(), strict=True)
    return [{"name": "location", "time": time * 1000, "values": row} for time, row in pairs]


def readings(imu, fixes, platform, gyro_late_us=0):
    """Android has the total and the gyro's own stamps; iOS has gravity apart, and both reversed."""
    times, values = imu["time_us"], numbers_of(IMU, np.ascontiguousarray(imu)).astype(float)
    force = values[:, :3]
    gravity = pl.DataFrame(force).select(pl.all().rolling_mean(GRAVITY_SAMPLES, min_samples=1))
    sign, gravity = -1 if platform == "ios" else 1, gravity.to_numpy()
    rates = [np.interp(times + gyro_late_us, times, axis) for axis in values[:, 3:].T]
    return [
        *vectors("accelerometer", times, sign * (force - gravity)),
        *vectors("gravity", times, sign * gravity),
        *(vectors("totalacceleration", times, force) if platform == "android" else ()),
        *vectors("gyroscope", times + gyro_late_us, np.column_stack(rates)),
        *locations(fixes),
    ]


def push(payload, device="phone", number=0):
    message = {"messageId": number, "sessionId": "s", "deviceId": device, "payload": payload}
    return msgspec.json.encode(message)


def pushes(payload, device="phone", seconds=1.0):
    batches = defaultdict(list)
    for reading in payload:
        batches[reading["time"] // round(seconds * 1e9)].append(reading)
    return [push(batches[key], device, number) for number, key in enumerate(sorted(batches))]


def disordered(messages, seed):
    """Neighbours change places, and every tenth comes twice."""
    rng = np.random.default_rng(seed)
    sent = [*enumerate(messages), *((n, m) for n, m in enumerate(messages) if n % 10 == 0)]
    return [message for _, message in sorted(sent, key=lambda pair: pair[0] + rng.uniform(0, 3))]


def export(payload, platform, folder):
    """The app's CSV files of the same readings."""
    folder.mkdir()
    for name, file in FILES.items():
        if rows := [
            {"time": each["time"], **each["values"]} for each in payload if each["name"] == name
        ]:
            pl.DataFrame(rows, infer_schema_length=None).write_csv(folder / f"{file}.csv")
    about = f"version,device name,platform,standardisation\n3,phone,{platform},false\n"
    (folder / "Metadata.csv").write_text(about)
    return folder
