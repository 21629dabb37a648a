"""Finding one's place among samples that are in order."""

from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.model.samples import Samples

FOREVER = 2**62


@kernel
def first_after(samples: Samples, time_us: int) -> int:
    low, high = 0, len(samples)
    while low < high:
        middle = (low + high) // 2
        if samples[middle].time_us <= time_us:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def stamp_at(samples: Samples, index: int) -> int:
    return int(samples[index].time_us) if index < len(samples) else FOREVER
