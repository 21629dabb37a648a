"""Kafka's record batches, as a broker would serve them and as aiokafka reads them."""

import struct

from aiokafka import TopicPartition
from aiokafka.consumer import fetcher
from aiokafka.record.default_records import DefaultRecordBatchBuilder
from aiokafka.record.util import calc_crc32c

from fleetfuse.streams.kafka import batches

CODECS = {"none": 0, "gzip": 1, "snappy": 2, "lz4": 3, "zstd": 4}
STAMPED_BY_BROKER = 0x08


def batch_of(first_offset, messages, codec="none"):
    """Each message is a key, a value and headers."""
    builder = DefaultRecordBatchBuilder(2, CODECS[codec], 0, -1, -1, -1, 2**31 - 1)
    for number, (key, value, headers) in enumerate(messages):
        builder.append(number, 1000 + number, key, value, list(headers))
    return struct.pack(">q", first_offset) + bytes(builder.build())[8:]


def sealed(content):
    """With the length and checksum that go with its bytes."""
    content = bytearray(content)
    struct.pack_into(">i", content, batches.LENGTH, len(content) - batches.EPOCH)
    struct.pack_into(">I", content, batches.CRC, calc_crc32c(content[batches.ATTRIBUTES :]))
    return bytes(content)


def appended(batch, time_ms):
    """With the broker's time."""
    content = bytearray(batch)
    content[batches.ATTRIBUTES + 1] |= STAMPED_BY_BROKER
    struct.pack_into(">q", content, batches.MAX_TIME, time_ms)
    return sealed(content)


def fetched(content, offset=0):
    """What aiokafka makes of a fetch, and the offset that it would ask for next."""
    records = fetcher.PartitionRecords(
        TopicPartition("t", 0), fetcher.MemoryRecords(content), [], offset, None, None, True, 0
    )
    return list(records), records.next_fetch_offset
