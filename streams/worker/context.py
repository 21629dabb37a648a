"""What all the partitions of one worker share."""

from collections.abc import Callable
from dataclasses import dataclass, field

from streams.metrics import Metrics
from streams.settings import Settings
from streams.store.objects import Store


@dataclass
class Context:
    settings: Settings
    store: Store
    metrics: Metrics
    buckets: int
    room: Callable[[], int]  # for how many more vehicles
    # The newest unpublished position of each vehicle, and when the broker got its cause, or zero.
    positions: dict[str, tuple[bytes, int]] = field(default_factory=dict)
    resets: dict[str, str] = field(default_factory=dict)  # as `garage.reset_requests` gives them
