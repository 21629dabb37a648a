"""Time zones as people write them, and local time through the hour that autumn repeats."""

import functools
import re
from collections.abc import Callable

import numpy as np
import polars as pl

from fleetfuse.schemas.tables import Samples

HOUR_US = 3_600_000_000
JITTER_US = 120_000_000  # by which rows may be out of order without the clock having been set back
# Hours ahead of UTC. BST, CST, IST and others stand for several zones, so they are not here.
ABBREVIATIONS = {"UTC": 0, "GMT": 0, "Z": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1}
ABBREVIATIONS |= {"MESZ": 2, "EET": 2, "EEST": 3, "MSK": 3, "SAST": 2, "HKT": 8, "SGT": 8, "JST": 9}
ABBREVIATIONS |= {"KST": 9, "AWST": 8, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "EST": -5}
ABBREVIATIONS |= {"EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "BRT": -3}
_OFFSET = r"(?:UTC|GMT)? ?([-+−]) ?([01]?\d)(?::?([0-5]\d))?"
_REGION = r"(?:Africa|America|Asia|Atlantic|Australia|Europe|Indian|Pacific)/[A-Za-z_/-]+"
IN_HEADER = re.compile(
    rf"(?i)(?:(?<![a-z])(?=UTC|GMT)|(?<=[(\[ ])){_OFFSET}(?!\d)|{_REGION}"
    rf"|(?<![a-z])(?:{'|'.join(ABBREVIATIONS.keys() - {'Z', 'WEST'})})(?![a-z])(?! ?[-+−] ?\d)"
)

Zone = int | str  # µs ahead of UTC, or a name of the IANA database


def offset_named(text: str) -> int | None:
    if written := re.fullmatch(_OFFSET, text := text.strip().upper()):
        minutes = 60 * int(written[2]) + int(written[3] or 0)
        return minutes * 60_000_000 * (1 if written[1] == "+" else -1)
    return ABBREVIATIONS[text] * HOUR_US if text in ABBREVIATIONS else None


@functools.lru_cache(maxsize=64)
def zone_named(text: str) -> Zone | None:
    """As a setting, CET is the database's zone of that name, which has a summer time."""
    if not re.search(r"[-+−] ?\d", text) or text.startswith("Etc/"):
        try:
            pl.Series([0], dtype=pl.Datetime).dt.replace_time_zone(text)
            return text
        except pl.exceptions.PolarsError:
            pass
    return offset_named(text)


def _second_pass(early: Samples, late: Samples, before_us: int | None) -> tuple[Samples, bool]:
    """Which of one vehicle's rows are in the repeat of their hour, and whether anything shows it.

    `early` and `late` are each row's two readings, and `before_us` is the time of the row before.
    """
    is_late, is_shown = np.zeros(len(early), bool), True
    edges = np.flatnonzero(np.diff(np.r_[False, early != late, False]))
    for start, end in edges.reshape(-1, 2):
        last_us = early[start - 1] if start else before_us
        steps = np.diff(early[start:end], prepend=early[start] if last_us is None else last_us)
        gap_before = np.inf if last_us is None else steps[0]
        gap_after = early[end] - late[end - 1] if end < len(early) else np.inf
        if (steps < -JITTER_US).any():
            is_late[start + int(steps.argmin()) : end] = True
        else:
            is_late[start:end] = gap_after < min(gap_before, HOUR_US)
            is_shown &= bool(min(gap_before, gap_after) < HOUR_US)
    return is_late, is_shown


class LocalTime:
    """Turns a zone's wall-clock times into UTC, batch by batch. A missing hour gives nulls."""

    def __init__(self, zone: Zone, doubt: Callable[[str], None]) -> None:
        self._zone, self._doubt = zone, doubt
        self._last_us: dict[str | None, int] = {}  # for each vehicle
        self._order = 0  # 1 if the oldest row is first, and -1 if the newest is

    def to_utc(self, wall_us: pl.Series, vehicles: pl.Series) -> pl.Series:
        if isinstance(zone := self._zone, int):
            return wall_us - zone
        wall = wall_us.cast(pl.Datetime("us")).dt
        early = wall.replace_time_zone(zone, ambiguous="earliest", non_existent="null").dt.epoch()
        late = wall.replace_time_zone(zone, ambiguous="latest", non_existent="null").dt.epoch()
        rows = pl.DataFrame({"early": early, "late": late, "id": vehicles}).with_row_index()
        rows = rows.filter(early.is_not_null())
        if not self._order:
            steps = rows.select(pl.col("early").diff().over("id").sign().sum()).item()
            self._order = -1 if steps < 0 else 1
        if self._order < 0:  # with time reversed, the later reading comes first
            rows = rows.with_columns(early=-pl.col("late"), late=-pl.col("early"))
        if (early != late).any():
            for (vehicle,), own in rows.group_by("id"):
                first, second = own["early"].to_numpy(), own["late"].to_numpy()
                is_late, is_shown = _second_pass(first, second, self._last_us.get(vehicle))
                times = np.where(is_late, second, first)
                early.scatter(own["index"], times * self._order)
                self._last_us[vehicle] = int(times[-1])
                if not is_shown:
                    self._doubt(
                        f"rows lie in the hour that {zone} repeats in autumn, and nothing shows "
                        "in which; to choose, give the offset, as in --time-zone +01:00"
                    )
        else:
            self._last_us |= dict(rows.group_by("id").agg(pl.col("early").last()).iter_rows())
        return early
