"""The kinds of clock that a log can have, each read as UTC microseconds."""

import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import polars as pl

from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.json import iso_time
from fleetfuse.schemas.logs.hints import Hints
from fleetfuse.schemas.logs.sheet import cells
from fleetfuse.schemas.logs.sheet.headers import CALENDAR_PARTS, Meaning
from fleetfuse.schemas.logs.sheet.sheets import Sheet
from fleetfuse.schemas.logs.sheet.units import UNITS, unit_named
from fleetfuse.schemas.logs.times import calendar_clocks, calendars
from fleetfuse.schemas.logs.times.calendar_clocks import CalendarReader, Doubt, Reader, Written
from fleetfuse.schemas.receivers.gps_time import FIRST_LEAP, GPS_EPOCH_US, LEAPS_GPS_US, WEEK_US
from fleetfuse.schemas.tables import Samples

ABSOLUTE_SECONDS = 6.5e8, 4.2e9  # from 2000 in GPS seconds, until 2100 in Unix seconds
SERIAL_DAYS = 36_526, 73_051  # a spreadsheet's numbers for 2000 and 2100
# Numbers of that size that step by less are days, because no such sensor is that quick in seconds.
QUICKEST_FIXES, QUICKEST_IMU = 0.0095, 0.000_12  # s
LONGEST_DIGITS_STEP_US = 3_600_000_000  # between rows, for a long number to be a date and time


class Clock(NamedTuple):
    start: Callable[[Doubt], Reader]  # gives a reader for the sheet's batches, from the first on
    account: str
    headers: tuple[str, ...]  # that it reads
    relative: bool = False
    doubts: tuple[str, ...] = ()


class Setting(NamedTuple):
    """What a clock is made from."""

    sheet: Sheet
    found: Mapping[str, list[Meaning]]
    first: pl.DataFrame
    hints: Hints

    @property
    def has_imu(self) -> bool:
        return not self.found.keys().isdisjoint(("accel_x", "gyro_x"))

    def header(self, role: str) -> str | None:
        return self.found[role][0].header if role in self.found else None


def utc_from_gps(time_us: pl.Series) -> pl.Series:
    passed = np.searchsorted(LEAPS_GPS_US, time_us.fill_null(0).to_numpy(), "right")
    return time_us - pl.Series((FIRST_LEAP + passed) * 10**6)


def _microseconds(frame: pl.DataFrame, header: str, unit: str, source: str) -> pl.Series:
    scaled = cells.numbers(frame, header, source) * UNITS["time"][unit]
    return scaled.round().cast(pl.Int64, strict=False)


def _is_gps(meaning: Meaning, hints: Hints) -> bool:
    """A header such as `gps_time` mostly means UTC from a GPS receiver; GPST is explicit."""
    named = re.search("gpst(?!ime)|gpssec", re.sub(r"\W|_", "", meaning.header.lower()))
    return hints.time_scale == "gps" if hints.time_scale else bool(named)


def weeks(setting: Setting) -> Clock:
    (_, found, first, hints), at = setting, setting.sheet.source
    week, seconds = found["week"][0], (found.get("seconds_of_week") or found["time"])[0]
    largest = cells.numbers(first, seconds.header, at).fill_null(0).to_numpy().max()
    usual = "ms" if largest > 604_801 or seconds.name.endswith("itow") else "s"
    unit = hints.units.get("time") or seconds.unit or usual
    eras, lowest = 0, np.nanmin(cells.numbers(first, week.header, at).to_numpy(), initial=np.inf)
    if lowest < 1024 and "cycle" in found:
        eras = int(cells.numbers(first, found["cycle"][0].header, at).fill_null(0)[0])
    elif lowest < 1024 and hints.start_us:
        eras = round(((hints.start_us - GPS_EPOCH_US) / WEEK_US - lowest) / 1024)
    elif cells.numbers(first, week.header, at).lt(1024).all():
        raise InputError(f"{at}: the GPS week counts only to 1023; give the date with --start")

    def read(frame: pl.DataFrame) -> pl.Series:
        weeks = cells.numbers(frame, week.header, at).clip(0, 9999).cast(pl.Int64) + 1024 * eras
        gps_us = weeks * WEEK_US + _microseconds(frame, seconds.header, unit, at) + GPS_EPOCH_US
        return gps_us if hints.time_scale == "utc" else utc_from_gps(gps_us)

    used = week.header, seconds.header, *filter(None, [setting.header("cycle")])
    account = f"GPS week {week.header!r} and {seconds.header!r} in {unit}"
    return Clock(lambda _: read, account, used)


def _calendar(time: Meaning, written: Written | None, setting: Setting, *more: str | None) -> Clock:
    """Without `written`, the column has serial days. `more` are the other columns that are read."""
    (sheet, _, first, hints), at = setting, setting.sheet.source
    doubts: list[str] = []
    if written:
        parse = calendar_clocks.text_parser(written, first, hints, at, doubts.append)
    else:
        parse = calendar_clocks.serial_parser(time.header, at)
    zoning = calendar_clocks.zoning_of(sheet, time.header, setting.header("zone"), first, hints)
    if gps := _is_gps(time, hints):
        zoning.doubt = ""

    is_undated = bool(written and written.is_undated)

    def start(doubt: Doubt) -> Reader:
        read = CalendarReader(time.header, parse, zoning, at, doubt, is_undated)
        return (lambda frame: utc_from_gps(read(frame))) if gps else read

    kind = "GPS time" if gps else "calendar time" if written else "a spreadsheet's serial days"
    used = time.header, *filter(None, (*more, zoning.column))
    return Clock(start, f"{time.header!r}, {kind}", used, doubts=tuple(doubts))


def _dated(time: Meaning, setting: Setting) -> Clock:
    """A time of day, with the date of another column or of --start."""
    # Beside a local time and a UTC one, each has its own date.
    dates = setting.found.get("date", [])
    own = [each for each in dates if each.name.replace("date", "time") == time.name]
    date, start_us = (own or dates)[0].header if dates else None, setting.hints.start_us
    if not date and start_us is None:
        cause = "and no column gives the date; give it with --start"
        raise cells.complaint(setting.first, time.header, 0, setting.sheet.source, cause)

    def text(frame: pl.DataFrame) -> pl.Series:
        of_day = cells.text(frame, time.header)
        if not date:
            return iso_time(start_us or 0)[:10] + " " + _padded(of_day)
        days = cells.text(frame, date).str.replace(r"[ T]00:00(?::00(?:\.0+)?)?$", "")
        return _padded(days) + " " + _padded(of_day)

    return _calendar(time, Written(time.header, text, is_undated=not date), setting, date)


def _padded(text: pl.Series) -> pl.Series:
    """Six digits, as hhmmss or ddmmyy, lose their leading zeros in a spreadsheet."""
    if text.str.contains("^[0-9]+[-:/]").any():
        return text
    padded = text.str.replace(r"^([0-9]{1,5})(\.[0-9]+)?$", "00000$1$2")
    return padded.str.replace(r"^0+([0-9]{6})(\.[0-9]+)?$", "$1$2")


def from_parts(setting: Setting) -> Clock:
    """A column each for year, month, day, hour, minute and second."""
    *headers, minute, second = (setting.header(part) or "" for part in CALENDAR_PARTS)
    second = second or setting.header("time") or ""

    def text(frame: pl.DataFrame) -> pl.Series:
        year, month, day, hour = (cells.text(frame, header) for header in headers)
        seconds = (
            cells.decimal(frame, second).str.replace(r"^(\d(?:\.\d*)?)$", "0$1") if second else "00"
        )
        date = year.str.replace(r"^\d\d$", "20$0") + "-" + month + "-" + day
        return date + " " + hour + ":" + cells.text(frame, minute).str.zfill(2) + ":" + seconds

    time = setting.found["hour"][0]
    return _calendar(time, Written(time.header, text), setting, *headers, minute, second)


def _is_calendar(text: pl.Series) -> bool:
    """Whether digits in a row are all dates and times, as close together as a drive's."""
    if not text.str.contains(r"^(?:\d{12}|\d{14}|\d{17})(?:\.\d+)?$").all():
        return False
    times = next(iter(calendars.fitting_orders(text).values()))
    steps = np.diff(np.unique(times.drop_nulls().to_numpy()))
    return not times.null_count() and (not len(steps) or np.median(steps) < LONGEST_DIGITS_STEP_US)


def _in_disguise(time: Meaning, values: Samples, setting: Setting) -> Clock | None:
    """The clock, if numbers with no unit are a calendar's and not a stopwatch's."""
    text = cells.text(setting.first, time.header).drop_nulls().head(calendar_clocks.MOST_SAMPLED)
    if _is_calendar(text):
        return _calendar(time, Written(time.header, lambda f: cells.text(f, time.header)), setting)
    is_of_day = (values % 100 < 60) & (values % 10_000 < 6_000) & (values < 240_000)
    has_date = setting.header("date") not in (None, time.header)
    if has_date and is_of_day.all() and text.str.contains(r"^\d{5}").any():
        return _dated(time, setting)
    is_quick = _usual_step(values) < (QUICKEST_IMU if setting.has_imu else QUICKEST_FIXES)
    if SERIAL_DAYS[0] < np.median(values) < SERIAL_DAYS[1] and (is_quick or "date" in time.name):
        return _calendar(time, None, setting)
    return None


def _usual_step(values: Samples) -> float:
    steps = np.diff(np.unique(values))
    return float(np.median(steps)) if len(steps) else np.nan


def _numeric(time: Meaning, setting: Setting) -> Clock:
    (_, _, first, hints), at = setting, setting.sheet.source
    values = cells.numbers(first, time.header, at).drop_nulls().to_numpy()
    if not np.isfinite(values).any():
        raise cells.complaint(first, time.header, 0, at, "which is no time")
    middle, stated = float(np.median(values)), hints.units.get("time") or time.unit
    stated = stated or {"millis": "ms", "micros": "us"}.get(time.name)
    low, high = ABSOLUTE_SECONDS
    fitting = [u for u, factor in UNITS["time"].items() if low < middle * factor / 1e6 < high]
    unit, doubt = stated or next(iter(fitting), ""), ""
    if not unit:
        if clock := _in_disguise(time, values, setting):
            return clock
        step = _usual_step(values)
        if step == 1 and first.width > 6 and not hints.rate:
            raise InputError(f"{at}: {time.header} rises by 1; give --unit time=UNIT or --rate")
        unit = next((u for u, factor in UNITS["time"].items() if not step * factor >= 1.1e6), "ns")
        doubt = f"{time.header!r} has no unit and is taken as {unit}; or give --unit time=UNIT"
    relative = unit not in fitting
    gps = _is_gps(time, hints) and not relative
    if not (relative or gps or hints.time_scale) and "gps" in time.name:
        doubt = f"{time.header!r} is taken as Unix time; for seconds since 1980, --time-scale gps"

    def read(frame: pl.DataFrame) -> pl.Series:
        time_us = _microseconds(frame, time.header, unit, at)
        return utc_from_gps(time_us + GPS_EPOCH_US) if gps else time_us

    kind = "relative," if relative else "GPS time" if gps else "Unix time"
    account = f"{time.header!r}, {kind} in {unit}"
    return Clock(lambda _: read, account, (time.header,), relative, (doubt,) if doubt else ())


def of_column(time: Meaning, setting: Setting) -> Clock:
    first, form = setting.first, setting.hints.time_format
    kind = first[time.header].dtype
    if isinstance(kind, pl.Datetime) and kind.time_zone:
        return Clock(
            lambda _: lambda f: f[time.header].dt.epoch("us"), repr(time.header), (time.header,)
        )
    text = cells.text(first, time.header).drop_nulls().head(calendar_clocks.MOST_SAMPLED)
    if not (form or text.str.contains(r":|\d[T_ ]\d{6}|\d[-/.]\d+[-/.]\d+\D").any()):
        return _numeric(time, setting)
    is_of_day = text.str.contains(
        r"(?i)^(?:\d\d?:[\d:.,]+|[\d.]{1,10})[ a-z.]*(?:[-+][\d:]+)?$"
    ).all()
    if is_of_day and not (form and calendars.order_of(form) and "date" not in setting.found):
        return _dated(time, setting)
    return _calendar(time, Written(time.header, lambda f: cells.text(f, time.header)), setting)


def with_fraction(clock: Clock, setting: Setting) -> Clock:
    """Adds a column of milliseconds or the like to a clock that has only whole seconds."""
    fraction, at = setting.found["fraction"][0], setting.sheet.source
    unit = unit_named(fraction.name, "time") or "ns"
    sample = setting.first.head(calendar_clocks.MOST_SAMPLED)
    parts_us = sample[fraction.header].cast(pl.Float64, strict=False) * UNITS["time"][unit]
    is_whole = (clock.start(lambda _: None)(sample) % 1_000_000 == 0).all()
    if not (is_whole and parts_us.count() and parts_us.is_between(0, 1e6, "left").all()):
        return clock

    def start(doubt: Doubt) -> Reader:
        read = clock.start(doubt)
        return lambda f: read(f) + _microseconds(f, fraction.header, unit, at).fill_null(0)

    account = f"{clock.account}, and {fraction.header!r} in {unit}"
    return clock._replace(start=start, account=account, headers=(*clock.headers, fraction.header))


def counted(counter: str | None, rate: float, at: str) -> Clock:
    """A clock from the sample counter, which may wrap at 16 bits, or else from the row number."""

    def start(_: Doubt) -> Reader:
        last = [-1.0, 0.0]  # the count as written, and what its wraps add

        def read(frame: pl.DataFrame) -> pl.Series:
            counts = last[0] + 1 + np.arange(frame.height)
            if counter:
                counts = cells.numbers(frame, counter, at).to_numpy()
            wraps = last[1] + 2**16 * np.cumsum(np.diff(counts, prepend=last[0]) < -(2**15))
            last[:] = counts[-1], wraps[-1]
            return pl.Series(np.round((counts + wraps) / rate * 1e6)).cast(pl.Int64, strict=False)

        return read

    account = f"{repr(counter) if counter else 'rows'} at {rate:g} Hz"
    return Clock(start, account, (counter,) if counter else (), relative=True)
