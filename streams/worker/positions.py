"""The live positions that wait to be published. A vehicle's newer one replaces its older."""

from collections.abc import Iterable

import numpy as np

from fleetfuse.schemas.json import encode_rows
from fleetfuse.schemas.tables import SOLUTIONS, Samples

# A vehicle's id, its JSON, and when the broker got the message that caused it, or zero.
Position = tuple[str, bytes, int]


class Positions:
    """The worker's thread posts, and the publisher takes."""

    def __init__(self) -> None:
        self._rows: dict[str, tuple[bytes, int]] = {}

    def post(self, vehicle_id: str, row: bytes, cause_us: int) -> None:
        self._rows[vehicle_id] = row, cause_us

    def post_all(self, vehicle_ids: Iterable[str], rows: Samples, causes_us: Samples) -> None:
        """`rows` has a line of words for each."""
        packed = np.ascontiguousarray(rows).view(f"V{SOLUTIONS.dtype.itemsize}")[:, 0].tolist()
        self._rows.update(
            zip(vehicle_ids, zip(packed, causes_us.tolist(), strict=True), strict=True)
        )

    def take(self) -> list[Position]:
        if not (vehicle_ids := list(self._rows)):
            return []
        rows, causes = zip(*map(self._rows.pop, vehicle_ids), strict=True)
        values = encode_rows(SOLUTIONS, vehicle_ids, np.frombuffer(b"".join(rows), SOLUTIONS.dtype))
        return list(zip(vehicle_ids, values, causes, strict=True))
