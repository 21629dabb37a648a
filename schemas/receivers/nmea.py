"""NMEA 0183: the sentences of one epoch, merged into one fix."""

import math
from contextlib import suppress
from datetime import date

import msgspec

from fleetfuse.schemas import stored_names

KNOT = 1852 / 3600  # m/s
METRES_PER_DOP = 3.0  # a stand-in where there is no GST; the filter learns the real accuracy
TIME_FIELD = {"GGA": 1, "RMC": 1, "GNS": 1, "GST": 1, "ZDA": 1, "GLL": 5}
POSITION_RANK = {"GLL": 1, "RMC": 2, "GNS": 3, "GGA": 4}
MEASURED_MODES = set("ADPRF")  # the others are estimated, manual, simulated or none
_EPOCH_DAY = date(1970, 1, 1).toordinal()
_MOST_FIELDS = 18


def _number(text: str) -> float:
    try:
        return value if math.isfinite(value := float(text)) else math.nan
    except ValueError:
        return math.nan


def _degrees(text: str, side: str, sides: tuple[str, str]) -> float:
    degrees, minutes = divmod(_number(text), 100)
    if side not in sides or not (degrees >= 0 and minutes <= 60):
        return math.nan
    return (degrees + minutes / 60) * (1 if side == sides[0] else -1)


def time_of_day_us(fields: list[str]) -> int | None:
    text = fields[place] if len(fields) > (place := TIME_FIELD[fields[0]]) else ""
    if len(text) < 6 or not text[:6].isdecimal():
        return None
    hours, minutes, seconds = int(text[:2]), int(text[2:4]), _number(text[4:])
    if hours < 24 and minutes < 60 and seconds < 60:  # a leap second has no Unix time
        return (hours * 3600 + minutes * 60) * 10**6 + round(seconds * 1e6)
    return None


def day_of(fields: list[str]) -> int | None:
    """Days since 1970, if the sentence states a date."""
    with suppress(ValueError, IndexError, OverflowError):
        if fields[0] == "ZDA":
            return date(int(fields[4]), int(fields[3]), int(fields[2])).toordinal() - _EPOCH_DAY
        if fields[0] == "RMC" and len(text := fields[9]) == 6 and text.isdecimal():
            year = 1980 + (int(text[4:]) - 80) % 100
            return date(year, int(text[2:4]), int(text[:2])).toordinal() - _EPOCH_DAY
    return None


class Epoch(msgspec.Struct, rename=stored_names.key_of(stored_names.NMEA_EPOCH)):
    time_of_day_us: int
    day: int | None = None
    rank: int = 0  # of the sentence that gave the position
    dead_reckoned: bool = False
    values: dict[str, float] = msgspec.field(default_factory=dict)

    def fix(self) -> dict[str, float] | None:
        if self.rank == 0 or self.dead_reckoned:
            return None
        values = dict(self.values)
        for sigma, dop in (("horizontal_sigma", "hdop"), ("vertical_sigma", "vdop")):
            values.setdefault(sigma, values.pop(dop, math.nan) * METRES_PER_DOP)
        if values.pop("flat", False):
            values.pop("height", None)
        if "vel_north" in values:  # another sentence had the course
            values.pop("ground_speed", None)
        return values

    def read(self, fields: list[str]) -> None:
        kind, f = fields[0], fields + [""] * (_MOST_FIELDS - len(fields))
        if kind == "GGA":
            self.dead_reckoned |= f[6] == "6"
            if 1 <= _number(f[6]) <= 5 or f[6] == "9":  # 9 is NovAtel's SBAS
                self._place(kind, f[2:6])
                self._rise(f[9], f[11], f[8])
        elif kind == "GNS" and MEASURED_MODES & set(f[6]):
            self._place(kind, f[2:6])
            self._rise(f[9], f[10], f[8])
        elif kind == "RMC" and self._is_measured(f[2], f[12]):
            self._place(kind, f[3:7])
            self._move(_number(f[7]) * KNOT, f[8])
        elif kind == "GLL" and self._is_measured(f[6], f[7]):
            self._place(kind, f[1:5])
        elif kind == "VTG" and (f[2] == "T" or f[6] == "N") and f[9] in ("", *MEASURED_MODES):
            self._move(_number(f[5]) * KNOT if f[5] else _number(f[7]) / 3.6, f[1])
        elif kind == "GST":
            horizontal = math.hypot(_number(f[6]), _number(f[7])) / math.sqrt(2)
            self._note(horizontal_sigma=horizontal, vertical_sigma=_number(f[8]))
        elif kind == "GSA" and f[2] in ("2", "3"):
            self._note(flat=float(f[2] == "2"), hdop=_number(f[16]), vdop=_number(f[17]))
        elif kind == "HDT":
            self._note(heading=_number(f[1]))

    def _note(self, **values: float) -> None:
        """The first value stays: a sentence without a time may belong to the next epoch."""
        for name, value in values.items():
            if not math.isnan(value):
                self.values.setdefault(name, value)

    def _is_measured(self, status: str, mode: str) -> bool:
        self.dead_reckoned |= mode == "E"
        return status == "A" and mode in ("", *MEASURED_MODES)

    def _place(self, kind: str, f: list[str]) -> None:
        lat, lon = _degrees(f[0], f[1], ("N", "S")), _degrees(f[2], f[3], ("E", "W"))
        if POSITION_RANK[kind] > self.rank and abs(lat) <= 90 and abs(lon) <= 180 and (lat or lon):
            self.rank = POSITION_RANK[kind]
            self.values |= {"lat": lat, "lon": lon}

    def _rise(self, altitude: str, separation: str, hdop: str) -> None:
        self._note(height=_number(altitude) + _number(separation or "0"), hdop=_number(hdop))

    def _move(self, speed: float, course: str) -> None:
        if course or speed < 0.1:  # receivers leave the course out while they stand
            angle, speed = math.radians(_number(course or "0")), speed if course else 0.0
            self._note(vel_north=speed * math.cos(angle), vel_east=speed * math.sin(angle))
        if "vel_north" not in self.values:
            self._note(ground_speed=speed)
