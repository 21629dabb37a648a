"""Whether the fixes make sense as drives: one place at a time, at a road's speed, on one datum."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from fleetfuse.schemas.errors import InputError, Warn
from fleetfuse.schemas.logs.assembly.parts import Part
from fleetfuse.schemas.logs.columns.identity import jumps_of
from fleetfuse.schemas.logs.hints import Hints
from fleetfuse.schemas.logs.sheet.headers import listed

MOST_FIXES = 1_000_000  # of a log that are looked at
NOTED_JUMP = 1_000.0  # m; the filter copes with smaller ones without a word
MOST_PLACES = 3.0  # for each stamp, on average; more mean that the time has lost its last digits
SHAPE = ("vehicle_id", "time_us", "lat", "lon", "horizontal_sigma")


def _earliest(part: Part) -> pl.DataFrame:
    """By time and not by row, since a fleet's export is often sorted by vehicle."""
    rows = part.scan()
    rows = rows.select(name for name in SHAPE if name in rows.collect_schema())
    if part.rows > MOST_FIXES:
        end_us = rows.select(pl.col("time_us").quantile(MOST_FIXES / part.rows)).collect().item()
        rows = rows.filter(pl.col("time_us") <= end_us).head(2 * MOST_FIXES)
    return rows.collect()


def _check_track(part: Part, hints: Hints, warn: Warn) -> None:
    fixes = _earliest(part)
    if is_renamed := bool(hints.vehicle_id) and len(part.ids) > 1:
        fixes = fixes.drop("vehicle_id")
    jumps = jumps_of(fixes)
    found = f"{part.source}: the track jumps {jumps.number} time(s)"
    found += f", by up to {jumps.longest / 1e3:.1f} km"
    if jumps.show_several and is_renamed:
        raise InputError(f"{found}: it has {len(part.ids)} vehicles, so leave out --vehicle")
    if jumps.show_several and not hints.vehicle_id:
        unused = f" (it has {listed(part.unused)})" if part.unused else ""
        raise InputError(
            f"{found}, so it is of several vehicles, or its clock steps back; name the column of "
            f"ids with --column vehicle_id=HEADER{unused}, or give --vehicle ID if it is one"
        )
    if is_renamed:
        warn(f"{part.source}: --vehicle makes one of its {len(part.ids)} vehicles")
    if jumps.are_constant and not jumps.back_and_forth:
        warn(f"{found}, faster than a vehicle drives; check the time's unit, or give --unit time")
    elif jumps.longest > NOTED_JUMP or jumps.are_constant:
        warn(f"{found}; if it is of several vehicles, give --column vehicle_id=HEADER")
    keys = [name for name in SHAPE[:2] if name in fixes.columns]
    stamps = fixes.n_unique(keys)
    if fixes.height > MOST_PLACES * stamps:
        places = fixes.n_unique([*keys, "lat", "lon"])
        if places > MOST_PLACES * stamps:
            warn(
                f"{part.source}: {places} positions have only {stamps} different times; the time "
                "has lost its last digits, as it does in a spreadsheet"
            )


def _check_datum(parts: Sequence[Part], warn: Warn) -> None:
    """Beside heights above the ellipsoid, those above sea level would make a step."""
    for part in (part for part in parts if part.is_sea_level):
        others = (
            p for p in parts if not p.is_sea_level and (p.ids & part.ids or p.ids == part.ids)
        )
        cause = f"{part.source}: its heights are above sea level, with no geoid separation"
        if any(map(_has_heights, others)):
            part.factors["height"] = np.nan
            warn(f"{cause}, and another log's are above the ellipsoid; they are left out")
        else:
            warn(f"{cause}; they are kept so, though the tables' are above the ellipsoid")


def _has_heights(part: Part) -> bool:
    rows = part.scan()
    return "height" in rows.collect_schema() and rows.select("height").count().collect().item() > 0


def check(parts: Sequence[Part], hints: Hints, warn: Warn) -> None:
    fixes = [part for part in parts if part.kind == "gnss"]
    for part in fixes:
        _check_track(part, hints, warn)
    _check_datum(fixes, warn)
