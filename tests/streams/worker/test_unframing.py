"""The compiled decoder of frames gives what the general one does, or leaves the frame to it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fleetfuse.fusion.ordering.queues import is_increasing
from fleetfuse.fusion.simulator.antennas import simulate_attitude
from fleetfuse.fusion.simulator.drive import START_US
from fleetfuse.schemas import frames
from fleetfuse.schemas.screening import EARLIEST_US, screen
from fleetfuse.schemas.tables import INPUTS
from fleetfuse.streams.worker.unpacking import FastDecoder
from tests.harness.fleets import drives, gateway_messages
from tests.harness.messages import any_sensors

pytestmark = pytest.mark.slow
LATEST_US = START_US + 10**10
DECODER = FastDecoder()
SENSORS = gateway_messages({"v": drives(2, 20)["v1"]}, frames=True, message_seconds=2)[3].sensors
SENSORS |= {"attitude": simulate_attitude(drives(2, 20)["v1"].truth[60:80:5])}


def check(value):
    """Says whether the frame took the fast path."""
    if not (found := DECODER.decode("frames", value, None, LATEST_US)):
        return False
    decoded = frames.decode(value)
    assert found.keys() == decoded.keys()
    for sensor, sent in decoded.items():
        samples, dropped = screen(INPUTS[sensor], sent, (EARLIEST_US, LATEST_US))
        assert (found[sensor], dropped) == (samples.tobytes(), {})
        assert is_increasing(samples)
    return True


def test_what_a_gateway_usually_sends_takes_the_fast_path():
    fixes = SENSORS["gnss"].copy()
    fixes["height"][0] = np.nan
    counts = {"accel_x": [4096, -1], "accel_y": [0], "accel_z": [7], "scales": [417.7] * 6}

    assert SENSORS.keys() == {"imu", "gnss", "speed", "attitude"}
    assert check(frames.encode(SENSORS))
    assert check(frames.encode({"gnss": fixes}))
    assert check(
        frames.frame_class()(version=1, imu=[{"start_us": START_US, **counts}]).SerializeToString()
    )


@settings(max_examples=200)
@given(any_sensors())
def test_any_samples_are_screened_alike(sensors):
    check(frames.encode(sensors))


NUMBERS = st.lists(st.integers(-(2**63), 2**63 - 1) | st.integers(-3, 3), max_size=3)


@settings(max_examples=400)
@given(st.sampled_from(["imu", "gnss", "speed", "attitude"]), st.data())
def test_any_field_is_read_alike(sensor, data):
    frame = frames.frame_class().FromString(
        frames.encode({s: each[:2] for s, each in SENSORS.items()})
    )
    block, table = getattr(frame, sensor)[0], INPUTS[sensor]
    name = data.draw(st.sampled_from([*table.fields[1:], "intervals", "scales", "tick_us"]))
    if name == "tick_us":
        block.tick_us = data.draw(st.integers(0, 2**64 - 1))
    elif name == "scales":
        block.scales[:] = [data.draw(st.floats())] * len(table.numbers)
    else:
        numbers = data.draw(NUMBERS)
        getattr(block, name)[:] = map(abs, numbers) if name == "intervals" else numbers

    check(frame.SerializeToString())


@settings(max_examples=800)
@given(st.integers(0, 400), st.integers(0, 4), st.binary(max_size=4), st.booleans())
def test_damaged_bytes_are_never_taken_for_other_samples(at, cut, put, same_length):
    value = frames.encode({sensor: each[:3] for sensor, each in SENSORS.items()})
    at %= len(value) + 1
    check(value[:at] + put + value[at + (len(put) if same_length else cut) :])
