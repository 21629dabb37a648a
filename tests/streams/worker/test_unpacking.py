"""The compiled decoder gives what the general one does, or leaves the message to it."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fleetfuse.fusion.ordering.queues import is_increasing
from fleetfuse.fusion.simulator.drive import START_US, simulate_drive
from fleetfuse.schemas import protobuf
from fleetfuse.schemas.messages import CONTENT_TYPES, decode, encode
from fleetfuse.schemas.screening import EARLIEST_US, numbers_of, screen
from fleetfuse.schemas.tables import GNSS, IMU, INPUTS
from fleetfuse.streams.worker.unpacking import MOST_BYTES, FastDecoder

LATEST_US = START_US + 10**9
SAMPLES = simulate_drive(1, 6, speed_hz=1).samples
DECODERS = {sensor: FastDecoder(INPUTS[sensor]) for sensor in SAMPLES}
sensors, forms = st.sampled_from(list(SAMPLES)), st.sampled_from(list(CONTENT_TYPES))


def check(sensor, value):
    """Says whether the message took the fast path."""
    if packed := DECODERS[sensor].decode(value, None, LATEST_US):
        samples, dropped = screen(
            INPUTS[sensor], decode(INPUTS[sensor], value), (EARLIEST_US, LATEST_US)
        )
        assert (packed, dropped) == (samples.tobytes(), {})
        assert is_increasing(samples)
    return bool(packed)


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
    assert not DECODERS["gnss"].decode(fix, b"application/x-ubx", LATEST_US)
