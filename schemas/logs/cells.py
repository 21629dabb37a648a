"""Numbers as people and spreadsheets write them."""

import polars as pl

from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.frames import ROW

MISSING = ["", "-", "na", "n/a", "#n/a", "null", "none"]


def text(frame: pl.DataFrame, header: str) -> pl.Series:
    values = frame[header].cast(pl.String).str.strip_chars()
    return values.set(values.str.to_lowercase().is_in(MISSING).fill_null(False), None)


def decimal(frame: pl.DataFrame, header: str) -> pl.Series:
    """The text of each number, with a point for a decimal comma and no grouping of thousands."""
    values = text(frame, header).str.replace_all(r"[\s']", "").str.replace("−", "-")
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


def numbers(frame: pl.DataFrame, header: str, source: str) -> pl.Series:
    """A column as numbers, with null for what is missing. Other text is refused."""
    values = frame[header]
    if not (values.dtype.is_numeric() or values.dtype in (pl.String, pl.Null)):
        raise InputError(f"{source}: column {header} is {values.dtype}, not numbers")
    read = values.cast(pl.Float64, strict=False)
    if read.null_count() > values.null_count():
        cleaned = decimal(frame, header)
        read = cleaned.cast(pl.Float64, strict=False)
        if len(unread := (read.is_null() & cleaned.is_not_null()).arg_true()):
            raise complaint(frame, header, unread[0], source, "which is not a number")
    return read.fill_nan(None)
