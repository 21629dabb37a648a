import contextvars
import gc
import sys
import tracemalloc

import pytest
from aiokafka import TopicPartition
from aiokafka import codec as codecs
from aiokafka.consumer import fetcher
from aiokafka.errors import CorruptRecordException, UnsupportedCodecError
from aiokafka.record.legacy_records import LegacyRecordBatchBuilder
from hypothesis import given
from hypothesis import strategies as st

from fleetfuse.streams.kafka import batches
from fleetfuse.streams.kafka.messages import Unopened
from tests.harness.batches import CODECS, batch_of, fetched, sealed


def batch(first_offset, values, codec="none", headers=(("content-type", b"x"),)):
    messages = ((b"v%d" % number, value, headers) for number, value in enumerate(values))
    return batch_of(first_offset, messages, codec)


@pytest.fixture(autouse=True)
def limited():
    with batches.limited():
        yield


def unlimited(content, offset=0):
    return contextvars.Context().run(fetched, content, offset)


@pytest.mark.parametrize("codec", CODECS)
def test_batches_within_the_limits_read_as_aiokafka_reads_them(codec):
    content = batch(0, [b"a" * 900, b"b" * 900, None], codec) + batch(3, [b"c" * 900], codec)
    content += batch(4, [b"cut short by the size of the fetch"])[:70]

    messages, following = fetched(content, offset=1)

    assert [message.value for message in messages] == [b"b" * 900, None, b"c" * 900]
    assert (messages, following) == unlimited(content, offset=1)


@pytest.mark.parametrize("codec", ["gzip", "snappy", "lz4", "zstd"])
def test_a_batch_that_swells_past_the_limit_stays_shut(codec):
    swelling = batch(1, [b"a", bytes(batches.MOST_BYTES)], codec)
    after = batch(3, [b"after"])

    (before, refused), following = fetched(batch(0, [b"before"]) + swelling + after)

    assert (before.value, refused.offset, refused.timestamp, following) == (b"before", 2, 1001, 3)
    assert isinstance(refused.value, Unopened)
    assert refused.value == swelling
    assert "offsets 1 to 2" in refused.value.detail
    assert [message.value for message in fetched(after, following)[0]] == [b"after"]


def test_a_fetch_that_is_dropped_unread_frees_its_bytes_without_a_search_for_cycles():
    content = batch(0, [b"of a partition that is paused before it is read"])
    references = sys.getrefcount(content)
    gc.disable()
    try:
        unread = fetcher.MemoryRecords(content)
        fetcher.PartitionRecords(TopicPartition("t", 0), unread, [], 0, None, None, True, 0)
        del unread
        assert sys.getrefcount(content) == references
    finally:
        gc.enable()


def test_refusing_takes_no_memory_and_other_consumers_refuse_nothing():
    content = batch(0, [bytes(2 * batches.MOST_BYTES)], "zstd")
    tracemalloc.start()
    fetched(content)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()

    assert peak < 2**20
    assert len(unlimited(content)[0][0].value) == 2 * batches.MOST_BYTES


@pytest.mark.parametrize("codec", ["none", "zstd"])
def test_a_batch_of_too_many_messages_stays_shut(codec):
    (refused,), following = fetched(batch(0, [b""] * (batches.MOST_MESSAGES + 1), codec))

    assert isinstance(refused.value, Unopened)
    assert following == batches.MOST_MESSAGES + 1


@pytest.mark.parametrize("values", [[bytes(300)], [b"a", None, bytes(70_000), b""]])
def test_a_batch_of_too_many_headers_stays_shut(values):
    most = [("", None)] * (batches.MOST_HEADERS // len(values))

    within, _ = fetched(batch(0, values, "zstd", most))
    (refused,), _ = fetched(batch(0, values, "zstd", [*most, ("", None)]))

    assert [message.value for message in within] == values
    assert isinstance(refused.value, Unopened)


@pytest.mark.parametrize(("codec", "values"), [("none", [b"a"] * 500), ("zstd", [bytes(500_000)])])
def test_a_fetch_is_opened_only_as_far_as_is_enough_and_the_rest_comes_again(codec, values):
    log = [batch(number * len(values), values, codec) for number in range(20)]
    offsets, fetches = [], 0

    while len(offsets) < 20 * len(values):
        messages, following = fetched(b"".join(log[len(offsets) // len(values) :]), len(offsets))
        offsets += [message.offset for message in messages]
        fetches += 1
        assert following == len(offsets)

    assert offsets == list(range(20 * len(values)))
    assert fetches == 4


@pytest.mark.parametrize("codec", CODECS)
def test_a_header_name_that_is_not_utf_8_costs_no_message(codec):
    values, headers = [b"a" * 900, None, b""], (("ger?t", b"1"), ("content-type", None))
    content = bytearray(batch(7, values, headers=headers).replace(b"ger?t", b"ger\xe4t"))
    if codec != "none":
        content[batches.RECORDS :] = getattr(codecs, f"{codec}_encode")(
            bytes(content[batches.RECORDS :])
        )
        content[batches.ATTRIBUTES + 1] |= CODECS[codec]

    messages, following = fetched(sealed(content), 7)

    sound, _ = unlimited(batch(7, values, headers=(("ger\ufffdt", b"1"), headers[1])), 7)
    assert (messages, following) == (sound, 10)


def test_a_length_with_bits_that_the_broker_drops_is_read_as_the_broker_reads_it():
    record = b"\0\0\0" + b"\x82\x80\x80\x80\x10" + b"k" + b"\x02v" + b"\0"
    content = batch(0, [b""])[: batches.RECORDS] + bytes([2 * len(record)]) + record

    ((message,), _) = fetched(sealed(content))

    assert (message.key, message.value) == (b"k", b"v")


@given(st.lists(st.tuples(st.integers(0), st.integers(0, 255)), min_size=1, max_size=4))
def test_whatever_its_records_hold_a_batch_is_passed(changes):
    content = bytearray(batch(0, [b"abc", None, b"d" * 70]))
    for at, byte in changes:
        content[batches.RECORDS + at % (len(content) - batches.RECORDS)] = byte

    with batches.limited():
        assert fetched(sealed(content))[1] == 3


def test_damage_is_not_hidden_by_decompressing():
    content = bytearray(batch(0, [b"a" * 900], "zstd"))
    content[30] ^= 1  # in a time stamp

    with pytest.raises(CorruptRecordException):
        fetched(bytes(content))


@pytest.mark.parametrize("codec", ["gzip", "snappy", "lz4", "zstd"])
def test_a_batch_that_was_packed_wrongly_stays_shut(codec):
    content = bytearray(batch(0, [b"a" * 900], codec))
    content[batches.RECORDS :] = b"\x05" * (len(content) - batches.RECORDS)

    (refused,), following = fetched(content := sealed(content))

    assert isinstance(refused.value, Unopened)
    assert (refused.value, following) == (content, 1)


def test_an_unknown_codec_is_a_kafka_error():
    content = bytearray(batch(0, [b"a" * 900], "zstd"))
    content[batches.ATTRIBUTES + 1] |= 1

    with pytest.raises(UnsupportedCodecError):
        fetched(sealed(content))


def test_kafkas_old_format_reads_too():
    old = LegacyRecordBatchBuilder(1, 0, 1000)
    old.append(0, 1000, b"v", b"old")

    assert [message.value for message in fetched(bytes(old.build()))[0]] == [b"old"]
