"""Large fleets whose vehicles share drives."""

from collections import defaultdict

import numpy as np
import pytest
from typer.testing import CliRunner

from fleetfuse.fusion.geodesy.distance import east_north
from fleetfuse.fusion.simulator.drive import simulate_drive
from fleetfuse.schemas import frames, messages, protobuf
from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.tables import FRAMES, INPUTS
from fleetfuse.streams.cli import app
from fleetfuse.streams.simulation import cohorts, fleet, gateway
from fleetfuse.streams.store.layout import bucket_for
from tests.harness.stores import fused

DRIVES = dict(fleet.simulate_fleet(4, 12, seed=3))


def sent(drives, vehicles, form="protobuf", is_first_alone=False):
    """The values of each vehicle and topic."""
    network = gateway.Network(5 if form == FRAMES else 1, 0.3, 0.7, frames=form == FRAMES)
    formed = cohorts.form_cohorts(list(drives), vehicles, network, is_first_alone)
    values = defaultdict(lambda: defaultdict(list))
    for burst in cohorts.schedule(formed, network, form):
        for key, value in zip(burst.keys, burst.values, strict=True):
            values[key.decode()][burst.topic].append(value)
    return values


def decoded(topics):
    return {
        name: np.concatenate([messages.decode_any(INPUTS[name], v, None, False) for v in values])
        for name, values in topics.items()
    }


@pytest.mark.parametrize("form", ["protobuf", "json"])
def test_the_first_vehicles_have_the_drives_of_a_small_fleet(form):
    values = sent(DRIVES.values(), 12, form)

    assert sorted(name[-4:] for name in values) == [f"{n:04d}" for n in range(1, 13)]
    for name, drive in DRIVES.items():
        got = {sensor: samples.tobytes() for sensor, samples in decoded(values[name]).items()}
        assert got == {sensor: s.tobytes() for sensor, s in drive.samples.items() if len(s)}


def test_bulk_encoding_gives_the_usual_bytes():
    assert any(len(drive.samples["speed"]) for drive in DRIVES.values())
    for topics in sent(DRIVES.values(), 12).values():
        for name, values in topics.items():
            samples = [messages.decode_any(INPUTS[name], value, None, False) for value in values]
            assert [protobuf.encode(INPUTS[name], each) for each in samples] == values
    for topics in sent(DRIVES.values(), 12, FRAMES).values():
        assert [frames.encode(frames.decode(value)) for value in topics[FRAMES]] == topics[FRAMES]


def test_a_drives_first_vehicle_sends_the_same_frames_alone_or_in_a_cohort():
    ((name, alone),) = sent([DRIVES[min(DRIVES)]], 1, FRAMES).items()
    assert sent([DRIVES[min(DRIVES)]], 3, FRAMES)[name] == alone


@pytest.mark.parametrize("form", ["protobuf", FRAMES])
def test_no_two_messages_are_alike(form):
    values = sent(DRIVES.values(), 600, form)
    every = [value for topics in values.values() for each in topics.values() for value in each]

    assert len(values) == 600
    assert len(set(every)) == len(every)


@pytest.mark.slow
def test_a_copy_of_a_drive_is_elsewhere_and_is_navigated_as_well():
    drive = simulate_drive(5, 90, tunnels=False)
    first, copy = map(decoded, sent([drive], 2).values())
    rows = fused({"copy": type(drive)(drive.kind, drive.tracker, copy, drive.truth)})

    assert np.abs(east_north(copy["gnss"], first["gnss"])).min() > 100
    assert rows["status"][-100:].to_list() == ["fused"] * 100
    assert rows["yaw"][-1] == pytest.approx(drive.truth["yaw"][-1], abs=3)


def test_only_one_vehicle_has_the_drive_with_the_fault():
    drives = [drive for _, drive in fleet.simulate_fleet(3, 12, 3, "gyro-step")]
    values = sent(drives, 9, is_first_alone=True)
    height = drives[0].samples["gnss"]["height"][0]

    assert len(values) == 9
    having = [name for name, each in values.items() if decoded(each)["gnss"]["height"][0] == height]
    assert [name[-4:] for name in having] == ["0001"]


def test_only_large_fleets_share_drives_and_none_is_too_large():
    assert fleet.count_drives(1000, 500, real_time=True, has_fault=False) == 1000
    assert fleet.count_drives(1000, 3600, real_time=False, has_fault=False) == 1000
    assert fleet.count_drives(1000, 3600, real_time=True, has_fault=False) == 5
    assert fleet.count_drives(10**6, 21_600, real_time=True, has_fault=True) == 2
    assert fleet.count_drives(5000, 600, real_time=False, has_fault=False, wanted=5000) == 5000
    with pytest.raises(InputError, match="keep --drives to 833"):
        fleet.count_drives(5000, 600, real_time=True, has_fault=False, wanted=5000)


def test_falling_behind_is_said_once_in_a_while():
    warnings = []
    late = fleet.Lateness(warnings.append)
    for seconds in (0.1, 3, 4):
        late.note(seconds)

    assert [text.split(",")[0] for text in warnings] == ["sending is 3 s behind real time"]
    assert late.worst_seconds == 4


def test_a_fleet_reaches_kafka_on_its_keys_partitions_and_never_before_its_time(cluster):
    line = ["simulate", "--vehicles=300", "--drives=2", "--seconds=1", "--real-time"]
    done = CliRunner().invoke(app, line, env=cluster.environment, catch_exceptions=False)
    stamps = defaultdict(set)
    for record in cluster.consume("imu"):
        samples = messages.decode_any(INPUTS["imu"], record.value, None, False)
        stamps[record.key] |= set(samples["time_us"].tolist())
        assert record.partition == bucket_for(record.key.decode(), 8)
        assert 0 <= record.timestamp - samples["time_us"][-1] // 1000 < 600_000

    assert "300 vehicle(s) on 2 distinct drive(s)" in done.stdout
    assert list(map(len, stamps.values())) == [100] * 300
