"""The compiled decoder gives what the general one does, or leaves the message to it."""

import json
import math
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fleetfuse.fusion.ordering.queues import is_increasing
from fleetfuse.fusion.simulator.antennas import simulate_attitude
from fleetfuse.fusion.simulator.drive import START_US, simulate_drive
from fleetfuse.schemas import protobuf
from fleetfuse.schemas.messages import CONTENT_TYPES, decode, encode
from fleetfuse.schemas.screening import EARLIEST_US, numbers_of, screen
from fleetfuse.schemas.tables import GNSS, IMU, INPUTS
from fleetfuse.streams.kafka.runs import JSON
from fleetfuse.streams.worker.plans import MOST_BYTES
from fleetfuse.streams.worker.unpacking import FastDecoder

LATEST_US = START_US + 10**9
DRIVE = simulate_drive(1, 6, speed_hz=1)
SAMPLES = DRIVE.samples | {"attitude": simulate_attitude(DRIVE.truth[::10])}
DECODER = FastDecoder()
sensors, forms = st.sampled_from(list(SAMPLES)), st.sampled_from(list(CONTENT_TYPES))


def check(sensor, value):
    """Says whether the message took the fast path."""
    if packed := DECODER.decode(sensor, value, None, LATEST_US):
        samples, dropped = screen(
            INPUTS[sensor], decode(INPUTS[sensor], value), (EARLIEST_US, LATEST_US)
        )
        assert (packed, dropped) == ({sensor: samples.tobytes()}, {})
        assert is_increasing(samples)
    return bool(packed)


def is_read_without_python(sensor, text):
    return check(sensor, text.encode()) and bool(
        DECODER._unpack(sensor, JSON, text.encode(), LATEST_US)
    )


def fix_with(sigma):
    return f'{{"time_us": {START_US}, "lat": 48, "lon": 11, "speed_sigma": {sigma}}}'


@pytest.mark.parametrize("style", [{}, {"indent": "\t"}, {"separators": ",:", "sort_keys": True}])
@pytest.mark.parametrize("sensor", SAMPLES)
def test_json_as_encoders_write_it_needs_no_python(sensor, style):
    message = json.loads(encode(INPUTS[sensor], SAMPLES[sensor], "json"))
    assert is_read_without_python(sensor, json.dumps(message, **style) + "\r\n")


@settings(max_examples=300)
@given(st.floats(1e-9, 1e7), st.sampled_from(["{!r}", "{:.16e}", "{:.17E}", "{:.9f}"]))
def test_a_number_in_any_notation_is_read_to_the_bit(value, notation):
    assert is_read_without_python("gnss", fix_with(notation.format(value)))


@settings(max_examples=300)
@given(st.floats(1e-9, 1e7), st.integers(15, 20))
def test_a_number_halfway_between_two_doubles_is_rounded_alike(value, digits):
    halfway = (Decimal(value) + Decimal(math.nextafter(value, math.inf))) / 2
    assert check("gnss", fix_with(f"{halfway:.{digits}e}").encode())


@pytest.mark.parametrize(
    "number",
    ["01", "1.", ".5", "+1", "-", "1e", "1e+", "0x1", "1 2", "[1,]", "[[1]]", "nul", '"1"'],
)
def test_what_json_does_not_allow_is_left_alone(number):
    assert not check("gnss", fix_with(number).encode())


@pytest.mark.parametrize("more", ['1, "id": "van"', '1, "lat": 47', "1e99", "[]", "1" * 30])
def test_rarer_json_is_read_with_python_s_help(more):
    assert check("gnss", fix_with(more).encode())
    assert not is_read_without_python("gnss", fix_with(more))


@pytest.mark.parametrize("form", CONTENT_TYPES)
@pytest.mark.parametrize("sensor", SAMPLES)
@pytest.mark.parametrize("count", [1, 5, 100])
def test_what_a_gateway_usually_sends_takes_the_fast_path(sensor, form, count):
    assert check(sensor, encode(INPUTS[sensor], SAMPLES[sensor][:count], form))


def test_an_accelerometer_alone_takes_the_fast_path():
    imu = SAMPLES["imu"][:5]
    columns = {name: imu[name] for name in IMU.fields[:4]}
    assert check("imu", protobuf.of_columns(each.tobytes() for each in columns.values()))
    message = {name: each.tolist() for name, each in columns.items()}
    assert check("imu", json.dumps(message).encode())
    assert not check("imu", json.dumps(message | {"gyro_y": [0.0] * 5}).encode())


def test_a_packed_column_that_is_empty_counts_as_absent():
    fix = SAMPLES["gnss"][:1]
    columns = [fix[name].tobytes() for name in GNSS.fields[:3]]
    assert check("gnss", protobuf.of_columns([*columns, b""]))


def test_a_fix_of_bare_numbers_and_nulls_takes_the_fast_path():
    fix = {"time_us": START_US, "lat": 48, "lon": -0.0, "height": None, "vel_down": [None]}
    assert check("gnss", json.dumps(fix).encode())
    assert not check("gnss", json.dumps(fix | {"lat": 0}).encode())
    assert not check("gnss", json.dumps(fix | {"time_us": None}).encode())


@settings(max_examples=300)
@given(sensors, forms, st.data())
def test_any_values_are_screened_alike(sensor, form, data):
    samples = SAMPLES[sensor][:3].copy()
    values = numbers_of(INPUTS[sensor], samples)
    odd = st.floats(width=32) | st.sampled_from([0.0, -0.0, 90.0, 360.0, 1e5])
    for index, value in data.draw(
        st.lists(st.tuples(st.integers(0, values.size - 1), odd), max_size=3)
    ):
        values[np.unravel_index(index, values.shape)] = value
    samples["time_us"][data.draw(st.integers(0, 2))] += data.draw(
        st.sampled_from([0, 0, -(10**4), -(10**15), 10**10])
    )
    check(sensor, encode(INPUTS[sensor], samples, form))


@settings(max_examples=600)
@given(sensors, forms, st.integers(0, 400), st.integers(0, 12), st.binary(max_size=12))
def test_damaged_bytes_are_never_taken_for_other_samples(sensor, form, at, cut, put):
    value = encode(INPUTS[sensor], SAMPLES[sensor][:2], form)
    at %= len(value) + 1
    check(sensor, value[:at] + put + value[at + cut :])


def test_what_is_doubled_large_or_a_receivers_own_is_left_alone():
    value = encode(IMU, SAMPLES["imu"][:2])
    assert not check("imu", value + value)
    many = np.zeros(MOST_BYTES // 20, GNSS.dtype)
    numbers_of(GNSS, many)[:] = np.nan
    many["time_us"], many["lat"], many["lon"] = START_US + np.arange(len(many)), 48, 11
    assert not check("gnss", encode(GNSS, many[: len(many) // 2]))  # small, but large once unpacked
    fix = encode(GNSS, SAMPLES["gnss"][:1])
    assert not DECODER.decode("gnss", fix, b"application/x-ubx", LATEST_US)
