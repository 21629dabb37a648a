"""Keys and values that were framed for a Schema Registry are read without one."""

import functools
import gzip
import json
import struct

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fleetfuse.fusion.simulator.drive import START_US, simulate_drive
from fleetfuse.schemas.errors import Refusal
from fleetfuse.schemas.messages import CONTENT_TYPES, decode, encode
from fleetfuse.schemas.tables import GNSS, INPUTS
from fleetfuse.streams.worker.loopback import Record
from fleetfuse.streams.worker.unpacking import FastDecoder
from tests.harness.loopback import START_MS, metric_value, start_worker
from tests.harness.stores import read

SAMPLES = simulate_drive(1, 3, speed_hz=1).samples
BY_ID, BY_GUID = b"\x00\x00\x01\x86\xa1", b"\x01" + bytes(range(112, 128))
KEY_HEADER, VALUE_HEADER = ("__key_schema_id", BY_GUID), ("__value_schema_id", BY_GUID)
# The first message; the second; the third in the 70th; an old Python client's second; left out.
INDEXES = [b"\x00", b"\x02\x02", b"\x04\x8a\x01\x04", b"\x01\x01", b""]
FRAMES = [("json", b""), *(("protobuf", indexes) for indexes in INDEXES)]
AVRO_FIX = b"\x80\x80\xf2\x81\x83\x89\x85\x06" + struct.pack("<2d", 48.1, 11.5)
# Avro writes the lengths of some as a line feed, a space, a quote, a digit and two bytes.
IDS = ["v", "1234", "van-7", "0123456789012345", "WVWZZZ1JZXW000001", "1" * 25, "lörry" * 14]


def varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def key_bodies(text):
    """What precedes each in a key that has a prefix, and the key itself."""
    raw = text.encode()
    avro, protobuf = varint(2 * len(raw)) + raw, b"\x0a" + varint(len(raw)) + raw
    others = raw, json.dumps(text).encode(), json.dumps({"id": text}).encode(), avro, b"\x02" + avro
    return [(b"\x00", protobuf), (b"\x02\x08", protobuf), *((b"", body) for body in others)]


def fix(second=0):
    return json.dumps({"time_us": START_US + second * 10**6, "lat": 48.1, "lon": 11.5}).encode()


def through_a_worker(store, *messages):
    """Each is a key, a value and headers on the topic of fixes."""
    broker = start_worker(store)
    broker.worker.offer(0, "gnss", [Record(n, START_MS, *m) for n, m in enumerate(messages)])
    broker.run_until(START_MS)
    broker.close()
    return broker


@pytest.mark.parametrize(("form", "indexes"), FRAMES)
@pytest.mark.parametrize("prefix", [BY_ID, BY_GUID])
def test_a_framed_value_gives_the_samples_of_a_bare_one_on_both_paths(prefix, form, indexes):
    for sensor, samples in SAMPLES.items():
        table, bare = INPUTS[sensor], encode(INPUTS[sensor], samples, form)
        framed, fast = prefix + indexes + bare, functools.partial(FastDecoder().decode, table.name)
        expected = decode(table, bare).tobytes()

        for stated in (None, CONTENT_TYPES[form], b"application/octet-stream"):
            assert decode(table, framed, stated).tobytes() == expected
            assert fast(framed, stated, 2 * START_US) == fast(bare, None, 2 * START_US) != {}
        assert decode(table, gzip.compress(framed)).tobytes() == expected


@pytest.mark.parametrize("encoding", ["utf-16-be", "utf-32-be"])
def test_json_that_starts_with_a_zero_byte_is_not_taken_for_a_frame(encoding):
    assert decode(GNSS, fix().decode().encode(encoding), b"application/json")["lat"] == 48.1


def test_every_framing_of_a_key_names_the_same_vehicle(tmp_path):
    keys = [
        key
        for text in IDS
        for indexes, body in key_bodies(text)
        for key in (
            (BY_ID + indexes + body, []),
            (BY_GUID + indexes + body, []),
            (body, [KEY_HEADER, VALUE_HEADER]),
        )
    ]
    keys += [(BY_ID + b"\x00\x08" + varint(1234), []), (BY_ID + b'{"id": 1234}', [])]

    broker = through_a_worker(tmp_path, *((k, fix(n), h) for n, (k, h) in enumerate(keys)))

    assert not broker.published
    assert broker.positions.keys() == set(IDS)
    assert read(tmp_path, "raw/gnss").height == len(keys)


def test_a_key_that_is_not_framed_is_taken_as_it_is(tmp_path):
    ids = ['"van-7"', "\nvan-7", '{"id": "a"}', "\x00abc"]

    broker = through_a_worker(tmp_path, *((text.encode(), fix(), []) for text in ids))

    assert broker.positions.keys() == set(ids)


@pytest.mark.parametrize(
    "body", [b'{"fleet": "a", "id": "b"}', b"\x02a\x02b", b"\x00\x0a\x01a\x12\x01b", b'""']
)
def test_a_framed_key_that_is_not_one_id_is_refused_with_the_cure(tmp_path, body):
    (message,) = through_a_worker(tmp_path, (BY_ID + body, fix(), [])).published

    assert dict(message.headers)["reason"] == b"bad_key"
    assert b"send the vehicle id alone" in dict(message.headers)["detail"]


def test_avro_is_refused_by_name_and_kept(tmp_path):
    messages = [
        (b"v", BY_ID + AVRO_FIX, []),
        (b"v", BY_ID + b"\x02" + AVRO_FIX + b"\x00", [("content-type", b"application/json")]),
        (b"v", AVRO_FIX, [VALUE_HEADER]),
        (b"v", AVRO_FIX, [("content-type", b"application/avro")]),
        (b"v", b"\xc3\x01" + bytes(8) + AVRO_FIX, []),
    ]

    broker = through_a_worker(tmp_path, *messages)

    assert [message.value for message in broker.published] == [value for _, value, _ in messages]
    assert all(b"Avro is not read" in dict(each.headers)["detail"] for each in broker.published)


def test_a_fault_in_framed_json_is_not_blamed_on_avro():
    with pytest.raises(Refusal, match=r"^the gnss message has no lon$"):
        decode(GNSS, BY_ID + b'{"time_us": 1, "lat": 48}')


def test_key_schemas_that_split_a_vehicle_over_partitions_lose_no_sample(tmp_path):
    broker = start_worker(tmp_path, 2)
    for partition, sensor in enumerate(("gnss", "imu")):
        key, value = (
            bytes([0, 0, 0, 0, partition]) + b'"v"',
            encode(INPUTS[sensor], SAMPLES[sensor]),
        )
        broker.append(sensor, key, value, START_MS, partition)
    broker.run_until(START_MS)
    broker.close()

    assert metric_value(broker, "misplaced_samples_total", sensor="imu") == len(SAMPLES["imu"])
    assert read(tmp_path, "raw/imu")["vehicle_id"].to_list() == ["v"] * len(SAMPLES["imu"])


@pytest.fixture(scope="module")
def idle_broker(tmp_path_factory):
    yield (broker := start_worker(tmp_path_factory.mktemp("store")))
    broker.close()


@settings(max_examples=300)
@given(
    prefix=st.sampled_from([BY_ID, BY_GUID, b"\x00", b""]),
    body=st.binary(max_size=12) | st.sampled_from([b'"\\ud800"', b"[" * 2000, b"\x08", b"\x02"]),
    headers=st.sampled_from([[], [KEY_HEADER, VALUE_HEADER]]),
)
def test_any_bytes_in_a_frame_cost_one_message_at_most(idle_broker, prefix, body, headers):
    partition = idle_broker.worker.assigned[0].partition
    refused = len(partition.outbox.pending("rejected"))

    partition.general_path.handle(
        "imu", Record(0, START_MS, prefix + body, fix(), headers), START_US
    )
    partition.general_path.handle(
        "imu", Record(1, START_MS, b"v", prefix + body, headers), START_US
    )

    assert len(partition.outbox.pending("rejected")) == refused + 2
