"""What all the partitions of one worker share."""

from collections.abc import Callable
from dataclasses import dataclass, field

from fleetfuse.streams.runtime.metrics import Metrics
from fleetfuse.streams.runtime.settings import Settings
from fleetfuse.streams.store.objects import Store
from fleetfuse.streams.worker.fast_path import Buffers
from fleetfuse.streams.worker.positions import Positions
from fleetfuse.streams.worker.unpacking import FastDecoder


@dataclass
class Context:
    settings: Settings
    store: Store
    metrics: Metrics
    buckets: int
    room: Callable[[], int]  # how many more vehicles the worker may load
    positions: Positions = field(default_factory=Positions)
    resets: dict[str, str] = field(default_factory=dict)  # from `eviction.reset_requests`

    def __post_init__(self) -> None:
        self.ahead_us = round(self.settings.max_ahead_seconds * 1e6)
        self.buffers = Buffers(self.ahead_us)
        self.decoder = FastDecoder()
