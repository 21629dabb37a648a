"""Numbers as people and spreadsheets write them."""

import re

import polars as pl

from fleetfuse.schemas.dataframes import ROW
from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.exports import unguarded
from fleetfuse.schemas.logs.sheet.units import UNITS, unit_named

_WITH_UNIT = r"^([-+−]?[\d.,][\d.,' \xa0]*?) ?([A-Za-z°µ][A-Za-z°µ/²^2 ]*)$"
_PART = r"([0-9]+(?:[.,][0-9]+)?)"
_ANGLE = (
    rf"(?i)^([NSEW])? ?([-+−])?{_PART}(?: ?[°º˚d: ] ?(?:{_PART}(?: ?['′’m: ] ?(?:{_PART}"
    r""" ?(?:"|''|″|”)?)?)?)?)? ?([NSEW])?$"""
)
MISSING = ["", "-", "na", "n/a", "#n/a", "null", "none", "nil", "--", "?", "unknown", "undefined"]


def text(frame: pl.DataFrame, header: str) -> pl.Series:
    values = frame[header].cast(pl.String).str.strip_chars()
    return values.set(values.str.to_lowercase().is_in(MISSING).fill_null(False), None)


def names(frame: pl.DataFrame, header: str) -> pl.Series:
    """Ids, of which NA may be one, without the apostrophe that guards a spreadsheet."""
    return unguarded(frame[header].cast(pl.String).str.strip_chars()).replace("", None)


def decimal(frame: pl.DataFrame, header: str) -> pl.Series:
    """The text of each number, with a point for a decimal comma and no grouping of thousands."""
    return _with_points(text(frame, header))


def _with_points(values: pl.Series) -> pl.Series:
    values = values.str.replace_all(r"[\s']", "").str.replace("−", "-")
    for group, point in ((",", r"\."), (r"\.", ",")):
        grouped = rf"^[-+]?[1-9]\d{{0,2}}(?:{group}\d{{3}})"
        proves = rf"{grouped}(?:(?:{group}\d{{3}})+$|(?:{group}\d{{3}})*{point}\d+$)"
        if values.str.contains(proves).any():
            fits = values.str.contains(rf"{grouped}+(?:{point}\d+)?$").fill_null(False)
            values = values.str.replace_all(group, "").zip_with(fits, values)
            break
    return values.str.replace(",", ".", literal=True)


def complaint(frame: pl.DataFrame, header: str, at: int, source: str, cause: str) -> InputError:
    shown = str(frame[header][at])[:40]
    return InputError(f"{source}, line {frame[ROW][at]}: {header} is {shown!r}, {cause}")


def _plain(frame: pl.DataFrame, header: str, source: str) -> tuple[pl.Series, pl.Series | None]:
    """The numbers, and where there is other text, if anywhere."""
    values = frame[header]
    if not (values.dtype.is_numeric() or values.dtype in (pl.String, pl.Null)):
        raise InputError(f"{source}: column {header} is {values.dtype}, not numbers")
    read, unread = values.cast(pl.Float64, strict=False), None
    if read.null_count() > values.null_count():
        cleaned = decimal(frame, header)
        read = cleaned.cast(pl.Float64, strict=False)
        unread = read.is_null() & cleaned.is_not_null()
    return read.fill_nan(None), unread if unread is not None and unread.any() else None


def numbers(frame: pl.DataFrame, header: str, source: str) -> pl.Series:
    """A column as numbers, with null for what is missing. Other text is refused."""
    read, unread = _plain(frame, header, source)
    if unread is not None:
        raise complaint(frame, header, unread.arg_true()[0], source, "which is not a number")
    return read


def unit_in_cells(frame: pl.DataFrame, header: str, quantity: str) -> str | None:
    """The unit of the first cell, if it is written as 36 km/h is."""
    if frame[header].dtype != pl.String or quantity == "latlon":
        return None
    first = frame[header].head(1000).str.extract(_WITH_UNIT, 2).drop_nulls().head(1)
    return unit_named(first[0], quantity) if len(first) else None


def _degrees(cells: pl.Series, sides: str) -> pl.Series:
    """From 33.45S, S 33° 27.0' and the like. `sides` are the positive and the negative one."""
    before, sign, *parts, after = cells.str.extract_groups(_ANGLE).struct.unnest()
    degrees, minutes, seconds = (part.str.replace(",", ".").cast(pl.Float64) for part in parts)
    minutes, seconds = minutes.fill_null(0), seconds.fill_null(0)
    side = before.fill_null(after).str.to_uppercase().fill_null(sides[0])
    is_negative = (side == sides[1]) | sign.is_in(["-", "−"]).fill_null(False)
    angles = (degrees + minutes / 60 + seconds / 3600) * (1 - 2 * is_negative.cast(pl.Int8))
    return angles.set(~side.is_in(list(sides)) | (minutes >= 60) | (seconds > 60), None)


def measures(
    frame: pl.DataFrame, header: str, role: str, quantity: str, unit: str, source: str
) -> tuple[pl.Series, pl.Series | None]:
    """A column in this unit, though its cells may state their own, and where it has other text."""
    read, unread = _plain(frame, header, source)
    is_angle = quantity == "latlon" and unit == "deg" and frame[header].dtype == pl.String
    if is_angle and frame[header].str.contains(" ", literal=True).any():
        # Spaces may part degrees from minutes, where elsewhere they would part thousands.
        spaced = frame[header].str.contains(r"\d \d").fill_null(False)
        unread = spaced if unread is None else unread | spaced
    if unread is None or not unread.any():
        return read, None
    cells = text(frame, header)
    if quantity == "latlon":
        stated = _degrees(cells, "NS" if role == "lat" else "EW")
    else:
        number, written = cells.str.extract_groups(_WITH_UNIT).struct.unnest()
        found = {each: unit_named(each, quantity) for each in written.drop_nulls().unique()}
        factors = {
            each: UNITS[quantity][u] / UNITS[quantity][unit] for each, u in found.items() if u
        }
        scale = written.replace_strict(factors, default=None, return_dtype=pl.Float64)
        stated = _with_points(number).cast(pl.Float64, strict=False) * scale
    unread &= stated.is_null()
    return stated.zip_with(
        stated.is_not_null(), read.set(unread, None)
    ), unread if unread.any() else None


def ungrouped(frame: pl.DataFrame, header: str, like: str) -> pl.DataFrame:
    """Takes 1,640 as over a thousand if the column `like` has decimal points, and the reverse."""
    if frame.select(header, like).dtypes != [pl.String] * 2:
        return frame
    group = "." if frame[like].head(1000).str.contains(",", literal=True).any() else ","
    marked = frame[header].filter(frame[header].str.contains(group, literal=True))
    if marked.str.contains(rf"^\s*-?[1-9]{re.escape(group)}\d{{3}}(?:\s*[a-z]+)?\s*$").all():
        return frame.with_columns(pl.col(header).str.replace(group, "", literal=True))
    return frame
