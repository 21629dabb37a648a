"""The messages of older and newer u-blox receivers, alone and beside NMEA."""

import math
import struct
from datetime import UTC, datetime

import numpy as np
import pytest

from tests.harness.devices import esf, frame, gps_time, nmea, pvt, received, sentence

NOON_US = round(datetime(2025, 3, 4, 12, tzinfo=UTC).timestamp()) * 10**6
TIMES = [NOON_US + n * 10**6 for n in range(6)]
LAT, LON, HEIGHT, VELOCITY = -33.45, -70.66, 547.0, (3.0, -4.0, 0.5)
PLACE = round(LON * 1e7), round(LAT * 1e7), 547_000, 500_000


def ecef():
    """The position in centimetres, and the velocity in cm/s."""
    lat, lon = math.radians(LAT), math.radians(LON)
    up = np.array([math.cos(lat) * math.cos(lon), math.cos(lat) * math.sin(lon), math.sin(lat)])
    east = np.array([-math.sin(lon), math.cos(lon), 0])
    normal = 6_378_137 / math.sqrt(1 - 0.00669437999014 * up[2] ** 2)
    position = (normal + HEIGHT) * up - [0, 0, 0.00669437999014 * normal * up[2]]
    velocity = np.array(VELOCITY) @ [np.cross(up, east), east, -up]
    return ([round(100 * value) for value in vector] for vector in (position, velocity))


def messages(time_us, leap=18, fix_type=3):
    (week, tow), (position, velocity) = gps_time(time_us, leap), ecef()
    utc = datetime.fromtimestamp(time_us // 10**6, UTC).timetuple()[:6]
    nano, course = time_us % 10**6 * 1000, round(math.degrees(math.atan2(-4, 3)) % 360 * 1e5)
    moving = 3000, -4000, 500, 5000, 300
    packed = {
        "SOL": (0x0106, "IihBB3iI3iI8x", tow, 0, week, fix_type, 13, *position, 300, *velocity, 30),
        "POSLLH": (0x0102, "I4iII", tow, *PLACE, 2000, 3000),
        "HPPOSLLH": (0x0114, "4xI4i4bII", tow, *PLACE, 1, 1, 1, 1, 20_000, 30_000),
        "VELNED": (0x0112, "I3iIIiII", tow, 300, -400, 50, 502, 500, course, 30, 0),
        "POSECEF": (0x0101, "I3iI", tow, *position, 300),
        "HPPOSECEF": (0x0113, "4xI3i3bBI", tow, *position, 1, 1, 1, 0, 30_000),
        "VELECEF": (0x0111, "I3iI", tow, *velocity, 30),
        "STATUS": (0x0103, "IBB10x", tow, fix_type, 13),
        "TIMEGPS": (0x0120, "IihbBI", tow, 0, week, leap, 7, 0),
        "TIMEUTC": (0x0121, "IIiH5BB", tow, 0, nano, *utc, 7),
        "PVAT": (
            *(0x0117, "IBBH5B3xIiBBBB4iII4iI44x", tow, 0, 7, *utc, 0, nano, fix_type, 1, 0, 9),
            *(*PLACE, 2000, 3000, *moving),
        ),
        "HNR": (
            *(0x2800, "IH5BBiBB2x4i4i4I4x", tow, *utc, 7, nano, fix_type, 13),
            *(*PLACE, 5000, 5025, course, 0, 2000, 3000, 300, 0),
        ),
    }
    return {
        name: frame(kind.to_bytes(2, "big"), struct.pack(f"<{layout}", *values))
        for name, (kind, layout, *values) in packed.items()
    }


def log_of(names, times=TIMES, **options):
    return b"".join(messages(time, **options)[name] for time in times for name in names.split())


SETS = [
    "SOL",
    "PVAT",
    "HNR",
    "POSLLH VELNED TIMEUTC",
    "TIMEGPS STATUS VELNED POSLLH",
    "POSECEF VELECEF STATUS TIMEGPS",
    "HPPOSLLH VELECEF TIMEUTC",
    "HPPOSECEF VELNED TIMEGPS",
    "POSLLH STATUS SOL VELNED",
]


@pytest.mark.parametrize("names", SETS)
@pytest.mark.parametrize(("years_back", "leap"), [(0, 18), (14, 15)])
def test_each_set_of_messages_gives_the_same_fixes(names, years_back, leap):
    times = [time - years_back * 365 * 86_400 * 10**6 for time in TIMES]
    samples, counts = received(log_of(names, times, leap=leap), cuts=range(0, 900, 11))
    gnss = samples["gnss"]
    assert (gnss["time_us"].tolist(), counts) == (times, {})
    assert gnss[["lat", "lon"]][-1].tolist() == pytest.approx((LAT, LON), abs=2e-7)
    right = {"height": HEIGHT, "vel_north": 3, "vel_east": -4, "speed_sigma": 0.3}
    right |= {} if names == "HNR" else {"vel_down": 0.5}
    assert {name: gnss[name][0] for name in right} == pytest.approx(right, abs=0.02)
    assert 1.2 < gnss["horizontal_sigma"][0] < 1.5


@pytest.mark.parametrize("names", ["SOL", "PVAT", "HNR", "POSLLH STATUS TIMEUTC"])
@pytest.mark.parametrize(("fix_type", "cause"), [(0, "invalid"), (1, "dead_reckoned")])
def test_the_fix_type_is_heeded_in_each(names, fix_type, cause):
    samples, counts = received(log_of(names, fix_type=fix_type))
    assert (len(samples["gnss"]), counts) == (0, {cause: 6})


def test_a_fix_type_holds_until_the_next():
    data = log_of("STATUS", TIMES[:1], fix_type=1) + log_of("POSLLH TIMEUTC", TIMES[:3])
    data += log_of("POSLLH STATUS TIMEUTC", TIMES[3:])
    assert received(data)[0]["gnss"]["time_us"].tolist() == TIMES[3:]


def test_fixes_run_on_over_the_end_of_a_gps_week():
    times = [time + (4 * 86_400 + 43_200 - 21) * 10**6 for time in TIMES]
    data = log_of("TIMEGPS", times[:1]) + log_of("POSLLH", times)
    assert received(data)[0]["gnss"]["time_us"].tolist() == times


def test_messages_with_only_a_time_of_week_take_the_date_of_another_clock():
    samples, counts = received(log_of("POSLLH VELNED STATUS"), NOON_US)
    assert (samples["gnss"]["time_us"].tolist(), counts) == (TIMES, {"borrowed_date": 1})


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"flags3": 1}, "invalid"), ({"flags": 0}, "invalid"), ({"valid": 3}, "unresolved_time")],
)
def test_the_flags_of_nav_pvt_are_heeded(options, cause):
    samples, counts = received(pvt(TIMES[0], 48, 11, **options) + pvt(TIMES[1], 48, 11))
    assert (samples["gnss"]["time_us"].tolist(), counts) == ([TIMES[1]], {cause: 1})


def test_the_short_nav_pvt_of_u_blox_7_has_no_flag_in_its_reserved_word():
    assert len(received(pvt(NOON_US, 48, 11, flags3=1, size=84))[0]["gnss"]) == 1


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    "write", [lambda t: pvt(t, LAT, LON), lambda t: log_of("POSLLH VELNED", [t])]
)
def test_nmea_and_ubx_of_one_epoch_are_one_fix_and_nmea_between_is_kept(write, order):
    times, data = [NOON_US + n * 200_000 for n in range(25)], b""
    for n, time in enumerate(times):
        text = nmea(time, LAT, LON) + sentence(f"GPHDT,{n},T")
        data += b"".join([write(time) if n % 5 == 0 else b"", text][::order])
    samples, counts = received(data)
    assert samples["gnss"]["time_us"].tolist() == times
    assert samples["gnss"]["heading"].tolist() == list(range(25))
    assert np.flatnonzero(samples["gnss"]["vel_down"] == 0.5).tolist() == [0, 5, 10, 15, 20]
    assert not counts


@pytest.mark.parametrize(("fix_type", "kept"), [(5, 1), (0, 1), (1, 0)])
def test_nmea_stands_in_for_a_nav_pvt_that_has_no_position(fix_type, kept):
    data = pvt(NOON_US, 48, 11, fix_type) + nmea(NOON_US, 48, 11)
    assert len(received(data)[0]["gnss"]) == kept


def test_hnr_pvt_is_not_used_beside_nav_pvt():
    high_rate = [log_of("HNR", [time + 100_000, time + 200_000]) for time in TIMES]
    data = b"".join(each + pvt(time, 48, 11) for each, time in zip(high_rate, TIMES, strict=True))
    samples, counts = received(data)
    assert (samples["gnss"]["time_us"].tolist(), counts) == (TIMES, {"HNR-PVT": 12})


def esf_raw(reserved, tick):
    words = [word for kind in (16, 17, 18, 14, 13, 5) for word in (kind << 24 | 9, tick % 2**24)]
    return frame(b"\x10\x03", struct.pack("<13I", reserved, *words))


def with_fixes(write_reading, write_fix=lambda time: pvt(time, 48, 11)):
    """Readings at 20 Hz, of which every twentieth is simultaneous with a fix."""
    fixes = (write_fix(TIMES[n // 20]) if n % 20 == 0 else b"" for n in range(120))
    return received(b"".join(write_reading(n) + fix for n, fix in enumerate(fixes)))


AT_20_HZ = [NOON_US + n * 50_000 for n in range(120)]


@pytest.mark.parametrize(
    "reserved",
    [lambda n: 0, lambda n: n, lambda n: 7000 + 50 * n, lambda n: n * 2_654_435_761 % 2**32],
    ids=["zero", "a counter", "milliseconds", "noise"],
)
def test_esf_raw_is_timed_by_its_own_tags_through_their_wrap(reserved):
    samples, counts = with_fixes(
        lambda n: esf_raw(reserved(n), (n - 50) * 1280) + esf(900_000 + 50 * n, {11: 1000})
    )
    assert samples["imu"]["time_us"].tolist() == samples["speed"]["time_us"].tolist() == AT_20_HZ
    assert not counts


@pytest.mark.parametrize(
    "write_fix", [lambda t: pvt(t, 48, 11), lambda t: log_of("SOL", [t]), lambda t: nmea(t, 48, 11)]
)
def test_speed_needs_no_imu_and_any_fixes_time_it(write_fix):
    speed = with_fixes(lambda n: esf(7000 + 50 * n, {11: -1500}), write_fix)[0]["speed"]
    assert speed.tolist() == [(time, -1.5) for time in AT_20_HZ]


def test_readings_after_a_restart_of_their_clock_wait_for_the_next_fix():
    samples, _ = with_fixes(lambda n: esf(50 * n + 90_000 * (n < 50), {11: 1000}))
    assert samples["speed"]["time_us"].tolist() == AT_20_HZ


def test_an_imu_that_lacks_axes_is_counted():
    samples, counts = with_fixes(lambda n: esf(50 * n, {5: 100}))
    assert (len(samples["imu"]), counts) == (0, {"partial_imu": 120})
