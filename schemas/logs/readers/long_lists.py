"""Lists of short texts that may together be longer than memory allows."""

import functools
import itertools
from collections.abc import Iterator

import polars as pl

from fleetfuse.schemas.logs.readers.spool import Spool

MOST_HELD = 200_000  # texts in memory, which take about 20 MB


class Shelf:
    """What some lists share: once they hold too many texts, all of those go to one file."""

    def __init__(self) -> None:
        self.holders: list[LongList] = []
        self.held = 0
        self.numbers = itertools.count()  # that name the lists in the spool

    @functools.cached_property
    def spool(self) -> Spool:
        return Spool()

    def spill(self) -> None:
        for holder in self.holders:
            holder.spill()
        self.holders, self.held = [], 0


class LongList:
    def __init__(self, shelf: Shelf) -> None:
        self._shelf = shelf
        self._newest: list[str] = []
        self._spilled = 0
        self._table = ""  # in the spool

    def append(self, text: str) -> None:
        if not self._newest:
            self._shelf.holders.append(self)
        self._newest.append(text)
        self._shelf.held += 1
        if self._shelf.held >= MOST_HELD:
            self._shelf.spill()

    def spill(self) -> None:
        self._table = self._table or str(next(self._shelf.numbers))
        self._shelf.spool.add(self._table, pl.DataFrame({"text": self._newest}))
        self._spilled, self._newest = len(self), []

    def __len__(self) -> int:
        return self._spilled + len(self._newest)

    def __iter__(self) -> Iterator[str]:
        if self._spilled:
            for frame in self._shelf.spool.frames(self._table):
                yield from frame["text"].to_list()
        yield from self._newest
