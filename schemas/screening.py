"""Dropping the samples that are no measurements, the same way for messages and for files."""

import functools
from typing import NamedTuple

import numpy as np

from fleetfuse.schemas.errors import Refusal
from fleetfuse.schemas.tables import ATTITUDE, GNSS, GYRO, IMU, Samples, Table

MOST_ID_BYTES = 256  # of a vehicle id, which is repeated in logs, labels and positions
EARLIEST_US = 978_307_200_000_000  # 2001; a clock that was never set says 1970, 1980 or 2000
_MINUS_ZERO = np.uint32(0x8000_0000)
_SMALLEST_BOUND = np.float32(min(column.high for column in IMU.columns)).view(np.uint32)


class Screened(NamedTuple):
    samples: Samples
    dropped: dict[str, Samples]  # the indices of those dropped, by cause


@functools.cache
def _bounds(table: Table) -> tuple[Samples, Samples, Samples]:
    kind = table.numbers[0].kind
    return (
        np.array([column.low for column in table.numbers], kind),
        np.array([column.high for column in table.numbers], kind),
        np.array([column.required for column in table.numbers]),
    )


def numbers_of(table: Table, samples: Samples) -> Samples:
    """A view of an input table's numeric columns as one matrix."""
    kind = np.dtype(table.numbers[0].kind)
    shape, strides = (len(samples), len(table.numbers)), (samples.itemsize, kind.itemsize)
    return np.ndarray(shape, kind, samples, 8 if len(samples) else 0, strides)


def _is_in_bounds_by_bits(imu: Samples) -> bool:
    """A fast check for the usual case, in which no IMU value needs to be dropped or changed."""
    bits = imu.view(np.uint32).reshape(-1, 8).T[2:].copy()
    if len(imu) == 0 or (bits == _MINUS_ZERO).any():
        return False
    bits &= ~_MINUS_ZERO
    return bool(bits.max() <= _SMALLEST_BOUND)


def _zero_missing_gyro(values: Samples, owners: Samples | None) -> None:
    """Beside readings of the same vehicle's gyro, a null is a lost reading and stays null."""
    rates = values[:, -len(GYRO) :]
    missing, measured = np.isnan(rates).all(axis=1), (np.abs(rates) > 0).any(axis=1)
    has_gyro = measured.any() if owners is None else np.isin(owners, owners[measured])
    rates[missing & ~has_gyro] = 0.0


def screen(
    table: Table, samples: Samples, span_us: tuple[int, int], owners: Samples | None = None
) -> Screened:
    """Null the impossible values of optional columns, in place, and drop what is unusable.

    If the samples are of several vehicles, `owners` has a number for the vehicle of each.
    """
    low, high, required = _bounds(table)
    values, times = numbers_of(table, samples), samples["time_us"]
    causes = {}
    if not (table is IMU and _is_in_bounds_by_bits(samples)):
        with np.errstate(invalid="ignore"):
            values += 0  # -0.0 becomes 0.0: a sample's identity is its bits
        if table is IMU:
            _zero_missing_gyro(values, owners)
        possible = (values >= low) & (values <= high)
        if not possible.all():
            values[~possible] = np.nan
            causes["bad_value"] = ~possible[:, required].all(axis=1)
    if table is GNSS:
        causes["no_fix"] = ~values[:, :2].any(axis=1)
    if table is ATTITUDE:
        causes["no_angle"] = np.isnan(values[:, :3]).all(axis=1)
    if "satellite" in table.fields:
        causes["bad_satellite"] = samples["satellite"] == b""
    if len(times) and (times.min() < span_us[0] or times.max() > span_us[1]):
        causes["bad_time"] = (times < span_us[0]) | (times > span_us[1])
    causes = {cause: mask for cause, mask in causes.items() if mask.any()}
    if not causes:
        return Screened(samples, {})
    kept, dropped = np.ones(len(samples), bool), {}
    for cause, mask in causes.items():
        if (mask & kept).any():
            dropped[cause] = np.flatnonzero(mask & kept)
            kept &= ~mask
    return Screened(samples[kept], dropped)


CAUSES = {
    "bad_value": "a required value is missing, not a number or impossible",
    "no_fix": "the position is 0°, 0°",
    "no_angle": "there is no heading, pitch or roll",
    "bad_satellite": "the satellite has no name",
    "bad_time": "the time is missing, before 2001 or in the future",
}


def vehicle_id_of(key: bytes | None) -> str:
    if not key:
        raise Refusal("bad_key", "there is no vehicle id; send it as the message's key")
    if len(key) > MOST_ID_BYTES:
        raise Refusal(
            "bad_key", f"the vehicle id has {len(key)} bytes; the limit is {MOST_ID_BYTES}"
        )
    try:
        return key.decode()
    except UnicodeDecodeError:
        raise Refusal("bad_key", "the vehicle id is not UTF-8") from None
