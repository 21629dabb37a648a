"""NMEA and UBX, from files and through Kafka."""

import json
from datetime import datetime

import msgspec
import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

from fleetfuse.fusion.simulator.drive import START_US
from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.logs.conversion import Conversion
from fleetfuse.schemas.logs.hints import Hints
from fleetfuse.schemas.receivers.dates import ROLLOVER_US
from fleetfuse.schemas.receivers.stored import load_receiver
from fleetfuse.schemas.receivers.stream import Receiver
from tests.harness.devices import convert, esf, frame, nmea, pieces, pvt, received, sentence
from tests.harness.loopback import START_MS, idle_until, metric_value, start_worker
from tests.harness.recorded import FORMATS, needs_formats
from tests.harness.stores import read

LOGS = sorted([*FORMATS.glob("nmea/*.nmea"), *FORMATS.glob("ubx/*.ubx")])
# The published answer counts a fix that its GGA and RMC both flag as dead-reckoned.
DEAD_RECKONED = {"garmin-10x.nmea": 1}
MIDNIGHT_US = (START_US // 86_400_000_000 + 1) * 86_400_000_000
PLACE = "4807.0380,N,01131.0000,W"


def fixes(data, clock_us=None):
    return Receiver().feed(data, clock_us, final=True).samples().get("gnss", [])


@needs_formats
@pytest.mark.parametrize("log", LOGS, ids=lambda log: log.name)
def test_a_real_log_gives_the_published_fixes(log, tmp_path):
    expected = json.loads(log.with_name(f"{log.name}.expected.json").read_text())
    if expected.get("independent", {}).get("valid_fixes"):  # which reads no UBX but NAV-PVT
        expected = expected["independent"]
    if expected["valid_fixes"] == 0:
        with pytest.raises(InputError, match="no valid fix"):
            convert(tmp_path, log)
        return
    gnss = convert(tmp_path, log)[0]["gnss"]
    assert gnss.height == expected["valid_fixes"] - DEAD_RECKONED.get(log.name, 0)
    for index, right in ((0, expected["first_fix"]), (-1, expected["last_fix"])):
        time, lat, lon = gnss.row(index)[:3]
        assert time.isoformat(timespec="milliseconds")[:-6].endswith(right["utc"][:-1])
        assert (lat, lon) == pytest.approx((right["lat"], right["lon"]), abs=1e-8)


@needs_formats
def test_real_logs_give_the_same_through_kafka_in_any_pieces(cluster, tmp_path):
    random, messages, expected = np.random.default_rng(1), [], {"gnss": [], "imu": []}
    for log in LOGS:
        data = log.read_bytes()
        cuts = random.integers(0, len(data), min(len(data) // 40, 80)).tolist()
        messages += [("gnss", log.name.encode(), piece) for piece in pieces(data, cuts)]
        if len(fixes(data)):
            tables = convert(tmp_path / log.name, log, vehicle_id=log.name)[0]
            for name, rows in tables.items():
                expected[name].append(rows.filter(pl.col("time").dt.year() > 2000))
    cluster.produce(messages)
    cluster.drain(wait_seconds=300)

    for name, frames in expected.items():
        right = pl.concat(frames).sort("vehicle_id", "time")
        assert_frame_equal(read(cluster.store, f"raw/{name}"), right, check_exact=True)


def test_a_restart_in_the_middle_of_a_sentence_loses_nothing(tmp_path):
    data = b"".join(nmea(START_US + n * 10**6, 48 + n * 1e-4, 11) for n in range(20))
    for number, piece in enumerate(pieces(data, [5, 1000, 1777])):
        broker = start_worker(tmp_path)
        broker.append("gnss", b"van", piece, START_MS + number)
        broker.run_until(START_MS + number)
        broker.close(flush=False)
    idle_until(broker := start_worker(tmp_path), 30)
    assert json.loads(broker.positions["van"])["lat"] == pytest.approx(48.0019, abs=5e-5)
    broker.close()

    assert read(tmp_path, "raw/gnss")["lat"].to_list() == pytest.approx(48 + np.arange(20) * 1e-4)
    assert read(tmp_path).height >= 190


def test_the_broker_s_clock_repairs_a_rollover(tmp_path):
    broker = start_worker(tmp_path)
    broker.append("gnss", b"van", nmea(START_US - ROLLOVER_US, 48, 11), START_MS)
    idle_until(broker, 30)
    assert metric_value(broker, "receiver_troubles_total", reason="rollover") == 1
    broker.close()
    assert read(tmp_path, "raw/gnss")["time"].dt.epoch("us").to_list() == [START_US]


def test_the_sentences_of_an_epoch_are_merged():
    bodies = (
        f"GPRMC,123519,A,{PLACE},010.0,090.0,230324,,,A",
        f"GAGGA,123519.00,{PLACE},1,08,0.9,545.4,M,46.9,M,,",
        "GNGST,123519.00,,,,,3.0,4.0,6.0",
        "HEHDT,274.07,T",
    )
    (fix,) = fixes(b"".join(b"2024-03-23 12:35:19 NMEA," + sentence(body) for body in bodies))
    assert fix["time_us"] == datetime.fromisoformat("2024-03-23T12:35:19Z").timestamp() * 1e6
    names = ["lat", "lon", "height", "vel_east", "horizontal_sigma", "vertical_sigma", "heading"]
    right = (48.1173, -11.5166667, 592.3, 5.144444, 12.5**0.5, 6, 274.07)
    assert fix[names].tolist() == pytest.approx(right)


@pytest.mark.parametrize(
    "data",
    [
        sentence(f"GPGGA,123519,{PLACE},6,00,,545.4,M,46.9,M,,"),
        sentence(f"GPRMC,123519,V,{PLACE},,,230324,,"),
        sentence(f"GPRMC,123519,A,{PLACE},,,230324,,,E") + sentence(f"GPGLL,{PLACE},123519,A"),
        sentence(f"GNGNS,123519,{PLACE},EN,00,,,,,"),
        nmea(START_US, 48, 11).replace(b"4800", b"4801"),
        pvt(START_US, 48, 11, fix_type=1),
    ],
)
def test_an_invalid_damaged_or_dead_reckoned_fix_is_none(data):
    assert len(fixes(data, START_US)) == 0


def test_a_log_without_a_date_takes_it_from_the_user_and_crosses_midnight(tmp_path):
    times = [MIDNIGHT_US + n * 10**6 for n in range(-2, 3)]
    (log := tmp_path / "gga.nmea").write_bytes(b"".join(nmea(t, 48, 11).split()[0] for t in times))
    with pytest.raises(InputError, match="no date; give it with --start"):
        convert(tmp_path / "out", log)
    gnss = convert(tmp_path / "out", log, start_us=times[0])[0]["gnss"]
    assert gnss["time"].dt.epoch("us").to_list() == times


def test_ubx_gives_imu_and_speed_on_the_clock_of_its_fixes():
    readings = {16: 1024, 17: -512, 18: 10240, 14: 4096, 13: 0, 5: -8192, 11: 12_500}
    data = (
        esf(7000, readings) + pvt(START_US, 48, 11) + nmea(START_US, 48, 11) + esf(7100, readings)
    )
    samples = Receiver().feed(data, None, final=True).samples()
    assert samples["imu"][1].tolist() == pytest.approx(
        (START_US + 100_000, 1, -0.5, 10, np.radians(1), 0, np.radians(-2)), abs=1e-6
    )
    assert samples["speed"].tolist() == [(START_US, 12.5), (START_US + 100_000, 12.5)]
    (fix,) = samples["gnss"]
    assert fix.tolist()[1:8] == pytest.approx((48, 11, 123.456, 1, -2, 0.5, 2), abs=1e-3)


@given(
    st.lists(st.tuples(st.floats(-89, 89), st.floats(1, 179), st.binary(max_size=20)), max_size=8),
    st.lists(st.integers(0, 1500)),
    st.sampled_from([nmea, pvt]),
)
def test_pieces_checkpoints_and_noise_between_messages_change_no_fix(epochs, cuts, write):
    times = [MIDNIGHT_US + (n - 3) * 10**6 for n in range(len(epochs))]
    data = b"".join(e[2] + write(t, *e[:2]) for t, e in zip(times, epochs, strict=True))
    found = received(data, cuts=cuts)[0]["gnss"]
    assert [fix["time_us"] for fix in found] == times
    assert [fix["lat"] for fix in found] == pytest.approx([e[0] for e in epochs], abs=1e-7)


@given(
    st.sampled_from(["GGA", "RMC", "GNS", "GLL", "GST", "VTG", "GSA", "HDT", "ZDA"]),
    st.lists(
        st.sampled_from(["", "A", "N", "E", "T", "1", "-1", "1e999", "1e300", "nan", "123519"])
    ),
)
def test_a_sentence_of_nonsense_costs_its_own_epoch_at_most(kind, fields):
    nonsense = sentence(",".join([f"GP{kind}", *fields]))
    data = nmea(START_US, 48, 11) + nonsense + nmea(START_US + 10**6, 49, 11)
    assert fixes(data, START_US)[-1][["time_us", "lat"]].tolist() == (START_US + 10**6, 49)


@pytest.mark.parametrize(
    ("rmc", "vtg", "north", "ground_speed"),
    [
        ("36.0,", "", np.nan, 18.52),
        (",", ",T,,M,,N,36.0,K,A", np.nan, 10.0),
        (",", ",,,,36.0,N,66.7,K,A", np.nan, 18.52),
        ("36.0,", "0.0,T,,M,36.0,N,66.7,K,A", 18.52, np.nan),
        ("36.0,0.0", "", 18.52, np.nan),
        ("0.0,", "", 0.0, np.nan),
        (",", "", np.nan, np.nan),
    ],
)
def test_a_speed_is_a_ground_speed_if_no_sentence_has_a_course(rmc, vtg, north, ground_speed):
    data = sentence(f"GPRMC,120000,A,{PLACE},{rmc},010125,,,A") + sentence(f"GPVTG,{vtg}")
    (fix,) = fixes(data)[["vel_north", "ground_speed"]].tolist()
    assert fix == pytest.approx((north, ground_speed), nan_ok=True)


# The rows of each table, a first value, and words of a warning.
TROUBLES = {
    "left-out-uncounted/a.ubx": ({"gnss": 2}, {}, "invalid (8)"),
    "left-out-uncounted/b.nmea": ({"gnss": 2}, {}, "dead-reckoned (8)"),
    "nmea-epoch-split/a.nmea": ({"gnss": 10}, {"vel_north": 10, "height": 547}, ""),
    "nmea-epoch-split/c.nmea": ({"gnss": 25}, {"vel_north": 10, "height": 547}, ""),
    "nmea-invalid-kept/a.nmea": ({"gnss": 5}, {}, "dead-reckoned (5)"),
    "nmea-invalid-kept/c.nmea": ({"gnss": 5}, {}, "invalid (5)"),
    "nmea-invalid-kept/d.nmea": ({}, {}, "no valid fix"),
    "nmea-no-checksum/a.nmea": ({"gnss": 10}, {"height": 547}, "no checksum"),
    "nmea-no-checksum/c.nmea": ({"gnss": 10}, {"height": 547, "vel_north": 10}, ""),
    "nmea-no-geoid/a.nmea": ({"gnss": 10}, {"height": 500}, "sea level"),
    "nmea-no-geoid/b.nmea": ({"gnss": 10}, {"height": 547}, ""),
    "nmea-rollover-2005/a.nmea": ({"gnss": 10}, {}, "--start"),
    "nmea-rollover-2005/b.nmea": ({"gnss": 10}, {}, "--start"),
    "nmea-untimed-first/a.nmea": ({"gnss": 10}, {"heading": 10}, "follows"),
    "nmea-untimed-first/b.nmea": ({"gnss": 10}, {"vel_north": 5.144}, "follows"),
    "ubx-esf-raw-reserved/a.ubx": ({"gnss": 10, "imu": 200}, {}, ""),
    "ubx-flags-ignored/a.ubx": ({"gnss": 5}, {}, "invalid (5)"),
    "ubx-flags-ignored/b.ubx": ({"gnss": 5}, {}, "their time (5)"),
    "ubx-speed-only/a.ubx": ({"gnss": 10, "speed": 100}, {}, ""),
    "ubx-speed-only/b.ubx": ({"gnss": 6, "speed": 120}, {}, ""),
    "ubx-supersedes-nmea/a.ubx": ({"gnss": 10}, {"heading": 12, "speed_sigma": 0.3}, ""),
    "ubx-supersedes-nmea/b.ubx": ({"gnss": 25}, {"speed_sigma": 0.3}, ""),
    "ubx-supersedes-nmea/c.ubx": ({"gnss": 10}, {}, ""),
    "ubx-without-nav-pvt/a.ubx": ({"gnss": 10}, {"lat": 48, "height": 547, "vel_north": 10}, ""),
    "ubx-without-nav-pvt/c.ubx": ({"gnss": 10}, {"lat": 48, "height": 547, "vel_north": 10}, ""),
}


@needs_formats
@pytest.mark.parametrize("name", TROUBLES)
def test_a_troublesome_log_gives_its_right_result_as_a_file_and_in_pieces(name, tmp_path):
    (rows, first, words), log = TROUBLES[name], FORMATS / "troubles" / name
    data = log.read_bytes()
    streamed = received(data, cuts=range(0, len(data), 7))[0]
    assert {table: len(each) for table, each in streamed.items() if len(each)} == rows
    if not rows:
        with pytest.raises(InputError, match=words):
            convert(tmp_path, log)
        return
    tables, warnings = convert(tmp_path, log)
    assert {table: each.height for table, each in tables.items()} == rows
    assert {column: tables["gnss"][column][0] for column in first} == pytest.approx(first, abs=0.02)
    assert words in warnings
    for table, each in tables.items():
        assert each["time"].dt.epoch("us").to_list() == streamed[table]["time_us"].tolist()
        assert each["time"].is_unique().all()


def mixed_log(seconds=6):
    readings = {16: 1024, 17: 0, 18: 10240, 14: 0, 13: 0, 5: 100, 11: 900, 10: 5}
    return b"".join(
        esf(7000 + n * 1000, readings)
        + pvt(START_US + n * 10**6, 48, 11, flags=int(n != 2))
        + frame(b"\x01\x35", bytes(20))
        + nmea(START_US + n * 10**6, 48, 11)
        + sentence("GPGSV,1,1,00") * 2
        + b"$GPHDT,12.0,T\r\nOK\r\n"
        for n in range(seconds)
    )


def test_all_that_a_log_leaves_out_is_counted_and_said(tmp_path):
    damaged = nmea(START_US, 48, 11).replace(b"4800", b"4801") + pvt(START_US, 48, 11)[:-1] + b"!"
    (log := tmp_path / "log.ubx").write_bytes(mixed_log() + damaged + b"$GPGGA,1200\r\n")
    said = []
    Conversion(Hints(), said.append, said.append).run([log], tmp_path / "out")
    for words in (
        "5 fix(es), and 1 left out: 1 invalid",
        "GSV (12)",
        "NAV-SAT (6)",
        "ESF wheel ticks (6)",
        "byte(s) outside any sentence",
        "sentences with a wrong checksum were left out (2)",
        "frames with a wrong checksum or length were left out (1)",
        "cut short were left out (1)",
    ):
        assert words in "\n".join(said)


@pytest.mark.parametrize("size", [1, 13, 10**6])
def test_a_worker_gives_the_same_rows_and_counts_for_pieces_of_any_size(tmp_path, size):
    data, broker = mixed_log(), start_worker(tmp_path)
    for piece in pieces(data, range(0, len(data), size)):
        broker.append("gnss", b"van", piece, START_MS + 6000)
    idle_until(broker, 40)
    assert metric_value(broker, "receiver_troubles_total", reason="invalid") == 1
    assert metric_value(broker, "receiver_unused_total") == 24
    assert metric_value(broker, "receiver_stray_bytes_total") == 12
    broker.close()
    assert read(tmp_path, "raw/gnss")["heading"].to_list() == [12] * 5
    assert read(tmp_path, "raw/imu").height == read(tmp_path, "raw/speed").height == 6


@given(
    st.lists(st.tuples(st.integers(0, 2000), st.integers(0, 9), st.binary(max_size=4)), max_size=9),
    st.lists(st.integers(0, 2200), max_size=30),
)
def test_a_damaged_log_gives_the_same_rows_and_counts_in_any_pieces(damage, cuts):
    data = bytearray(mixed_log())
    for at, length, other in damage:
        data[at : at + length] = other
    (whole, counts), (cut, cut_counts) = (received(bytes(data), START_US, c) for c in ((), cuts))
    assert counts == cut_counts
    assert [each.tobytes() for each in whole.values()] == [each.tobytes() for each in cut.values()]


@pytest.mark.parametrize(("write", "behind"), [(nmea, 1), (pvt, 0)])
def test_the_fixes_of_an_orderly_receiver_wait_no_longer_than_they_must(write, behind):
    receiver = Receiver()
    for n in range(30):
        rows = receiver.feed(write(START_US + n * 100_000, 48, 11), None).rows["gnss"]
    assert [time_us for time_us, _ in rows] == [START_US + (29 - behind) * 100_000]


def test_a_state_that_release_0a1a826_stored_in_mid_epoch_carries_on():
    time_of_day_us = START_US % 86_400_000_000
    rmc = nmea(START_US, 48, 11, north=3).splitlines(keepends=True)[1]
    values = {"lat": 48.0, "lon": 11.0, "height": 100.0}
    epoch = {"time_of_day_us": time_of_day_us, "day": None, "rank": 4, "dead_reckoned": False}
    saved = {
        "patience": 30,
        "tail": rmc[:20],
        "epoch": epoch | {"values": values},
        "closed_us": time_of_day_us - 10**6,
        "undated": [[time_of_day_us - 10**6, values | {"lat": 47.0}]],
        "doubtful_us": [],
        "dated_us": None,
        "solved_us": None,
        "tag_ms": None,
        "tag_origin_us": float(START_US),
        "has_raw": False,
        "partial": {"accel_x": 1.0, "accel_y": 2.0, "accel_z": 3.0},
        "untimed": [],
    }
    rest = rmc[20:] + esf(500, {14: 0, 13: 0, 5: 0}) + nmea(START_US + 10**6, 49, 11)
    samples = load_receiver(saved).feed(rest, None, final=True).samples()
    assert samples["gnss"]["time_us"].tolist() == [START_US + n * 10**6 for n in (-1, 0, 1)]
    assert samples["gnss"][["lat", "height"]].tolist() == [(47, 100), (48, 100), (49, 100)]
    assert samples["gnss"]["vel_north"][1] == pytest.approx(3, abs=1e-3)
    assert samples["imu"].tolist() == [(START_US + 500_000, 1, 2, 3, 0, 0, 0)]


@pytest.mark.parametrize(
    "write",
    [
        lambda n: sentence(f"GPGGA,120000,{PLACE},1,08,0.9,{n},M,,M,,"),
        lambda n: sentence(f"{chr(65 + n % 15)}{chr(65 + n // 15 % 26)}GST,120000.00,,,,,3,4,6"),
        lambda n: nmea(START_US + n * 10**6, 48, 11).split()[0],
        lambda n: sentence("GPHDT,1.0,T"),
        lambda n: frame(b"\x01\x02", n.to_bytes(4, "little") + bytes(24)),
        lambda n: esf(n, {11: 5}),
        lambda n: b"$GPGGA," * (n == 0) + b"1" * 100,
        lambda n: b"\xb5\x62\x01\x07\x00\x20",
    ],
)
def test_the_state_stays_small_whatever_is_sent(write):
    receiver = Receiver()
    receiver.feed(b"".join(map(write, range(10_000))), None)
    assert len(msgspec.msgpack.encode(receiver)) < 100_000
