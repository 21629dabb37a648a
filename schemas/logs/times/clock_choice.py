"""Which of a sheet's clocks gives the time of its rows."""

import re
from collections.abc import Sequence

import numpy as np

from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.logs.sheet import cells
from fleetfuse.schemas.logs.sheet.headers import CALENDAR_PARTS, Meaning
from fleetfuse.schemas.logs.times import clocks
from fleetfuse.schemas.logs.times.clocks import Clock, Setting

MOST_COMPARED = 5_000  # rows
FINE_SHARE = 0.6  # of the different readings that a clock must tell apart
AGREEING = 1.0  # s within which two clocks are as good as each other
GPS_AHEAD = 16.5, 19.5  # s by which a column that is in GPS time is ahead
LONGEST_DELAY = 3e7  # s, a year; clocks that are further apart count from different epochs
# A fix is stamped when it is made, then perhaps by the tracker, and last by the server.
RECEIVER, TRACKER, UNNAMED, SERVER = range(4)
_STAGES = {
    SERVER: "server|receiv|created",
    RECEIVER: "gps|gnss|fix|position|locat|measured|observed",
    TRACKER: "device|event|record",
}


def _stage(time: Meaning) -> int:
    return next((n for n, words in _STAGES.items() if re.search(words, time.name)), UNNAMED)


def _best(usable: Sequence[tuple[Meaning, Clock]], setting: Setting) -> Clock:
    """The leftmost that is absolute and fine enough, unless another is that of the fixes."""
    sample, times, doubts = setting.first.head(MOST_COMPARED), {}, {}
    for time, clock in usable:
        doubts[time.header] = said = list[str]()
        times[time.header] = clock.start(said.append)(sample)
    counts = {header: each.drop_nulls().n_unique() for header, each in times.items()}
    place = [header for role in ("lat", "lon") if (header := setting.header(role))]
    needed = max(counts.values())
    if place and not setting.has_imu:
        needed = min(needed, sample.select(place).n_unique())
    fine = [each for each in usable if counts[each[0].header] >= FINE_SHARE * needed]
    fine = [each for each in fine if not each[1].relative] or fine
    if setting.has_imu or fine[0][1].relative:
        return fine[0][1]
    (usual, clock), (own, better) = fine[0], min(fine, key=lambda each: _stage(each[0]))
    if own is usual:  # of two that are alike, one may state its zone
        alike = (each for each in fine if _stage(each[0]) == _stage(usual))
        own, better = min(alike, key=lambda each: bool(doubts[each[0].header]))
    lags = (times[usual.header] - times[own.header]).drop_nulls().to_numpy() / 1e6
    lag = float(np.median(lags)) if len(lags) else 0.0
    is_late = len(lags) and np.quantile(np.abs(lags), 0.9) > AGREEING
    is_alike = abs(lag) < LONGEST_DELAY and not GPS_AHEAD[0] < -lag < GPS_AHEAD[1]
    return better if is_late and is_alike else clock


def clock_of(setting: Setting) -> Clock:
    clock = _main_clock(setting)
    return clocks.with_fraction(clock, setting) if "fraction" in setting.found else clock


def _main_clock(setting: Setting) -> Clock:
    """An absolute time where there is one, then a relative one, then a counter."""
    (sheet, found, first, hints), at = setting, setting.sheet.source
    if "week" in found and "seconds_of_week" in found and "time" not in hints.columns:
        return clocks.weeks(setting)
    usable, errors = [], []
    seconds = [] if "minute" in found else found.get("second", [])
    for time in found.get("time") or found.get("date") or seconds:
        if cells.text(first, time.header).is_not_null().any():
            try:
                clock = clocks.of_column(time, setting)
                clock.start(lambda _: None)(first.head(1))
                usable.append((time, clock))
            except InputError as error:
                errors.append(error)
    is_absolute = any(not clock.relative for _, clock in usable)
    if not is_absolute and "time" not in hints.columns and found.keys() >= {*CALENDAR_PARTS[:-1]}:
        return clocks.from_parts(setting)
    if errors and all(_stage(time) == SERVER for time, _ in usable) and not hints.rate:
        raise errors[0]  # its time is no stand-in for one that a flag could make readable
    best = _best(usable, setting) if len(usable) > 1 else usable[0][1] if usable else None
    if best and best.relative and "week" in found:
        return clocks.weeks(setting)
    if best and not (best.relative and (hints.rate or errors)):
        return best
    if errors and not hints.rate:
        raise errors[0]
    if "seconds_of_week" in found:
        raise InputError(f"{at}: there are seconds of a GPS week, but no column with the week")
    stated = re.search(r"(?i)(?:rate|frequency)\W+([1-9][\d]*(?:\.\d+)?) ?Hz", sheet.title)
    if not (rate := hints.rate or (stated and float(stated[1]))):
        raise InputError(f"{at}: no column is the time; give --column time=HEADER, or --rate")
    return clocks.counted(setting.header("counter"), rate, at)
