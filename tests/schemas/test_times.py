"""Dates, times and zones as people write them."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.logs.sheet import sheets
from tests.harness.exports import START, advised_formats, read, times, track

BERLIN = ZoneInfo("Europe/Berlin")
SET_BACK = datetime(2025, 10, 26, 1, tzinfo=UTC)


def stamped(stamps, seconds=1, **forms):
    """A track whose time is written in these columns, each by a format or a function."""
    columns = {
        header: [f(time) if callable(f) else time.strftime(f) for time in stamps]
        for header, f in forms.items()
    }
    place = track(len(stamps), seconds)
    return columns | {"lat": place["lat"], "lon": place["lon"]}


def serial(time):
    return f"{time.timestamp() / 86_400 + 25_569:.8f}"


@pytest.mark.parametrize(
    "forms",
    [
        {"time": "%d/%m/%Y %H:%M"},
        {"time": "%d/%m/%y %H:%M:%S"},
        {"time": "%d.%m.%y, %H:%M:%S"},
        {"time": "%d-%m-%Y %H.%M.%S"},
        {"time": "%d-%b-%Y %H:%M:%S"},
        {"time": "%d-%b-%y %H:%M:%S"},
        {"time": "%d. März %Y %H:%M"},
        {"time": "%B %dth, %Y at %I:%M:%S %p"},
        {"time": "%a, %d %b %Y %H:%M:%S GMT"},
        {"time": "%-m/%-d/%Y %-I:%M %p"},
        {"time": "%a %b %d %T GMT+00:00 %Y"},
        {"time": "%Y%m%dT%H%M%SZ"},
        {"time": "%Y%m%d%H%M%S"},
        {"time": "%y%m%d%H%M%S"},
        {"time": serial},
        {"time": lambda time: f"{time:%d.%m.%Y %T}".removesuffix(" 00:00:00")},
        {"date": "%Y%m%d", "time": "%H%M%S"},
        {"date": "%d %b %Y", "time": "%I:%M:%S %p"},
        {"Year": "%Y", "Month": "%-m", "Day": "%-d", "Hour": "%-H", "Minute": "%-M", "Sec": "%-S"},
    ],
    ids=lambda forms: " ".join(getattr(form, "__name__", form) for form in forms.values()),
)
def test_calendar_forms(tmp_path, forms):
    stamps = times(12, 60, START.replace(hour=23, minute=55))
    assert read(tmp_path, stamped(stamps, 60, **forms)).gnss["time"].to_list() == stamps


@pytest.mark.parametrize(
    "forms",
    [
        {"time": "%F %T", "ms": lambda time: time.microsecond // 1000},
        {"sec": lambda time: int(time.timestamp()), "nanosec": "%f000"},
    ],
    ids=" ".join,
)
def test_a_column_for_the_fraction_of_a_second(tmp_path, forms):
    stamps = times(12, 0.25)
    assert read(tmp_path, stamped(stamps, **forms)).gnss["time"].to_list() == stamps


@pytest.mark.parametrize(
    ("header", "form", "more", "hints"),
    [
        ("Time (UTC+01:00)", "%F %T", {}, {}),
        ("Time GMT+1", "%F %T", {}, {}),
        ("time [Europe/Berlin]", "%d.%m.%Y %T", {}, {}),
        ("Time (CET)", "%F %T", {}, {}),
        ("time", "%F %T CET", {}, {}),
        ("time", "%d %b %Y %T GMT+0100", {}, {}),
        ("time", "%F %T", {"timezone": "+01:00"}, {}),
        ("time", "%F %T", {"timezone": "Europe/Berlin"}, {}),
        ("time", "%F %T", {}, {"time_zone": "+01:00"}),
        ("Time (UTC+05:00)", "%F %T", {}, {"time_zone": "Europe/Berlin"}),
        ("time", "%T", {}, {"time_zone": "CET", "start_us": round(START.timestamp() * 1e6)}),
    ],
)
def test_zones(tmp_path, header, form, more, hints):
    local = [time.astimezone(BERLIN) for time in times()]
    gnss = read(tmp_path, stamped(local, **{header: form}) | more, **hints).gnss
    assert gnss["time"].to_list() == times()


def test_a_zone_that_could_be_several_is_refused_with_advice_that_works(tmp_path):
    log = stamped([time + timedelta(hours=5.5) for time in times()], time="%F %T IST")
    with pytest.raises(InputError, match="could be several; give --time-zone"):
        read(tmp_path, log)
    assert read(tmp_path, log, time_zone="Asia/Kolkata").gnss["time"].to_list() == times()


def test_a_zone_that_does_not_exist_and_an_hour_that_does_not(tmp_path):
    with pytest.raises(InputError, match="--time-zone Berlin: no such zone"):
        read(tmp_path, track(), time_zone="Berlin")
    with pytest.raises(InputError, match=r"line 2.*Europe/Berlin skips in spring"):
        read(tmp_path, "time,lat,lon\n2025-03-30 02:30:00,48,11", time_zone="Europe/Berlin")


@pytest.mark.parametrize(
    "forms",
    [
        {"time": "%d/%m/%y %H:%M:%S"},
        {"time": "%d/%m/%Y %H:%M"},
        {"time": "%m-%d-%Y %I:%M:%S %p"},
        {"time": "%y-%m-%d %H:%M:%S"},
        {"time": "%d/%m/%YT%H:%M:%S,%f+00:00"},
        {"date": "%d%m%y", "time": "%H%M%S"},
    ],
    ids=lambda forms: " ".join(forms.values()),
)
def test_one_of_the_formats_that_a_doubtful_date_is_refused_with_reads_it(tmp_path, forms):
    stamps = times(12, 60, START.replace(day=4))
    log = stamped(stamps, 60, **forms)
    with pytest.raises(InputError, match=r"could be day or \w+ first") as refusal:
        read(tmp_path, log)
    results = [read(tmp_path, log, time_format=form) for form in advised_formats(refusal.value)]
    assert [each.gnss["time"].to_list() == stamps for each in results].count(True) == 1


def test_a_drive_through_midnight_shows_which_is_the_day(tmp_path):
    stamps = times(12, 60, datetime(2025, 3, 4, 23, 55, tzinfo=UTC))
    result = read(tmp_path, stamped(stamps, 60, time="%m/%d/%Y %T"))
    assert result.gnss["time"].to_list() == stamps
    assert "the first date is taken as 2025-03-04" in result.warned
    undated = read(tmp_path, stamped(stamps, 60, time="%T"), start_us=stamps[0].timestamp() * 1e6)
    assert undated.gnss["time"].to_list() == stamps


@pytest.mark.slow
@given(st.integers(-90, 30), st.sampled_from([1, 7, 20]), st.booleans(), st.integers(1, 3))
def test_the_hour_that_autumn_repeats(tmp_path_factory, first, minutes, newest_first, vehicles):
    stamps = times((75 - first) // minutes + 1, 60 * minutes, SET_BACK + timedelta(minutes=first))
    log = pl.DataFrame(stamped([time.astimezone(BERLIN) for time in stamps], time="%F %T"))
    log = log.reverse() if newest_first else log
    logs = pl.concat(log.with_columns(vehicle=pl.lit(f"v{n}")) for n in range(vehicles))
    result = read(tmp_path_factory.mktemp("autumn"), logs, time_zone="Europe/Berlin")
    assert result.gnss["time"].sort().to_list() == sorted(stamps * vehicles)


def test_the_repeated_hour_across_batches(tmp_path, monkeypatch):
    monkeypatch.setattr(sheets, "FIRST_CHARACTERS", 500)
    monkeypatch.setattr(sheets, "BATCH_CHARACTERS", 500)
    stamps = times(150, 60, SET_BACK - timedelta(minutes=70))
    log = stamped([time.astimezone(BERLIN) for time in stamps], 60, time="%F %T")
    assert read(tmp_path, log, time_zone="Europe/Berlin").gnss["time"].to_list() == stamps


@pytest.mark.parametrize(
    ("start", "form", "hints", "words"),
    [
        (SET_BACK - timedelta(seconds=6), "%F %T", {}, "steps back by 1 h"),
        (SET_BACK + timedelta(minutes=9), "%F %T", {"time_zone": "CET"}, "nothing shows in which"),
        (START.replace(hour=11, minute=59, second=54), "%F %I:%M:%S", {}, "steps back by 12 h"),
        (START, "%F %H:%M", {}, "12 positions have only 1 different times"),
        (START.replace(year=2000), "%F %T", {}, "will not take times before 2001"),
    ],
)
def test_times_that_make_no_sense_as_a_drive(tmp_path, start, form, hints, words):
    local = [time.astimezone(BERLIN) for time in times(start=start)]
    assert words in read(tmp_path, stamped(local, time=form), **hints).warned


def test_a_time_in_the_wrong_unit_shows_in_the_speed(tmp_path):
    log = track(seconds=60) | {"time": range(12)}
    assert "faster than a vehicle drives" in read(tmp_path, log).warned


def later(seconds):
    return lambda time: (time + timedelta(seconds=seconds)).isoformat()


@pytest.mark.parametrize(
    "forms",
    [
        {"timestamp": later(40), "gps_time": later(0)},
        {"serverTime": later(40), "deviceTime": later(3), "fixTime": later(0)},
        {"received_at": later(5), "time": later(0)},
        {"time": lambda time: f"{time + timedelta(hours=1):%F %T}", "utc": "%F %T"},
        {"Local date": "2025/03/25", "Local time": "01:%M:%S", "UTC date": "%F", "UTC time": "%T"},
        {"time": later(0), "gps_time": later(18)},
        {"time": later(0), "gps_time": "%F %H:%M"},
        {"time": later(0), "gps_time": lambda time: time.timestamp() - 315_964_782},
    ],
    ids=" ".join,
)
def test_of_several_clocks_that_of_the_fixes_is_used_and_the_others_are_named(tmp_path, forms):
    result = read(tmp_path, stamped(times(), **forms))
    assert result.gnss["time"].to_list() == times()
    assert "looks like a time" in result.warned
