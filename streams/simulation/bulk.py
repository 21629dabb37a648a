"""Encoding the messages of many vehicles at once, to the same bytes as `schemas` gives each.

Samples come as a matrix with a row for each vehicle. All rows have the same intervals between
their stamps, and a column that is null anywhere is null everywhere.
"""

import math
from collections.abc import Mapping

import numpy as np

from fleetfuse.schemas import frames
from fleetfuse.schemas.protobuf import of_columns
from fleetfuse.schemas.tables import INPUTS, Samples, Table

VARINT, BYTES = 0, 2  # Protobuf's wire types
ABSENT = -1  # in place of a varint that one row lacks


def _rows(joined: bytes, sizes: Samples) -> list[bytes]:
    ends = np.cumsum(sizes).tolist()
    return [joined[start:end] for start, end in zip([0, *ends], ends, strict=False)]


def encode_messages(table: Table, samples: Samples) -> list[bytes]:
    """As `protobuf.encode`, for a table whose null columns are its last."""
    given = [c.name for c in table.numbers if not math.isnan(samples[c.name][0, 0])]
    columns = [samples[name] for name in ("time_us", *given)]
    sizes = [column[0].nbytes for column in columns]
    blank = of_columns(map(bytes, sizes))
    messages = np.tile(np.frombuffer(blank, np.uint8), (len(samples), 1))
    start = 0
    for column, size in zip(columns, sizes, strict=True):
        start += len(of_columns([bytes(size)])) - size  # its tag and length
        messages[:, start : start + size].view(column.dtype)[:] = column
        start += size
    return [message.tobytes() for message in messages]


def _sizes(varints: Samples) -> Samples:
    sizes: Samples = (varints != ABSENT).astype(np.int8)
    for bits in range(7, int(varints.max()).bit_length(), 7):
        sizes += varints >= 1 << bits
    return sizes


def _varint_field(number: int, values: Samples) -> Samples:
    return np.column_stack([np.full(len(values), number << 3 | VARINT), values])


def _bytes_field(number: int, varints: Samples) -> Samples:
    tags = np.full(len(varints), number << 3 | BYTES)
    return np.column_stack([tags, _sizes(varints).sum(axis=1), varints])


def _block(table: Table, samples: Samples) -> Samples:
    """The varints of a block, which is made of nothing else."""
    count, stamps = len(samples), samples["time_us"]
    intervals = np.diff(stamps[0])
    tick_us = math.gcd(*intervals.tolist()) or 1
    fields = [_varint_field(frames.START_FIELD, stamps[:, 0])]
    if (intervals != tick_us).any():
        ticks = np.tile(intervals // tick_us, (count, 1))
        fields.append(_bytes_field(frames.INTERVALS_FIELD, ticks))
    scaled = zip(table.numbers, frames.SCALES[table.name], strict=True)
    for number, (column, scale) in enumerate(scaled, frames.INTERVALS_FIELD + 1):
        if math.isnan(samples[column.name][0, 0]):
            continue
        values = np.rint(samples[column.name].astype(float) * scale)
        changes = (np.maximum(values, 1) if column.low > 0 else values).astype(np.int64)
        changes[:, 1:] = changes[:, 1:] - changes[:, :-1]
        zigzag = changes << 1 ^ changes >> 63
        if column is not table.columns[0]:
            zigzag[~zigzag[:, 1:].any(axis=1), 1:] = ABSENT  # one value holds for all samples
        fields.append(_bytes_field(number, zigzag))
    if len(intervals):
        fields.append(_varint_field(frames.TICK_FIELD, np.full(count, tick_us)))
    return np.hstack(fields)


def encode_frames(sensors: Mapping[str, Samples]) -> list[bytes]:
    """As `frames.encode`, for any sensor but ranges."""
    blocks = [
        _bytes_field(number, _block(table, sensors[name]))
        for number, (name, table) in enumerate(INPUTS.items(), frames.VERSION_FIELD + 1)
        if name in sensors
    ]
    version = _varint_field(frames.VERSION_FIELD, np.full(len(blocks[0]), frames.VERSION))
    varints = np.hstack([version, *blocks])
    sizes = _sizes(varints)
    left, lengths = varints[sizes > 0], sizes[sizes > 0]
    places = np.cumsum(lengths) - lengths
    joined = np.empty(lengths.sum(), np.uint8)
    while len(left):  # the next seven bits of each varint that has more
        goes_on = left > 0x7F
        joined[places] = left.astype(np.uint8) | goes_on.view(np.uint8) << 7
        left, places = left[goes_on] >> 7, places[goes_on] + 1
    return _rows(joined.tobytes(), sizes.sum(axis=1))
