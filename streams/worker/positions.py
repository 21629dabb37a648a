"""The live positions that wait to be published. A vehicle's newer one replaces its older."""

import struct
import threading
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fleetfuse.schemas.json import encode_rows
from fleetfuse.schemas.tables import SOLUTIONS, Samples

# A live row, its vehicle's number, and when the broker got the message that caused it, or zero.
POSITION = np.dtype(
    [("owner", "i8"), ("cause_us", "i8"), ("row", "i8", SOLUTIONS.dtype.itemsize // 8)]
)
_READABLE = np.dtype([("owner", "i8"), ("cause_us", "i8"), ("row", SOLUTIONS.dtype)])
MOST_POSTS = 1000  # that wait, before the older positions in them are dropped


class Taken(NamedTuple):
    vehicle_ids: list[str]
    values: list[bytes]  # JSON
    causes_us: Samples


class Positions:
    """The worker's thread posts, and the publisher takes."""

    def __init__(self) -> None:
        self._posts: list[tuple[Sequence[str], bytes]] = []
        self._lock = threading.Lock()

    def post(self, vehicle_id: str, row: bytes, cause_us: int) -> None:
        self.post_all([vehicle_id], struct.pack("2q", 0, cause_us) + row)

    def post_all(self, vehicle_ids: Sequence[str], packed: bytes) -> None:
        """The memory of some of `POSITION`, whose owners are places in `vehicle_ids`."""
        with self._lock:
            self._posts.append((vehicle_ids, packed))
            if len(self._posts) > MOST_POSTS:
                ids, positions = self._newest()
                positions["owner"] = np.arange(len(ids))
                self._posts = [(ids, positions.tobytes())]

    def _newest(self) -> tuple[list[str], Samples]:
        ids: list[str] = []
        for names, packed in self._posts:
            ids += map(names.__getitem__, memoryview(packed).cast("q")[:: POSITION.itemsize // 8])
        positions = np.frombuffer(bytearray().join(packed for _, packed in self._posts), _READABLE)
        if len(places := dict(zip(ids, range(len(ids)), strict=True))) == len(ids):
            return ids, positions
        return list(places), positions.take(list(places.values()))

    def take(self) -> Taken | None:
        with self._lock:
            if not self._posts:
                return None
            (ids, positions), self._posts = self._newest(), []
        return Taken(ids, encode_rows(SOLUTIONS, ids, positions["row"]), positions["cause_us"])
