"""GPS time, which counts weeks from 1980 and has no leap seconds."""

from bisect import bisect_right
from datetime import UTC, datetime

DAY_US = 86_400_000_000
WEEK_US = 7 * DAY_US
GPS_EPOCH_US = 315_964_800 * 10**6
# GPS time was 13 s ahead of UTC in 2001, and gained a second at the start of each of these months.
FIRST_LEAP, LEAPS = 13, ((2006, 1), (2009, 1), (2012, 7), (2015, 7), (2017, 1))
LEAPS_GPS_US = [
    (round(datetime(year, month, 1, tzinfo=UTC).timestamp()) + FIRST_LEAP + n) * 10**6
    for n, (year, month) in enumerate(LEAPS, 1)
]


def leap_us(gps_us: int) -> int:
    """How far GPS time is ahead of UTC, at a GPS time that is counted from 1970."""
    return (FIRST_LEAP + bisect_right(LEAPS_GPS_US, gps_us)) * 10**6


def nearest(time_of_day_us: int, near_us: int) -> int:
    """The time with this time of day that is nearest to another time."""
    return near_us + (time_of_day_us - near_us + DAY_US // 2) % DAY_US - DAY_US // 2
