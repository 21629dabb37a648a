"""Arrays of stamped records, and the solution rows that come out of the filter."""

from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

Samples = NDArray[Any]
Sample = Any  # one element of such an array


def stamped(*fields: tuple[str, str]) -> np.dtype[Any]:
    """A record that starts with `time_us`. Each field is some names, and their numpy type."""
    columns = [(name, kind) for names, kind in fields for name in names.split()]
    return np.dtype([("time_us", "i8"), *columns])


SOLUTION = stamped(
    ("lat lon height", "f8"),
    ("vel_north vel_east vel_down roll pitch yaw horizontal_sigma vertical_sigma", "f4"),
    ("status", "i4"),
    ("gnss_age", "f4"),
)


class Status(IntEnum):
    GNSS_ONLY = 0
    FUSED = 1
    BRIDGING = 2
    DIVERGED = 3
