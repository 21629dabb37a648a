"""Binary search in compiled code."""

from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import Ints


@kernel
def first_above(values: Ints, limit: int) -> int:
    """The index of the first of these sorted values that is above the limit, or their number."""
    low, high = 0, len(values)
    while low < high:
        middle = (low + high) // 2
        if values[middle] <= limit:
            low = middle + 1
        else:
            high = middle
    return low
