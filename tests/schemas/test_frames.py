import gzip

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fleetfuse.fusion.ordering.queues import in_order
from fleetfuse.fusion.simulator.drive import START_US, simulate_drive
from fleetfuse.schemas import frames
from fleetfuse.schemas.errors import Refusal
from fleetfuse.schemas.messages import bare_frame
from fleetfuse.schemas.screening import EARLIEST_US, numbers_of, screen
from fleetfuse.schemas.tables import GNSS, IMU, INPUTS, MOST_SAMPLES, SPEED
from tests.harness.messages import any_sensors

SPAN = EARLIEST_US, START_US + 10**12


def frame(**sensors):
    return frames.frame_class()(**{"version": 1} | sensors).SerializeToString()


def by_time(samples):
    names = [name for name in ("satellite", "time_us") if name in samples.dtype.names]
    return samples[np.lexsort([samples[name] for name in names])]


@given(any_sensors(), st.booleans())
def test_stamps_and_nulls_are_kept_and_values_are_within_half_a_step(sensors, zipped):
    value = frames.encode(sensors)

    decoded = frames.decode(bare_frame(gzip.compress(value) if zipped else value))

    assert decoded.keys() == sensors.keys()
    for sensor, samples in sensors.items():
        table, sent, got = INPUTS[sensor], by_time(samples), by_time(decoded[sensor])
        step = 1 / np.array(frames.SCALES[sensor])
        is_sigma = np.array([column.low > 0 for column in table.numbers])
        assert got["time_us"].tolist() == sent["time_us"].tolist()
        assert (np.isnan(numbers_of(table, got)) == np.isnan(numbers_of(table, sent))).all()
        apart = np.nan_to_num(np.abs(numbers_of(table, got) - numbers_of(table, sent)))
        spacing = np.nan_to_num(np.abs(np.spacing(numbers_of(table, sent))))
        assert (apart <= step * np.where(is_sigma, 1, 0.5) + 2 * spacing).all()
        assert not screen(table, got, SPAN).dropped


@given(any_sensors(), st.integers(0, 5))
def test_a_sample_has_the_same_bits_in_any_frame_and_when_packed_again(sensors, cut):
    whole = frames.decode(frames.encode(sensors))
    for sensor, samples in sensors.items():
        parts = [part for part in (samples[:cut], samples[cut:]) if len(part)]
        pieces = np.concatenate([frames.decode(frames.encode({sensor: p}))[sensor] for p in parts])
        again = frames.decode(frames.encode({sensor: pieces}))[sensor]

        for other in (pieces, again):
            assert in_order(other)[0].tobytes() == in_order(whole[sensor])[0].tobytes()


@given(any_sensors(), st.data())
def test_a_mangled_frame_is_refused_or_gives_sound_samples(sensors, data):
    value = frames.encode(sensors)
    start = data.draw(st.integers(0, len(value)))
    end = data.draw(st.integers(start, min(start + 4, len(value))))
    try:
        decoded = frames.decode(value[:start] + data.draw(st.binary(max_size=10)) + value[end:])
    except Refusal as refusal:
        assert str(refusal)  # noqa: PT017
        return
    for sensor, samples in decoded.items():
        table = INPUTS[sensor]
        assert not np.isinf(numbers_of(table, screen(table, samples, SPAN).samples)).any()


def test_a_frame_is_read_as_its_proto_file_says():
    fixes = {"lat": [481_370_000, 900, -50], "lon": [115_750_000], "horizontal_sigma": [250]}
    counts = {"accel_x": [4096, -4096], "accel_y": [0], "accel_z": [-2048], "scales": [4096] * 6}
    value = frame(
        gnss=[{"start_us": START_US, "tick_us": 500_000, "intervals": [2, 3], **fixes}],
        imu=[{"start_us": START_US, "tick_us": 100_000, **counts}],
    )

    gnss, imu = (screen(t, frames.decode(value)[t.name], SPAN).samples for t in (GNSS, IMU))

    assert (gnss["time_us"] - START_US).tolist() == [0, 1_000_000, 2_500_000]
    assert gnss[["lat", "lon", "horizontal_sigma"]].tolist() == [
        (lat, 11.575, 2.5) for lat in (48.137, 48.13709, 48.137085)
    ]
    assert np.isnan(gnss["height"]).all()
    assert imu.tolist() == [
        (START_US, 1, 0, -0.5, 0, 0, 0),
        (START_US + 100_000, 0, 0, -0.5, 0, 0, 0),
    ]


SPEEDS = {"start_us": START_US, "speed": [1, 2, 3]}


@pytest.mark.parametrize(
    ("value", "reason", "words"),
    [
        (b'{"time_us": 1}', "malformed", "a frame is Protobuf"),
        (b"\xff\xff", "malformed", "fleetfuse.v1.Frame"),
        (frame(version=2, speed=[SPEEDS]), "malformed", "upgrade fleetfuse"),
        (frame(version=0, speed=[SPEEDS]), "malformed", "is it a"),
        (frame(), "missing_column", "no samples"),
        (frame(speed=[{"speed": [1]}]), "missing_column", "start_us"),
        (frame(gnss=[{"start_us": 1, "lat": [1]}]), "missing_column", "lon"),
        (frame(gnss=[{"start_us": 1, "lat": [1] * 3, "lon": [1] * 2}]), "ragged", "lon has 2"),
        (frame(speed=[SPEEDS | {"intervals": [1]}]), "ragged", "1 intervals"),
        (frame(speed=[SPEEDS | {"scales": [0]}]), "malformed", "scales above zero"),
        (frame(speed=[SPEEDS | {"speed": [0] * (MOST_SAMPLES + 1)}]), "too_large", "samples"),
        (frame(speed=[{}] * (frames.MOST_BLOCKS + 1)), "too_large", "blocks"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_frame_is_refused_with_its_cause(value, reason, words):
    with pytest.raises(Refusal, match=words) as raised:
        frames.decode(bare_frame(value))

    assert raised.value.reason == reason


def test_a_mean_is_stamped_where_its_readings_were_and_a_gap_stays_empty():
    times_ms, speeds = [0, 40, 80, 190, 199.9, 499.9], [1, 2, 6, 4, 5, 7]
    samples = np.array(
        [(START_US + t * 1000, s) for t, s in zip(times_ms, speeds, strict=True)], SPEED.dtype
    )

    means = frames.averaged(SPEED, samples, 100_000)

    assert (means["time_us"] - START_US).tolist() == [40_000, 195_000, 499_000]
    assert means["speed"].tolist() == [3, 4.5, 7]


def test_a_second_of_driving_takes_about_a_hundred_bytes():
    sensors = simulate_drive(3, 5, speed_hz=0).samples
    sensors["imu"] = frames.averaged(IMU, sensors["imu"], 100_000)

    assert len(frames.encode(sensors)) / 5 < 120
