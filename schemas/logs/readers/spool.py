"""Rows kept on disk, for files whose sheets are known only once all of the file is read."""

import shutil
import tempfile
import weakref
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import polars as pl


class Spool:
    """Batches of several named tables, in a temporary folder that goes when the spool does."""

    def __init__(self) -> None:
        self._folder = Path(tempfile.mkdtemp(prefix="fleetfuse-"))
        self._files: dict[str, list[Path]] = defaultdict(list)
        self._count = 0
        weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)

    def add(self, table: str, frame: pl.DataFrame) -> None:
        self._count += 1
        self._files[table].append(self._folder / str(self._count))
        frame.write_ipc(self._files[table][-1], compression="lz4")

    def frames(self, table: str) -> Iterator[pl.DataFrame]:
        for file in self._files[table]:
            yield pl.read_ipc(file.read_bytes())
