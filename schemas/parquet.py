"""How Parquet is written."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from fleetfuse.schemas.errors import FleetfuseError, InputError

ROW_GROUP = 250_000  # rows; a reader skips or loads a group as a whole
PAGE_ROWS = 2**17  # a third quicker to write than the default, and a little smaller


def options(schema: pa.Schema) -> dict[str, Any]:
    """The writer's options. Noisy floats compress best, and ten times faster, as byte streams."""
    encodings = {
        field.name: "BYTE_STREAM_SPLIT" for field in schema if pa.types.is_floating(field.type)
    }
    return {
        "compression": "zstd",
        "compression_level": 1,
        "column_encoding": encodings | {"time": "DELTA_BINARY_PACKED"},
        "use_dictionary": [
            name for name in schema.names if name != "time" and name not in encodings
        ],
        "write_batch_size": PAGE_ROWS,
        "max_rows_per_page": PAGE_ROWS,
        "write_statistics": ["vehicle_id", "time"],
        "store_schema": False,  # so that a dictionary-encoded id reads back as a plain string
    }


class InMemory:
    """One file, from one or more tables of the same schema."""

    def __init__(self) -> None:
        self._sink = pa.BufferOutputStream()
        self._writer: pq.ParquetWriter | None = None

    def write(self, table: pa.Table) -> None:
        writer = self._writer or pq.ParquetWriter(self._sink, table.schema, **options(table.schema))
        writer.write_table(table, ROW_GROUP)
        self._writer = writer

    def finish(self) -> pa.Buffer:
        if self._writer:
            self._writer.close()
        return self._sink.getvalue()


def to_bytes(table: pa.Table) -> pa.Buffer:
    file = InMemory()
    file.write(table)
    return file.finish()


@contextmanager
def whole_or_nothing(path: Path) -> Iterator[Path]:
    """A place to write, which takes the name of `path` only if the block succeeds."""
    if path.is_dir():
        raise InputError(f"{path} is a folder; give the name of a file")
    draft = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.draft")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.touch()
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
    try:
        yield draft
        os.replace(draft, path)
    except OSError as error:
        raise FleetfuseError(f"{path}: cannot be written: {error.strerror or error}") from None
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def writing(path: Path, schema: pa.Schema) -> Iterator[pq.ParquetWriter]:
    with (
        whole_or_nothing(path) as draft,
        pq.ParquetWriter(draft, schema, **options(schema)) as writer,
    ):
        yield writer
