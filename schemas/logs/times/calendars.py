"""Dates and times of day as people write them."""

import re
from datetime import UTC, datetime
from typing import NamedTuple

import polars as pl

from fleetfuse.schemas.logs.sheet.zones import offset_named
from fleetfuse.schemas.receivers.gps_time import DAY_US

CENTURY_YEAR = 80  # of two digits, from which it is 19xx: GPS time begins in 1980
YEARS = 1900, 2200  # outside these, a format has misread the year
# The first letters of each month, in English and then in German, French and Spanish.
_MONTHS = ["jan|ene", "feb|fév", "mar|mär|mrz", "apr|avr|abr", "may|mai", "jun|juin"]
_MONTHS += ["jul|juil", "aug|aoû|ago", "sep", "oct|okt", "nov", "dec|dez|déc|dic"]
_FIELD = r"[0-9]{1,4}|[a-zäéû]{3,9}"
_BETWEEN = r"(?:st|nd|rd|th)?[-/., ]+"
_PATTERN = (
    r"(?i)^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+)?"
    rf"(?<a>{_FIELD}){_BETWEEN}(?<b>{_FIELD}){_BETWEEN}(?<c>[0-9]{{1,4}})\.?"
    r"(?:(?:,? at |[T_, ]+| - )(?<hour>[0-9]{1,2})[:.h-](?<minute>[0-9]{2})"
    r"(?:[:.-](?<second>[0-9]{2})(?:[.,](?<fraction>[0-9]+))?)?"
    r"\s*(?:(?<half>[ap])\.? ?m\.?)?\s*(?<zone>(?:[a-z]{1,4} ?)?(?:[-+][0-9:]{1,5})?)(?: \(.*\))?"
    r")?$"  # a spreadsheet writes midnight as the date alone
)
_COMPACT = (
    (
        r"^([0-9]{4})([0-9]{2})([0-9]{2})[T_ -]?([0-9]{2}):?([0-9]{2}):?([0-9]{2})",
        "$1-$2-$3 $4:$5:$6",
    ),
    (
        r"^([0-9]{2})([0-9]{2})([0-9]{2})[T_ -]?([0-9]{2}):?([0-9]{2}):?([0-9]{2})",
        "$1-$2-$3 $4:$5:$6",
    ),
    (r"(?:^|([ T_]))([0-9]{2})([0-9]{2})([0-9]{2})(\.[0-9]+)?(Z?)$", "${1}$2:$3:$4$5$6"),
    (r"(:[0-9]{2}:[0-9]{2})([0-9]{3})$", "$1.$2"),
)
_YEAR_LAST = r"^([A-Za-z ]+[0-9]{1,2}) ([0-9]+:.*) ([0-9]{4})$"  # as C and Java print a date
ISO_FORMATS = ("%Y-%m-%dT%H:%M:%S%.f", "%Y-%m-%d %H:%M:%S%.f")
# With a year of four digits, which strftime reads rightly and quickly.
PLAIN = r"(?:\d{4}[/.]\d\d?[/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}) \d\d?:\d\d:\d\d(?:\.\d+)?"
ORDERS = ("ymd", "dmy", "mdy")


class Parsed(NamedTuple):
    """Times that could not be read are null."""

    wall_us: pl.Series  # as if the clock showed UTC
    zones: pl.Series  # as written, or empty


def fields_of(text: pl.Series) -> pl.DataFrame:
    """The date's three fields `a`, `b` and `c` as written, and those of the time and zone."""
    if text.str.contains(r"^[0-9]{6}|[ T_][0-9]{6}").any():
        for pattern, replacement in _COMPACT:
            text = text.str.replace(pattern, replacement)
    if text.head(1).str.contains(_YEAR_LAST).any():
        text = text.str.replace(_YEAR_LAST, "$1 $3 $2")
    return text.str.extract_groups(_PATTERN).struct.unnest()


def _month(written: pl.Series) -> pl.Series:
    numbers = written.cast(pl.Int32, strict=False)
    if numbers.null_count() == written.null_count():
        return numbers
    names = written.drop_nulls().unique()
    known = {
        name: number
        for name in names
        for number, month in enumerate(_MONTHS, 1)
        if re.match(month, name.lower())
    }
    return numbers.fill_null(written.replace_strict(known, default=None, return_dtype=pl.Int32))


def from_fields(fields: pl.DataFrame, order: str) -> Parsed:
    year, month, day = (fields["abc"[order.index(part)]] for part in "ymd")
    years, days = year.cast(pl.Int32, strict=False), day.cast(pl.Int32, strict=False)
    is_short, months = year.str.len_bytes() == 2, _month(month)
    centuries = 19 + (years < CENTURY_YEAR).cast(pl.Int32)
    years += 100 * centuries * is_short.cast(pl.Int32)
    stamp = (years * 10_000 + months * 100 + days).set((days > 31) | (months > 12), None)
    dates = stamp.cast(pl.String).str.to_date("%Y%m%d", strict=False)

    hour, minute, second = (
        pl.col(name).cast(pl.Int64).fill_null(0) for name in ("hour", "minute", "second")
    )
    half = pl.col("half").str.to_lowercase()
    fraction = pl.col("fraction").str.head(6).str.pad_end(6, "0").cast(pl.Int64).fill_null(0)
    hour = (
        pl.when(half.is_null() | (hour > 12)).then(hour).otherwise(hour % 12 + 12 * (half == "p"))
    )
    of_day_us = ((hour * 60 + minute) * 60 + second) * 1_000_000 + fraction
    is_time = (of_day_us <= DAY_US + 1_000_000) & (minute < 60) & (second <= 60)
    is_time &= pl.lit(years).is_between(*YEARS)
    wall_us = pl.when(is_time).then(pl.lit(dates).cast(pl.Int64) * DAY_US + of_day_us)
    return Parsed(fields.select(wall_us).to_series(), fields["zone"].fill_null(""))


def from_format(text: pl.Series, form: str) -> Parsed:
    """By a format of strftime. It raises polars' error if it is none."""
    times = text.str.to_datetime(form, time_unit="us", strict=False)
    is_zoned = isinstance(times.dtype, pl.Datetime) and times.dtype.time_zone
    is_misread = ~times.dt.year().is_between(*YEARS).fill_null(True)
    zone = "Z" if is_zoned or form.endswith("Z") else ""
    return Parsed(
        times.dt.epoch("us").set(is_misread, None), pl.repeat(zone, len(text), eager=True)
    )


def iso_format_of(sample: pl.Series) -> str | None:
    """The form of ISO 8601 that the first has, if any, because that is far quicker to read."""
    forms = (form + zone for form in ISO_FORMATS for zone in ("", "Z", "%#z"))
    fitting = (form for form in forms if from_format(sample.head(1), form).wall_us.count())
    return next(fitting, None)


def order_of(form: str) -> str | None:
    """The order of day, month and year in a format of strftime."""
    order = "".join(re.findall("%-?([Yymd])", re.sub("%[bB]", "%m", form))).lower()
    return order if order in ORDERS else None


def fitting_orders(sample: pl.Series) -> dict[str, pl.Series]:
    """The orders of the date that read most of these, each with its times. The usual is first."""
    fields, first = fields_of(sample), str(sample[0])
    orders = list(ORDERS)
    if re.search(r"^\d\d?(?:/\d\d?/|[-/. ]*[A-Za-z]{3})|^[A-Za-z]", first):
        orders.remove("ymd")
    elif re.match(r"\d\d?\.\d\d?\.", first):
        orders = ["dmy"]
    elif re.match(r"\d{6}", first):
        orders.remove("mdy")
    times = {order: from_fields(fields, order).wall_us for order in orders}
    soon_us = round(datetime.now(UTC).timestamp() * 1e6) + 2 * DAY_US
    counts = {order: (each.count(), (each < soon_us).all()) for order, each in times.items()}
    fitting: dict[str, pl.Series] = {}
    for order, each in times.items():
        if counts[order] == max(counts.values()) and not any(map(each.equals, fitting.values())):
            fitting[order] = each
    return fitting


def format_like(text: str, order: str) -> str:
    """A --time-format that reads this text in this order."""
    mark = next(iter(re.findall(r"^\d{1,4}([-/.])", text)), "")
    is_long = re.match(r"\d{4}[-/.]|\d\d?[-/.]\d\d?[-/.]\d{4}|\d{8}\b", text)
    date = mark.join("%Y" if part == "y" and is_long else f"%{part}" for part in order)
    return f"{date} %H:%M:%S%.f"


def offsets_of(zones: pl.Series) -> pl.Series:
    """Microseconds ahead of UTC, or null where no known zone is written."""
    known = {zone: offset_named(zone) for zone in zones.unique().drop_nulls()}
    return zones.replace_strict(known, default=None, return_dtype=pl.Int64)
