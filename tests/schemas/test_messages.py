import gzip
import json
import struct
import subprocess
import sys
from importlib.resources import files

import numpy as np
import pytest
from google.protobuf import descriptor_pb2
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from fleetfuse.fusion.model import samples as filter_arrays
from fleetfuse.schemas import frames, messages, protobuf
from fleetfuse.schemas.errors import Refusal
from fleetfuse.schemas.screening import (
    EARLIEST_US,
    MOST_ID_BYTES,
    numbers_of,
    screen,
    vehicle_id_of,
)
from fleetfuse.schemas.tables import GNSS, IMU, INPUTS, SOLUTIONS, SPEED, STATUSES

NOW_US = 1_700_000_000_000_000
SPAN = (EARLIEST_US, NOW_US + 10**9)
FIX = {"time_us": NOW_US, "lat": 48.1, "lon": 11.5}
TABLES = st.sampled_from(list(INPUTS.values()))


def decoded(table, message):
    return screen(table, messages.decode(table, json.dumps(message).encode()), SPAN)


@st.composite
def batches(draw):
    table, count = draw(TABLES), draw(st.integers(1, 5))
    samples = np.zeros(count, table.dtype)
    samples["time_us"] = draw(arrays("i8", count, elements=st.integers(*SPAN)))
    for column in table.numbers:
        width = 32 if column.kind == "f4" else 64
        values = st.floats(column.low, column.high, width=width)
        values = values if column.required else values | st.just(np.nan)
        samples[column.name] = draw(arrays(column.kind, count, elements=values))
    if "satellite" in table.dtype.names:
        samples["satellite"] = "G12"
    return table, samples


@given(batches(), st.sampled_from(["protobuf", "json"]), st.booleans(), st.booleans())
def test_every_bit_survives_every_encoding(batch, form, zipped, labelled):
    table, samples = batch
    value = messages.encode(table, samples, form)
    label = messages.CONTENT_TYPES[form] if labelled else None

    back = messages.decode(table, gzip.compress(value) if zipped else value, label)

    assert back.tobytes() == samples.tobytes()


def refused_or_sound(table, value):
    try:
        samples = screen(table, messages.decode(table, value), SPAN).samples
    except Refusal as refusal:
        assert str(refusal)  # noqa: PT017
        return
    required = [column.required for column in table.numbers]
    assert np.isfinite(numbers_of(table, samples)[:, required]).all()
    assert not np.isinf(numbers_of(table, samples)).any()


@given(batches(), st.sampled_from(["protobuf", "json"]), st.data())
def test_a_mangled_message_is_refused_or_gives_sound_samples(batch, form, data):
    value = messages.encode(*batch, form)
    start = data.draw(st.integers(0, len(value)))
    end = data.draw(st.integers(start, len(value)))

    refused_or_sound(batch[0], value[:start] + data.draw(st.binary(max_size=8)) + value[end:])


SCALARS = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3)


@given(TABLES, st.data())
def test_any_json_is_refused_or_gives_sound_samples(table, data):
    values = st.recursive(SCALARS, lambda inner: st.lists(inner, max_size=3), max_leaves=4)
    message = {name: data.draw(st.floats(1, 80) | values) for name in table.dtype.names}

    refused_or_sound(table, json.dumps(message).encode())


@pytest.mark.parametrize("module", [protobuf, frames])
def test_the_proto_file_is_what_the_decoder_reads(tmp_path, module):
    folder, out = files("schemas") / "proto", tmp_path / "descriptors"
    protoc = [
        sys.executable,
        "-m",
        "grpc_tools.protoc",
        f"-I{folder}",
        f"--descriptor_set_out={out}",
    ]
    subprocess.run([*protoc, module.describe().name], check=True)
    (compiled,) = descriptor_pb2.FileDescriptorSet.FromString(out.read_bytes()).file
    for message in compiled.message_type:
        message.ClearField("reserved_range")
        for field in message.field:
            field.ClearField("json_name")

    assert compiled == module.describe()


def test_what_a_generated_class_writes_is_read():
    message = protobuf.message_class(GNSS)(time_us=[NOW_US], lat=[48.1], lon=[11.5], heading=[7.0])

    fix = messages.decode(GNSS, message.SerializeToString())[0]

    assert (fix["time_us"], fix["lat"], fix["heading"]) == (NOW_US, 48.1, 7.0)
    assert np.isnan(fix["height"])


def test_numbers_that_are_not_packed_and_unknown_fields_are_read():
    value = b"\x11" + struct.pack("<q", NOW_US) + b"\x19" + struct.pack("<d", 2.5) + b"\xa0\x06\x01"

    assert messages.decode(SPEED, value).tolist() == [(NOW_US, 2.5)]


def test_one_sample_may_be_plain_numbers_with_nulls_and_strange_keys():
    samples, dropped = decoded(GNSS, FIX | {"vel_down": None, "height": 560, "firmware": "1.2"})

    assert (len(samples), samples["height"][0], dropped) == (1, 560.0, {})


@pytest.mark.parametrize("bad", [float("nan"), float("inf"), None, 1e300])
def test_a_bad_value_costs_that_sample_only(bad):
    message = {name: [1.0, 2.0, 3.0] for name in IMU.dtype.names}
    message |= {"time_us": [NOW_US, NOW_US + 1, NOW_US + 2], "gyro_y": [0.1, bad, 0.3]}

    samples, dropped = decoded(IMU, message)

    assert samples["accel_x"].tolist() == [1.0, 3.0]
    assert dropped["bad_value"].tolist() == [1]


def test_null_island_and_unset_clocks_are_dropped_and_a_zero_sigma_is_unknown():
    times = [NOW_US, NOW_US, 5, 3_471_292_800_000_000]
    fixes = {
        "time_us": times,
        "lat": [0, 0, 1, 1],
        "lon": [0, 9, 1, 1],
        "horizontal_sigma": [1, 0, 1, 1],
    }

    samples, dropped = decoded(GNSS, fixes)

    assert samples["lon"].tolist() == [9]
    assert np.isnan(samples["horizontal_sigma"][0])
    assert {cause: list(rows) for cause, rows in dropped.items()} == {
        "no_fix": [0],
        "bad_time": [2, 3],
    }


@pytest.mark.parametrize(
    ("value", "reason", "words"),
    [
        (None, "malformed", "empty"),
        (b"hello", "malformed", "neither JSON nor a Protobuf"),
        (b'{"lat": 1', "malformed", "not a JSON gnss message"),
        (b"[1, 2]", "malformed", "Expected `object`"),
        (b'{"time_us": 1, "lat": "north", "lon": 1}', "malformed", "$.lat"),
        (b'{"time_us": 1, "latitude": 1, "lon": 1}', "missing_column", "has no lat"),
        (b'{"time_us": [1, 2], "lat": [1], "lon": [1, 2]}', "ragged", "lat has 1 values"),
        (b'{"a":' * 100_000, "malformed", "not a JSON"),
        (b" " * (messages.MOST_BYTES + 1), "too_large", "bytes"),
        (gzip.compress(bytes(200_000_000), 1), "too_large", "bytes"),
        (gzip.compress(b"{}")[:-3], "malformed", "cut short"),
        (json.dumps(dict.fromkeys(FIX, [1] * 100_001)).encode(), "too_large", "100001 samples"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_names_its_cause(value, reason, words):
    with pytest.raises(Refusal) as refusal:
        messages.decode(GNSS, value)

    assert refusal.value.reason == reason
    assert words in str(refusal.value)


@pytest.mark.parametrize("key", [None, b"", b"\xff", b"x" * (MOST_ID_BYTES + 1)])
def test_a_key_must_be_a_short_text(key):
    with pytest.raises(Refusal, match="vehicle id"):
        vehicle_id_of(key)


def test_the_filter_and_the_tables_agree_on_the_solutions():
    assert SOLUTIONS.dtype == filter_arrays.SOLUTION
    assert tuple(status.name.lower() for status in filter_arrays.Status) == STATUSES
