"""The live positions that wait to be published. A vehicle's newer one replaces its older."""

import math
import struct

import numpy as np

from fleetfuse.schemas.json import encode_rows
from fleetfuse.schemas.tables import SOLUTIONS, STATUSES

_ROW = struct.Struct("q3d8fif")  # one row of `SOLUTIONS.dtype`


# A vehicle's id, its JSON, and when the broker got the message that caused it, or zero.
Position = tuple[str, bytes, int]


def summary(row: bytes) -> tuple[str, float, float]:
    """A packed solution's status, speed and horizontal sigma."""
    _, _, _, _, north, east, _, _, _, _, sigma, _, status, _ = _ROW.unpack(row)
    return STATUSES[status], math.hypot(north, east), sigma


class Positions:
    """The worker's thread posts, and the publisher takes."""

    def __init__(self) -> None:
        self._rows: dict[str, tuple[bytes, int]] = {}

    def post(self, vehicle_id: str, row: bytes, cause_us: int) -> None:
        self._rows[vehicle_id] = row, cause_us

    def take(self) -> list[Position]:
        if not (vehicle_ids := list(self._rows)):
            return []
        rows, causes = zip(*map(self._rows.pop, vehicle_ids), strict=True)
        values = encode_rows(SOLUTIONS, vehicle_ids, np.frombuffer(b"".join(rows), SOLUTIONS.dtype))
        return list(zip(vehicle_ids, values, causes, strict=True))
