"""Whether the tracks of one file are of one vehicle or of several, and of which."""

import heapq
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence

import polars as pl

from fleetfuse.schemas.logs.sheet.physics import EARTH_RADIUS
from fleetfuse.schemas.screening import EARLIEST_US

NEAR = 500.0  # m between the end of a track and the start of one that carries it on
FAR = 5_000.0  # m; a receiver's first fix after a pause may be wrong by less
FASTEST = 300.0  # m/s at which a receiver gets anywhere between two tracks, even by air
ZIGZAG = 3.0  # times the vehicles' own paths, from which one path through all points is not real
ISO = "%Y-%m-%dT%H:%M:%S%.f"


def _numbers(frames: Iterable[pl.DataFrame]) -> pl.DataFrame:
    """The points whose time and place can be read, in the order of their times."""
    text = pl.col("time").str.replace(" ", "T").str.replace("(?i)z$", "+00:00")
    time_us = pl.coalesce(
        text.str.to_datetime(form, time_unit="us", strict=False).dt.epoch("us")
        for form in (f"{ISO}%#z", ISO)
    )
    place = pl.col("lat", "lon").str.replace(",", ".").cast(pl.Float64, strict=False).fill_nan(None)
    points = pl.concat(frame.select("track", "label", place, time_us=time_us) for frame in frames)
    is_real = (pl.col("time_us") >= EARLIEST_US) & ((pl.col("lat") != 0) | (pl.col("lon") != 0))
    return points.filter(is_real).drop_nulls(["lat", "lon"]).sort("time_us", maintain_order=True)


def _metres_from(lat: pl.Expr, lon: pl.Expr) -> pl.Expr:
    east = ((pl.col("lon") - lon + 180) % 360 - 180) * lat.radians().cos()
    return (east**2 + (pl.col("lat") - lat) ** 2).sqrt() * math.radians(EARTH_RADIUS)


def labels_are_ids(frames: Iterable[pl.DataFrame]) -> bool:
    """Whether single points are named after their vehicles, and not after a time or a state."""
    points = _numbers(frames)
    step = _metres_from(pl.col("lat").shift(), pl.col("lon").shift())
    merged, apart, labels = points.select(
        merged=step.over("track").sum(),
        apart=step.over("track", "label").sum(),
        labels=pl.struct("track", "label").n_unique(),
    ).row(0)
    return bool(2 * labels <= points.height and merged > ZIGZAG * apart + NEAR)


def _spans(frames: Iterable[pl.DataFrame], names: Sequence[str]) -> pl.DataFrame:
    """A row for each track, in the order of their starts, with where and when it ends."""
    ends = pl.col("time_us", "lat", "lon")
    spans = _numbers(frames).group_by("track").agg(ends.first(), ends.last().name.prefix("end_"))
    named = spans.with_columns(name=pl.Series(names, dtype=pl.String).gather(spans["track"]))
    return named.sort("time_us", "end_time_us", "track")


def _are_several(spans: pl.DataFrame) -> bool:
    start_us, name = pl.col("time_us"), pl.col("name")
    pause_us = start_us - pl.col("end_time_us").cum_max().shift()
    jump = _metres_from(pl.col("end_lat").shift(), pl.col("end_lon").shift())
    overlap = (pause_us < 0) | ((start_us == start_us.shift()) & (jump > 0))
    too_far = (jump > FAR) & (jump > FASTEST * pause_us / 1e6)
    # One owner may use a name again, but then each track begins where the last one ended.
    comes_back = (name != "") & ~name.is_first_distinct() & (name != name.shift())
    return bool(spans.select((overlap | too_far | (comes_back & (jump > NEAR))).any()).item())


def vehicle_ids(
    frames: Iterable[pl.DataFrame], names: Sequence[str], names_are_ids: bool
) -> list[str] | None:
    """An id for each track, or None if they are the trips of one vehicle that has no id."""
    ids = [name or f"track {number + 1}" for number, name in enumerate(names)]
    if names_are_ids:
        return ids
    if len(names) < 2 or not _are_several(spans := _spans(frames, names)):
        return None
    # Tracks of one name that run at the same time are numbered, as "van" and "van (2)".
    taken = set(ids)
    busy_until: dict[str, list[tuple[int, str]]] = defaultdict(list)
    for track, start_us, end_us in spans.select("track", "time_us", "end_time_us").iter_rows():
        name, others = ids[track], busy_until[ids[track]]
        if others and others[0][0] <= start_us:
            ids[track] = heapq.heappop(others)[1]
        elif others:
            number = len(others) + 1
            while f"{name} ({number})" in taken:
                number += 1
            ids[track] = f"{name} ({number})"
            taken.add(ids[track])
        heapq.heappush(others, (max(end_us, start_us + 1), ids[track]))
    return ids
