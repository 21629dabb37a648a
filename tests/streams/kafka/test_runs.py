"""The compiled reader of batches gives the messages that aiokafka does, or leaves them to it."""

import numpy as np
import pytest
from aiokafka.errors import CorruptRecordException
from hypothesis import given, settings
from hypothesis import strategies as st

from fleetfuse.streams.kafka import batches
from fleetfuse.streams.kafka.runs import INDEX, JSON, PROTOBUF, Indexer, Run, runs_of
from tests.harness.batches import CODECS, appended, batch_of, fetched, sealed

pytestmark = pytest.mark.slow
AS_PROTOBUF = "content-type", b"application/x-protobuf"
HEADERS = [AS_PROTOBUF, ("Content-Type", b"application/json"), ("__key_schema_id", b"1")]
HEADERS += [("trace", None), ("", b""), ("content-type", None)]
fields = st.none() | st.binary(max_size=9) | st.just(bytes(200))
messages = st.tuples(fields, fields, st.lists(st.sampled_from(HEADERS), max_size=2))
INDEXER = Indexer()


def forms_in(run):
    return np.frombuffer(run.index, INDEX)["forms"].tolist()


def read_both_ways(content, offset=0):
    """Gives the runs, once they are seen to hold what aiokafka's own records do."""
    with batches.limited():
        expected, following = fetched(content, offset)
    with batches.limited(INDEXER):
        records, position = fetched(content, offset)
    runs = [run.since(offset) for run in runs_of(records)]

    def parts(message):
        return message.offset, message.timestamp, message.key, message.value, [*message.headers]

    found = [run.message(number) for run in runs for number in range(len(run))]
    assert (list(map(parts, found)), position) == (list(map(parts, expected)), following)
    for message, forms in zip(found, [f for run in runs for f in forms_in(run)], strict=True):
        assert not (forms & PROTOBUF and set(message.headers) & {*HEADERS[1:3], HEADERS[-1]})
        assert not (forms & JSON and set(message.headers) & {AS_PROTOBUF, HEADERS[2], HEADERS[-1]})
    return records


@given(
    st.lists(
        st.tuples(
            st.lists(messages, min_size=1, max_size=3), st.sampled_from([*CODECS]), st.booleans()
        ),
        min_size=1,
        max_size=4,
    ),
    st.integers(0, 3),
    st.integers(0, 70),
)
def test_any_batches_read_alike_from_any_offset_and_cut_short(drawn, offset, cut):
    content, first = b"", 0
    for some, codec, is_stamped in drawn:
        batch = batch_of(first, some, codec)
        content, first = (
            content + (appended(batch, 5000 + first) if is_stamped else batch),
            first + len(some),
        )

    read_both_ways(content[: len(content) - cut], offset % len(drawn[0][0]))


@pytest.mark.parametrize("codec", CODECS)
def test_what_gateways_usually_send_is_indexed(codec):
    each = [
        appended(batch_of(n, [(b"v", bytes(900), [AS_PROTOBUF])], codec), 5000) for n in range(3)
    ]

    records = read_both_ways(b"".join(each))

    assert all(type(record.value) is Run and all(forms_in(record.value)) for record in records)
    assert len(records) == (1 if codec == "none" else 3)


@settings(max_examples=400)
@given(st.lists(st.tuples(st.integers(0, 999), st.integers(0, 255)), min_size=1, max_size=3))
def test_whatever_its_records_hold_a_batch_reads_alike(changes):
    some = [(b"key", b"abc", [AS_PROTOBUF]), (None, None, []), (b"k", b"d" * 70, [("a", None)])]
    content = bytearray(appended(batch_of(0, some), 5000))
    for at, byte in changes:
        content[batches.RECORDS + at % (len(content) - batches.RECORDS)] = byte

    read_both_ways(sealed(content))


def test_a_record_that_claims_more_bytes_than_there_can_be_is_refused_with_its_batch():
    content = bytearray(appended(batch_of(0, [(b"k", b"abc", [])]), 5000))
    content[content.index(b"\x06abc") :] = b"\xfe" + b"\xff" * 8 + b"\x01abc\x00"
    content[batches.LENGTH : batches.EPOCH] = (len(content) - batches.EPOCH).to_bytes(4)

    (record,) = read_both_ways(sealed(content))

    assert record.value == sealed(content)


@pytest.mark.parametrize("at", [-1, -8, -20, 30])
def test_damage_is_noticed(at):
    content = bytearray(appended(batch_of(0, [(b"v", bytes(900), [])]), 5000))
    content[at] ^= 1

    with batches.limited(INDEXER), pytest.raises(CorruptRecordException):
        fetched(bytes(content))
