"""Which column of a log is its time, and that time in UTC microseconds."""

import re
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np
import polars as pl

from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.logs import cells
from fleetfuse.schemas.logs.headers import UNITS, Meaning
from fleetfuse.schemas.logs.hints import Hints
from fleetfuse.schemas.logs.sheets import Sheet

GPS_EPOCH_US = 315_964_800 * 10**6
WEEK_US = 604_800 * 10**6
# GPS time was 13 s ahead of UTC in 2001, and gained a second at the start of each of these months.
FIRST_LEAP, LEAPS = 13, ((2006, 1), (2009, 1), (2012, 7), (2015, 7), (2017, 1))
_LEAPS_GPS_US = [
    (round(datetime(year, month, 1, tzinfo=UTC).timestamp()) + FIRST_LEAP + n) * 10**6
    for n, (year, month) in enumerate(LEAPS, 1)
]
ABSOLUTE_SECONDS = 6.5e8, 4.2e9  # from 2000 in GPS seconds, until 2100 in Unix seconds
_DAY_FIRST, _MONTH_FIRST = "%d/%m/%Y %H:%M:%S%.f", "%m/%d/%Y %H:%M:%S%.f"


class Clock(NamedTuple):
    read: Callable[[pl.DataFrame], pl.Series]
    account: str
    relative: bool = False
    doubt: str = ""


def utc_from_gps(time_us: pl.Series) -> pl.Series:
    passed = np.searchsorted(_LEAPS_GPS_US, time_us.fill_null(0).to_numpy(), "right")
    return time_us - pl.Series((FIRST_LEAP + passed) * 10**6)


def _microseconds(frame: pl.DataFrame, header: str, unit: str, source: str) -> pl.Series:
    scaled = cells.numbers(frame, header, source) * UNITS["time"][unit]
    return scaled.round().cast(pl.Int64, strict=False)


def _is_gps(meaning: Meaning, hints: Hints) -> bool:
    """A header such as `gps_time` mostly means UTC from a GPS receiver; GPST is explicit."""
    named = re.search("gpst(?!ime)|gpssec", re.sub(r"\W|_", "", meaning.header.lower()))
    return hints.time_scale == "gps" if hints.time_scale else bool(named)


def _weeks(found: Mapping[str, list[Meaning]], first: pl.DataFrame, hints: Hints, at: str) -> Clock:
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

    return Clock(read, f"GPS week {week.header!r} and {seconds.header!r} in {unit}")


def _calendar(
    time: Meaning, date: Meaning | None, first: pl.DataFrame, hints: Hints, at: str
) -> Clock:
    def written(frame: pl.DataFrame) -> pl.Series:
        text = cells.text(frame, time.header)
        if date:
            text = cells.text(frame, date.header) + " " + text
        if hints.time_format:
            return text
        text = text.str.replace(r"^(\d{4})[/.](\d\d?)[/.](\d\d?)", "$1-$2-$3")
        text = text.str.replace(r"(?i)(\d)[T_ ]+(\d\d?:)", "$1 $2").str.replace(r"(:\d\d),", "$1.")
        return text.str.replace(r"(?i) ?(Z|UTC|GMT)$", "+00:00").str.replace(r" ([+-]\d)", "$1")

    sample = written(first).drop_nulls()
    zoned = sample.str.contains(r":\d\d(\.\d+)?[+-]\d").any()
    forms = ["%Y-%m-%d %H:%M:%S%.f", "%d.%m.%Y %H:%M:%S%.f", _DAY_FIRST, _MONTH_FIRST]
    forms = [hints.time_format] if hints.time_format else [f + "%#z" * bool(zoned) for f in forms]

    def parse(text: pl.Series, form: str) -> pl.Series:
        try:
            times = text.str.to_datetime(form, time_unit="us", strict=False)
            if not zoned and hints.time_zone:
                times = times.dt.replace_time_zone(hints.time_zone)
        except pl.exceptions.PolarsError as error:
            raise InputError(f"{at}: {time.header}: {str(error).splitlines()[0]}") from None
        return times.dt.epoch("us")

    form, *others = sorted(forms, key=lambda form: parse(sample.head(10_000), form).null_count())
    if form.startswith(_DAY_FIRST) and others:
        one, other = parse(sample, form), parse(sample, form.replace("%d/%m", "%m/%d"))
        if one.null_count() == other.null_count() < len(sample) and not one.equals(other):
            raise InputError(
                f"{at}: {sample[0][:40]!r} could be day or month first; "
                f"give --time-format {_DAY_FIRST!r} or {_MONTH_FIRST!r}"
            )
    gps = _is_gps(time, hints)

    def read(frame: pl.DataFrame) -> pl.Series:
        text = written(frame)
        times = parse(text, form)
        if len(unread := (times.is_null() & text.is_not_null()).arg_true()):
            cause = "which is no date and time; give --time-format"
            raise cells.complaint(frame, time.header, unread[0], at, cause)
        return utc_from_gps(times) if gps else times

    known = zoned or gps or hints.time_zone or hints.time_scale or "utc" in time.header.lower()
    doubt = "" if known else "its times have no zone and are taken as UTC; or give --time-zone"
    return Clock(read, f"{time.header!r}, {'GPS time' if gps else 'calendar time'}", doubt=doubt)


def _numeric(time: Meaning, first: pl.DataFrame, hints: Hints, at: str) -> Clock:
    values = cells.numbers(first, time.header, at).drop_nulls().to_numpy()
    middle, stated = float(np.median(values)), hints.units.get("time") or time.unit
    low, high = ABSOLUTE_SECONDS
    fitting = [u for u, factor in UNITS["time"].items() if low < middle * factor / 1e6 < high]
    unit, doubt = stated or next(iter(fitting), ""), ""
    if not unit:
        steps = np.diff(np.unique(values))
        step = float(np.median(steps)) if len(steps) else 1.0
        if step == 1 and len(steps) and first.width > 6 and not hints.rate:
            raise InputError(f"{at}: {time.header} rises by 1; give --unit time=UNIT or --rate")
        unit = next((u for u, factor in UNITS["time"].items() if step * factor < 1.1e6), "ns")
        doubt = f"{time.header!r} has no unit and is taken as {unit}; or give --unit time=UNIT"
    if unit not in fitting:
        account = f"{time.header!r}, relative, in {unit}"
        return Clock(lambda f: _microseconds(f, time.header, unit, at), account, True, doubt)
    gps = _is_gps(time, hints)
    if not gps and not hints.time_scale and "gps" in time.name:
        doubt = f"{time.header!r} is taken as Unix time; for seconds since 1980, --time-scale gps"

    def read(frame: pl.DataFrame) -> pl.Series:
        time_us = _microseconds(frame, time.header, unit, at)
        return utc_from_gps(time_us + GPS_EPOCH_US) if gps else time_us

    return Clock(read, f"{time.header!r}, {'GPS' if gps else 'Unix'} time in {unit}", doubt=doubt)


def _column(
    time: Meaning, date: Meaning | None, first: pl.DataFrame, hints: Hints, at: str
) -> Clock:
    kind = first[time.header].dtype
    if isinstance(kind, pl.Datetime) and kind.time_zone:
        return Clock(lambda frame: frame[time.header].dt.epoch("us"), repr(time.header))
    text = cells.text(first, time.header).drop_nulls()
    if text.str.contains(":").any() or hints.time_format:
        dated = text.str.contains(r"^\d+[-/.]\d+[-/.]\d").any()
        if not (dated or date or hints.time_format):
            raise cells.complaint(first, time.header, 0, at, "and no column gives the date")
        return _calendar(time, None if dated else date, first, hints, at)
    return _numeric(time, first, hints, at)


def clock_of(
    sheet: Sheet, found: Mapping[str, list[Meaning]], first: pl.DataFrame, hints: Hints
) -> Clock:
    """An absolute time where there is one, then a relative one, then a counter."""
    at, date = sheet.source, next(iter(found.get("date", ())), None)
    if "week" in found and "seconds_of_week" in found and "time" not in hints.columns:
        return _weeks(found, first, hints, at)
    times = found.get("time") or found.get("date", [])
    clocks, errors = [], []
    for time in times:
        if cells.text(first, time.header).is_not_null().any():
            try:
                clocks.append(_column(time, date, first, hints, at))
            except InputError as error:
                errors.append(error)
    best = min(clocks, key=lambda clock: clock.relative, default=None)
    if best and best.relative and "week" in found:
        return _weeks(found, first, hints, at)
    if best and not (best.relative and (hints.rate or errors)):
        return best
    if errors and not hints.rate:
        raise errors[0]
    if "seconds_of_week" in found:
        raise InputError(f"{at}: there are seconds of a GPS week, but no column with the week")
    stated = re.search(r"(?i)(?:rate|frequency)\W+([1-9][\d]*(?:\.\d+)?) ?Hz", sheet.title)
    if not (rate := hints.rate or (stated and float(stated[1]))):
        raise InputError(f"{at}: no column is the time; give --column time=HEADER, or --rate")
    return _counted(next(iter(found.get("counter", ())), None), rate, at)


def _counted(counter: Meaning | None, rate: float, at: str) -> Clock:
    """A clock from the sample counter, which may wrap at 16 bits, or else from the row number."""
    last = [-1.0, 0.0]  # the count as written, and what its wraps add

    def read(frame: pl.DataFrame) -> pl.Series:
        counts = last[0] + 1 + np.arange(frame.height)
        if counter:
            counts = cells.numbers(frame, counter.header, at).to_numpy()
        wraps = last[1] + 2**16 * np.cumsum(np.diff(counts, prepend=last[0]) < -(2**15))
        last[:] = counts[-1], wraps[-1]
        return pl.Series(np.round((counts + wraps) / rate * 1e6)).cast(pl.Int64, strict=False)

    return Clock(read, f"{repr(counter.header) if counter else 'rows'} at {rate:g} Hz", True)
