"""The road map as an aid."""

import json

import numpy as np
import pytest
from polars.testing import assert_frame_equal

import fleetfuse as api
from benchmarks import roads as benchmark
from fleetfuse.fusion.geodesy.distance import METRES_PER_DEGREE
from fleetfuse.fusion.model.roads import NO_SEGMENT, index_roads
from fleetfuse.fusion.model.settings import FilterSettings
from fleetfuse.fusion.simulator.drive import START_US, horizontal_errors, simulate_drive
from fleetfuse.fusion.simulator.route import CAR, Route
from fleetfuse.fusion.vehicle.vehicle import Vehicle
from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.maps import read_map
from fleetfuse.streams.local.fuse import fuse_vehicle
from fleetfuse.streams.simulation.fleet import write_fleet
from tests.harness.cluster import fleetfuse
from tests.harness.fleets import gateway_messages
from tests.harness.loopback import play_messages, split_at, start_worker
from tests.harness.recorded import needs_formats
from tests.harness.stores import fused, read


@pytest.fixture(scope="module")
def drive():
    """Town streets, and then a straight of 90 s without GNSS, on a poor gyro."""
    route = Route().drive(5)
    for degrees in (90, -90, 90, -90):
        route.reach(13, 1.5).drive(18).reach(6, 1.5).turn(degrees, 18)
    route.reach(13, 1.5).drive(200)
    route.tunnels.append((150, 240))
    return simulate_drive(5, 260, route=route, kind=CAR, imu_hz=50, speed_hz=2, gyro_noise=3e-3)


def road_of(drive, north=0.0):
    truth = drive.truth[::10]
    return np.column_stack([truth["lon"], truth["lat"] + north / 111_250, truth["height"] - 47])


def write_map(path, *lines, **tags):
    geometry = {"type": "MultiLineString", "coordinates": [line.tolist() for line in lines]}
    path.write_text(json.dumps({"type": "Feature", "properties": tags, "geometry": geometry}))
    return str(path)


def at_the_end_of_the_outage(drive, roads):
    sensors = {name: [samples] for name, samples in drive.samples.items()}
    rows, errors = horizontal_errors(
        fuse_vehicle(sensors, FilterSettings(roads=roads)), drive.truth
    )
    index = rows["time_us"].searchsorted(START_US + 239 * 10**6)
    return errors[index], rows["horizontal_sigma"][index]


def test_a_map_holds_the_track_but_is_no_surer_than_a_map(drive, tmp_path):
    free, _ = at_the_end_of_the_outage(drive, None)
    held, sigma = at_the_end_of_the_outage(drive, write_map(tmp_path / "m.json", road_of(drive)))
    assert held < free / 3
    assert sigma > 1.5


def winding_drive(seed):
    """Town streets, and then long bends at 25 m/s, of which the last minute has no GNSS."""
    route = Route().drive(5)
    for degrees in (90, -90):
        route.reach(13, 1.5).drive(18).reach(6, 1.5).turn(degrees, 18)
    route.reach(25, 1.5)
    for degrees in (40, -40) * 3:
        route.turn(degrees, 1500)
    route.tunnels.append((180, 240))
    return simulate_drive(seed, 245, route=route, kind=CAR, imu_hz=50, speed_hz=0, gyro_noise=1e-3)


def test_bends_drawn_as_long_chords_correct_the_position_along_the_road(tmp_path):
    free, held, coarse = [], [], benchmark.Drawing(tolerance=3.0)
    for seed in range(12):
        drive = winding_drive(seed)
        roads = benchmark.draw_map(tmp_path / f"{seed}.json", drive.truth, coarse)
        free.append(at_the_end_of_the_outage(drive, None))
        held.append(at_the_end_of_the_outage(drive, roads))
    errors, sigmas = np.transpose(held)
    assert np.sort(errors)[:-1].mean() < np.mean(free, 0)[0] / 3  # one may lose the road
    assert np.mean((errors / sigmas) ** 2) < 3  # an honest sigma gives 2


def indexed(points):
    """The map of a line at the equator, from north + i·east, and its segments' middles likewise."""
    ends = np.column_stack([points.imag, points.real, points.real * np.nan]) / METRES_PER_DEGREE
    roads = index_roads(ends[:-1], ends[1:], np.zeros(len(points) - 1))
    return roads, (np.degrees(roads["lat"]) + 1j * np.degrees(roads["lon"])) * METRES_PER_DEGREE


def test_the_chords_of_a_bend_are_bowed_back_onto_it():
    angles = np.linspace(-0.6, 0.6, 11)  # chords of 96 m, which cut 1.4 m inside
    roads, middles = indexed(800 * np.exp(1j * angles))
    inner = np.abs(np.angle(middles)) < angles[-2]
    np.testing.assert_allclose(np.abs(middles[inner]), 800, atol=0.2)
    np.testing.assert_allclose(roads["curvature"][inner], 1 / 800, rtol=0.15)


def test_streets_stay_straight_up_to_a_corner():
    _, middles = indexed(np.array([200, 0, 0, 150j]))
    assert np.minimum(np.abs(middles.real), np.abs(middles.imag)).max() < 0.01


def test_the_segments_of_a_line_are_linked_in_its_order():
    roads, middles = indexed(np.array([300, 150, 20j]))
    order = [int(middles.real.argmax())]
    while roads["next"][order[-1]] != NO_SEGMENT:
        order.append(roads["next"][order[-1]])
    assert order == list(np.argsort(-middles.real))
    assert list(roads["previous"][order]) == [NO_SEGMENT, *order[:-1]]


def test_a_road_that_runs_one_way_against_the_vehicle_is_not_taken(drive, tmp_path):
    right, beside = road_of(drive), road_of(drive, north=12)[::-1]
    alone = at_the_end_of_the_outage(drive, write_map(tmp_path / "a.json", right, oneway="yes"))
    both = at_the_end_of_the_outage(drive, write_map(tmp_path / "b.json", right, beside, oneway=1))
    assert both[0] == pytest.approx(alone[0], abs=1)


def test_off_the_map_nothing_changes_and_the_user_is_told(drive, tmp_path):
    write_fleet([("van", drive)], tmp_path / "drive")
    elsewhere = api.load_settings(roads=write_map(tmp_path / "m.json", road_of(drive, north=9000)))
    with pytest.warns(UserWarning, match="covers only 0% of the drive"):
        rows = api.fuse(tmp_path / "drive", settings=elsewhere)
    assert (rows["lat"] - api.fuse(tmp_path / "drive")["lat"]).abs().max() < 1e-8


def test_run_fuse_and_backfill_agree_across_a_checkpoint(drive, tmp_path):
    roads, store = write_map(tmp_path / "m.json", road_of(drive)), tmp_path / "store"
    for last, messages in enumerate(split_at(gateway_messages({"van": drive}), 200)):
        play_messages(broker := start_worker(store, roads=roads, wait_seconds=300), messages)
        broker.close(flush=last)
    fleetfuse("backfill", "--store", store, "--name", "x", "--roads", roads, "--processes", 1)

    right = fused({"van": drive}, FilterSettings(roads=roads))
    assert not right.equals(fused({"van": drive}))
    for table in ("solutions", "backfills/x/solutions"):
        assert_frame_equal(read(store, table), right, check_exact=True)


def test_a_backfill_warns_off_the_map_and_notices_a_changed_one(drive, tmp_path):
    play_messages(broker := start_worker(tmp_path / "store"), gateway_messages({"van": drive}))
    broker.close()
    roads = write_map(tmp_path / "m.json", road_of(drive, north=9000))
    command = "backfill", "--store", tmp_path / "store", "--name", "x", "--roads", roads

    assert "covers only 0%" in fleetfuse(*command, "--processes", 1).stderr
    write_map(tmp_path / "m.json", road_of(drive))
    assert "another road map" in fleetfuse(*command, check=False).stderr


def test_a_road_across_the_180th_meridian_is_short_and_is_found():
    route = Route().drive(5).reach(12, 1.5).turn(40, 100).turn(-40, 100).drive(100)
    route.course = np.pi / 2
    drive = simulate_drive(1, 90, route=route, kind=CAR, start=(-16.8, 179.995, 10))
    points = road_of(drive)
    points[:, 0] = (points[:, 0] + 180) % 360 - 180
    roads = index_roads(points[:-1], points[1:], np.zeros(len(points) - 1))
    vehicle = Vehicle(FilterSettings(), roads=roads)
    for sensor, samples in drive.samples.items():
        vehicle.add(sensor, samples)
    assert len(vehicle.roads) < 100
    assert vehicle.finish()["lon"][-1] < 0
    assert vehicle.state.aids.road.accepted_us > START_US + 85 * 10**6


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("m.geojson", '{"type": "LineString", "coordinates": [[1, 2], [1', "damaged"),
        ("m.geojson", '{"type": "LineString", "coordinates": [[5e5, 5e6], [1, 2]]}', "WGS 84"),
        ("m.geojson", '{"type": "LineString", "coordinates": [1, 2]}', "not GeoJSON"),
        ("m.geojson", '{"type": "Point", "coordinates": [1, 2]}', "no line"),
        ("m.osm.pbf", "cut short", "damaged"),
    ],
)
def test_a_bad_map_is_refused_with_its_cause(tmp_path, name, content, words):
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=words):
        read_map(tmp_path / name)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_map_as_other_programs_save_it_reads_the_same(tmp_path, encoding):
    line = '{"type": "LineString", "coordinates": [["9.2", "48.8", null], [9.3, 48.9, NaN]]}'
    text = f'{{"type": "Feature", "properties": {{"name": "Königstraße"}}, "geometry": {line}}}'
    (tmp_path / "m.geojson").write_text(text, encoding)

    starts, ends, _ = read_map(tmp_path / "m.geojson")

    np.testing.assert_array_equal([*starts, *ends], [[9.2, 48.8, np.nan], [9.3, 48.9, np.nan]])


@needs_formats
@pytest.mark.parametrize(("name", "most"), [("stuttgart-city", 0.6), ("tokyo-1105", 1.15)])
@pytest.mark.slow
def test_a_right_map_helps_and_a_wrong_one_does_little_harm(name, most):
    cases = benchmark.cases_by_drive()[name]
    free, _ = benchmark.scored(cases, None)
    held, _ = benchmark.scored(cases, str(benchmark.MAPS / benchmark.RECORDED[name]))
    assert held < most * free


@needs_formats
@pytest.mark.slow
def test_on_real_streets_the_error_halves_and_no_wrong_street_is_taken():
    drives = [benchmark.helsinki_drive(benchmark.street_graph(), seed) for seed in range(4)]
    free = benchmark.helsinki(FilterSettings(), drives)
    held = benchmark.helsinki(FilterSettings(roads=str(benchmark.HELSINKI)), drives)
    assert held.mean_error < free.mean_error / 2
    assert held.wrong_streets == 0
