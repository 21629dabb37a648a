"""Filter states of the past, from which a backfill can start."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from fusion.saving import save_states
from schemas.envelope import seal
from streams.store import layout


class Snapshot(NamedTuple):
    vehicle_id: str
    time_us: int
    state: bytes
    assumptions: dict[str, Any]  # the settings that the state has absorbed


def files(
    snapshots: Sequence[Snapshot], name: str, buckets: int
) -> Iterator[tuple[str, bytearray]]:
    groups = defaultdict(list)
    for snapshot in snapshots:
        day, bucket = (
            snapshot.time_us // layout.DAY_US,
            layout.bucket_for(snapshot.vehicle_id, buckets),
        )
        groups[layout.data_folder(layout.HISTORY, day, bucket)].append(snapshot)
    for folder, group in groups.items():
        ids, times, states, assumptions = zip(*group, strict=True)
        content = {
            "ids": ids,
            "times_us": times,
            "assumptions": assumptions,
            "states": save_states(states),
        }
        yield f"{folder}/{name}.states", seal(content)
