"""NMEA and UBX, from files and through Kafka."""

import itertools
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
from fleetfuse.schemas.receivers.stream import ROLLOVER_US, Receiver
from tests.harness.devices import convert, esf, nmea, pvt, sentence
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


def pieces(data, cuts):
    return [data[a:b] for a, b in itertools.pairwise(sorted({0, *cuts, len(data)})) if data[a:b]]


@needs_formats
@pytest.mark.parametrize("log", LOGS, ids=lambda log: log.name)
def test_a_real_log_gives_the_published_fixes(log, tmp_path):
    expected = json.loads(log.with_name(f"{log.name}.expected.json").read_text())
    expected = expected.get("independent", expected)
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
    receiver, found = Receiver(), []
    for piece in [*pieces(data, cuts), b""]:
        found.extend(receiver.feed(piece, None, final=not piece).samples().get("gnss", ()))
        receiver = msgspec.msgpack.decode(msgspec.msgpack.encode(receiver), type=Receiver)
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
