"""A log's calendar times in UTC: as text, as a spreadsheet's serial days, or as digits in a row."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.json import iso_time
from fleetfuse.schemas.logs.hints import Hints
from fleetfuse.schemas.logs.sheet import cells, zones
from fleetfuse.schemas.logs.sheet.sheets import Sheet
from fleetfuse.schemas.logs.sheet.zones import HOUR_US, Zone
from fleetfuse.schemas.logs.times import calendars
from fleetfuse.schemas.logs.times.calendars import Parsed
from fleetfuse.schemas.receivers.gps_time import DAY_US

VEHICLE = "\0vehicle"  # a column with each row's vehicle, once that is known
MOST_SAMPLED = 4_000  # rows from which the order of day and month is told
CLOSER = 20  # times shorter, for a log to be a drive in one order of day and month and not another
SERIAL_EPOCH_DAYS = 25_569  # from a spreadsheet's day 0 to 1970
SET_BACK_SLACK_US = 600_000_000  # between the rows around a clock that was set back

Reader = Callable[[pl.DataFrame], pl.Series]
Doubt = Callable[[str], None]


class Written(NamedTuple):
    """Where a sheet has its calendar time."""

    header: str  # for messages
    text: Reader
    is_undated: bool = False  # the date is that of --start, and moves on at midnight


@dataclass
class Zoning:
    """What a sheet and the flags say about the zone of times that state none."""

    zone: Zone | None
    column: str | None = None  # with each row's offset
    doubt: str = ""  # to be told if any time needs it


def zoning_of(
    sheet: Sheet, header: str, column: str | None, first: pl.DataFrame, hints: Hints
) -> Zoning:
    if hints.time_zone:
        return Zoning(zones.zone_named(hints.time_zone))
    titles = re.findall(r"(?im)time ?zone\b(.*)", sheet.title)
    for text in (header, *titles):
        if stated := zones.IN_HEADER.search(text):
            name, offset = stated[0].strip(), zones.offset_named(stated[0])
            if offset and name.isalpha():  # people write CET all year
                doubt = f"{name} is taken as {offset / HOUR_US:+g} h all year; or give --time-zone"
                return Zoning(offset, doubt=doubt)
            if (zone := zones.zone_named(name) if offset is None else offset) is not None:
                return Zoning(zone)
    if hints.time_scale or "utc" in header.lower():
        return Zoning(0)
    names = (
        cells.text(first, column).drop_nulls().unique()
        if column
        else pl.Series([], dtype=pl.String)
    )
    if len(names) and not calendars.offsets_of(names).null_count():
        return Zoning(None, column, "some times have no zone and are taken as UTC")
    if len(names) == 1 and (zone := zones.zone_named(names[0])):
        return Zoning(zone, column)
    return Zoning(None, doubt="its times have no zone and are taken as UTC; or give --time-zone")


def _order(sample: pl.Series, at: str, doubt: Doubt) -> str:
    fitting = calendars.fitting_orders(sample)
    usual, *others = fitting
    if not others or not fitting[usual].count():
        return usual
    spans = {order: int(np.ptp(times.drop_nulls().to_numpy())) for order, times in fitting.items()}
    closest, second, *_ = sorted(spans, key=lambda order: spans[order])
    is_drive = spans[second] > CLOSER * spans[closest]
    if is_drive or re.match(r"\d{12}", sample[0]):  # one long number is made to sort, so year first
        order = closest if is_drive else usual
        example = iso_time(fitting[order].drop_nulls()[0])[:10]
        doubt(f"the first date is taken as {example}; or give --time-format")
        return order
    which = "day or month" if "ymd" not in fitting else "day or year"
    forms = " or ".join(repr(calendars.format_like(sample[0], order)) for order in fitting)
    raise InputError(f"{at}: {sample[0][:40]!r} could be {which} first; give --time-format {forms}")


def text_parser(
    written: Written, first: pl.DataFrame, hints: Hints, at: str, doubt: Doubt
) -> Callable[[pl.DataFrame], Parsed]:
    """Reads by the format that is given or plain to see, and else field by field."""
    sample = written.text(first).drop_nulls()
    sample = sample.gather_every(len(sample) // MOST_SAMPLED + 1)
    if sample.is_empty():
        raise InputError(f"{at}: no row has both a date and a time")
    form = hints.time_format or calendars.iso_format_of(sample)
    order = calendars.order_of(form) if form else _order(sample, at, doubt)
    if not form and re.fullmatch(calendars.PLAIN, sample[0]):
        form = calendars.format_like(sample[0], order or "ymd")

    def parse(frame: pl.DataFrame) -> Parsed:
        text = written.text(frame)
        try:
            parsed = calendars.from_format(text, form) if form else None
        except pl.exceptions.PolarsError as error:
            raise InputError(f"{at}: {written.header}: {str(error).splitlines()[0]}") from None
        if parsed is None or (order and parsed.wall_us.count() < text.count()):
            by_fields = calendars.from_fields(calendars.fields_of(text), order or "ymd")
            if parsed is None or by_fields.wall_us.count() > parsed.wall_us.count():
                parsed = by_fields
        if len(unread := (parsed.wall_us.is_null() & text.is_not_null()).arg_true()):
            cause = "which is no date and time; give --time-format"
            shown = frame.with_columns(text.alias(written.header))
            raise cells.complaint(shown, written.header, unread[0], at, cause)
        return parsed

    return parse


def serial_parser(header: str, at: str) -> Callable[[pl.DataFrame], Parsed]:
    """A serial day is written with eight to ten decimals, which are good to a millisecond."""

    def parse(frame: pl.DataFrame) -> Parsed:
        millis = (cells.numbers(frame, header, at) - SERIAL_EPOCH_DAYS) * (DAY_US / 1000)
        wall_us = millis.round().cast(pl.Int64, strict=False) * 1000
        return Parsed(wall_us, pl.repeat("", frame.height, eager=True))

    return parse


class CalendarReader:
    """Reads the batches of one sheet, in their order."""

    def __init__(
        self,
        header: str,
        parse: Callable[[pl.DataFrame], Parsed],
        zoning: Zoning,
        at: str,
        doubt: Doubt,
        is_undated: bool,
    ) -> None:
        self._header, self._parse, self._zoning = header, parse, zoning
        self._at, self._doubt, self._is_undated = at, doubt, is_undated
        self._local = zones.LocalTime(zoning.zone or 0, doubt)
        self._last_us, self._days = 0, 0  # of a time of day

    def __call__(self, frame: pl.DataFrame) -> pl.Series:
        wall_us, stated = self._parse(frame)
        if self._is_undated:
            wall_us = self._past_midnight(wall_us)
        if (column := self._zoning.column) and self._zoning.zone is None:
            stated = stated.zip_with(stated != "", cells.text(frame, column).fill_null(""))
        is_alike = (stated == stated[0]).all()  # as is usual, and far quicker
        utc_us = wall_us - calendars.offsets_of(stated.head(1) if is_alike else stated)
        if utc_us.count() == wall_us.count():
            return utc_us
        if self._zoning.zone is None and len(odd := (utc_us.is_null() & (stated != "")).arg_true()):
            cause = "whose zone is not known or could be several; give --time-zone"
            raise cells.complaint(frame, self._header, odd[0], self._at, cause)
        vehicles = frame.get_column(VEHICLE, default=pl.repeat("", frame.height, eager=True))
        utc_us = utc_us.fill_null(self._local.to_utc(wall_us, vehicles))
        if len(skipped := (utc_us.is_null() & wall_us.is_not_null()).arg_true()):
            cause = f"which {self._zoning.zone} skips in spring; give the right --time-zone"
            raise cells.complaint(frame, self._header, skipped[0], self._at, cause)
        if self._zoning.doubt:
            self._doubt(self._zoning.doubt)
        self._check_steps(utc_us, vehicles)
        return utc_us

    def _past_midnight(self, wall_us: pl.Series) -> pl.Series:
        known = wall_us.forward_fill().fill_null(self._last_us).to_numpy()
        days = self._days + np.cumsum(np.diff(known, prepend=self._last_us) < -0.75 * DAY_US)
        self._last_us, self._days = int(known[-1]), int(days[-1])
        return wall_us + pl.Series(days * DAY_US)

    def _check_steps(self, utc_us: pl.Series, vehicles: pl.Series) -> None:
        if not (utc_us.diff() < 0).any():
            return
        rows = pl.DataFrame({"time": utc_us, "id": vehicles})
        steps = rows.select(pl.col("time").diff().over("id")).to_series().drop_nulls()
        for hours, cause in (
            (1, "as when summer time ends; give --time-zone, as in Europe/Berlin"),
            (12, "as on a clock of 12 hours; export it with AM and PM, or with 24 hours"),
        ):
            back = steps.is_between(-hours * HOUR_US, SET_BACK_SLACK_US - hours * HOUR_US)
            if back.any() and (steps > 0).sum() > (steps < 0).sum():
                self._doubt(f"the time steps back by {hours} h, {cause}")
