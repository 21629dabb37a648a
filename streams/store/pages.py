"""The memory in which rows wait for their commit, as compiled code appends to it.

A page holds *parts*, each some rows of one table and one vehicle. Their bytes fill it from the
front, and a label for each from the back.
"""

import numpy as np

from fleetfuse.fusion.jit.compiler import entry, kernel
from fleetfuse.fusion.jit.memory import Memory, array_at, copy_array, memory_at
from fleetfuse.fusion.jit.records import Record
from fleetfuse.fusion.jit.vectors import Ints

LABEL = np.dtype([("table", "i4"), ("owner", "i4"), ("address", "i8"), ("size", "i8")])
LABEL_BYTES = LABEL.itemsize

labels_at = array_at(LABEL)


class Page(Record):
    """The addresses between which it is still free."""

    start: int
    end: int


@kernel
def has_room(page: Page, size: int, parts: int) -> bool:
    return page.start + size + parts * LABEL_BYTES <= page.end


@kernel
def append(page: Page, table: int, owner: int, content: Memory) -> None:
    """The caller has made sure of the room."""
    copy_array(memory_at(page.start, len(content)), content)
    page.end -= LABEL_BYTES
    label = labels_at(page.end, 1)[0]
    label.table, label.owner, label.address, label.size = table, owner, page.start, len(content)
    page.start += len(content)


@entry
def append_at(page: Page, table: int, owner: int, address: int, size: int) -> None:
    append(page, table, owner, memory_at(address, size))


@entry
def gather(addresses: Ints, sizes: Ints, target: Memory) -> None:
    """Join these parts."""
    at = 0
    for index in range(len(sizes)):
        copy_array(target[at:], memory_at(addresses[index], sizes[index]))
        at += sizes[index]
