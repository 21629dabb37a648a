"""What a column holds and in which unit, from its header."""

import functools
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.logs.hints import Hints
from fleetfuse.schemas.logs.sheet import zones
from fleetfuse.schemas.logs.sheet.units import INCREMENTS, UNITS, unit_named, words_of

LONGEST_HEADER = 200  # characters; more is a sentence
MOST_UNIT_WORDS = 4  # at the end of a header, as in GyroXRadPerSec
MOST_LISTED = 60  # headers in a message

_FROM = "(?:gps|gnss|position|pos|location|loc|fix|field|coords?)*"
_VELOCITY = "(?:velocity|vel|v|speed)"
_DOUBT = "(?:accuracy|acc|sigma|std|sd|stdev|error|err|uncertainty)"
_LAT, _LON = "lat(?:itude)?", "(?:lon|lng|long|longitude)"
_SIDE = "(?:dir|direction|hem|hemi|hemisphere|ref|side|indicator)"
_ACCEL = "a|f|acc|accl|accel|acceleration|accelerometer|specificforce|gforce|gf"
_ACCEL += "|accelerometeracceleration|useraccel(?:eration)?"
_GYRO = "g|w|gyr|gyro|gyroscope|omega|rotationrate|rotrate|gyrorotation"
_GYRO += "|angular(?:rate|velocity|vel)|ang(?:vel|rate)"
_DELTAS = {
    "accel": "(?:d|delta)(?:v|vel|velocity)|velinc",
    "gyro": "(?:d|delta)(?:theta|ang|angle)",
}
_KIND = "(?:imu|field|sensor|motion|raw|total|scaled|linear|uncal|uncomp|uncalibrated|body|b)*"
_THING = (
    "(?:device|dev|unit|asset|tracker|vehicle|veh|car|truck|van|bus|taxi|object|terminal|fleet)"
)
_NUMBER = "(?:id|uid|name|no|nr|num|number|label|code|serial|imei|ref)"
_WHOSE = "(?:utc|unix|epoch|gps|gnss|iso|local|logging|header|sample|field|posix"
_WHOSE += "|fix|position|location|device|event|message|record|log|server|receive|received)*"
CALENDAR_PARTS = ("year", "month", "day", "hour", "minute", "second")
# For each role: its quantity, and a pattern for the header without unit, case and punctuation.
ROLES = {
    "vehicle_id": ("", "vehicle|vehicleid|vin|imei|trackerid"),
    # Names vehicles only if the logs have several.
    "device": (
        "",
        f"{_THING}{_NUMBER}?|(?:reg|registration|(?:licen[cs]e|number)?plate|serial){_NUMBER}?"
        "|ident|identifier(?:forvendor)?|uniqueid|callsign|vrn|vrm|esn",
    ),
    "week": ("", "(?:time)?(?:gps|gnss|gpst)?(?:week|wn)(?:number|no)?"),
    "cycle": ("", "gpscycle"),
    "seconds_of_week": (
        "time",
        "(?:time)?(?:gps|gnss|gpst)?(?:i?tow|sow|(?:seconds?|secs?|time)ofweek|weeksec(?:onds)?)",
    ),
    "date": ("", "(?:utc|gps|local)?date(?:utc)?"),
    "time": (
        "time",
        f"{_WHOSE}(?:time|timestamp|stamp|datetime|dateandtime|t|ts|utc|epoch|gpst|unix|seconds"
        "|elapsed|elapsedtime|uptime|millis|micros|offset(?:in)?)"
        "(?:utc|unix|gps|iso|iso8601|elapsed|since1970|local)?"
        "|(?:recorded|measured|observed|logged|located|created|received)(?:at|on)",
    ),
    **{part: ("", f"(?:utc|gps)?(?:{part}|{part[:3]})") for part in CALENDAR_PARTS},
    "fraction": ("", "ms|[mun]secs?|nanosecs?|(?:milli|micro|nano)seconds?"),
    "zone": ("", "timezone|tz|utcoffset|tzoffset"),
    "counter": ("", "(?:packet|sample)?(?:counter|samples?|index)"),
    "lat": ("latlon", f"{_FROM}{_LAT}"),
    "lon": ("latlon", f"{_FROM}{_LON}"),
    "lat_side": ("", f"(?:{_LAT})?(?:ns|nors|northsouth){_SIDE}?|{_LAT}{_SIDE}|{_SIDE}{_LAT}"),
    "lon_side": ("", f"(?:{_LON})?(?:ew|eorw|eastwest){_SIDE}?|{_LON}{_SIDE}|{_SIDE}{_LON}"),
    "valid": (
        "",
        f"{_FROM}(?:(?:is)?valid(?:ity|fix)?|has(?:gps)?fix|fix(?:ok|type|quality|mode)?|(?:status)+)",
    ),
    "height": (
        "length",
        f"{_FROM}(?:ellipsoid(?:al)?)?(?:height|alt|altitude|ele|elevation|hae|h)",
    ),
    "geoid": ("length", f"{_FROM}(?:geoid(?:al)?(?:height|sep|separation|undulation)?|undulation)"),
    **{f"ecef_{a}": ("length", f"{_FROM}(?:ecef{a}|{a}ecef)") for a in "xyz"},
    **{f"ecef_v{a}": ("speed", f"ecefv(?:el)?{a}|v(?:el)?{a}ecef|velecef{a}") for a in "xyz"},
    **{
        f"vel_{way}": ("speed", f"{_FROM}(?:{_VELOCITY}(?:{way}|{way[0]})|{way}{_VELOCITY})")
        for way in ("north", "east", "down", "up")
    },
    "wheel_speed": ("speed", "(?:wheel|obd|obd2|can|odo|odometer|vehicle)speed|vss"),
    "speed": ("speed", f"{_FROM}(?:(?:ground|horizontal)?(?:speed|velocity)|sog|speedoverground)"),
    "course": ("angle", f"{_FROM}(?:course|cog|bearing|direction|track|courseoverground)"),
    "heading": ("angle", f"{_FROM}(?:heading|trueheading)"),
    "heading_sigma": ("angle", f"heading{_DOUBT}"),
    "horizontal_sigma": ("length", f"{_FROM}(?:(?:horizontal|hor|h){_DOUBT}|accuracy|eph|sdn)"),
    "vertical_sigma": ("length", f"{_FROM}(?:(?:vertical|vert|v){_DOUBT}|epv|sdu)"),
    "speed_sigma": ("speed", f"(?:speed|s){_DOUBT}"),
    "pose": ("", "pose|part|face"),
    **{f"gravity_{a}": ("accel", f"{_KIND}grav(?:ity)?{a}") for a in "xyz"},
    **{
        f"{reference}{sensor}_{a}": (
            sensor,
            f"{prefix}{_KIND}(?:(?:{n}){_KIND}{a}(?:axis)?|{a}(?:{n}))",
        )
        for reference, prefix in (("", ""), ("true_", "(?:true|ref|reference)"))
        for sensor, names in (("accel", _ACCEL), ("gyro", _GYRO))
        for n in [f"{names}|{_DELTAS[sensor]}"]
        for a in "xyz"
    },
}
_ANY_ROLE = re.compile("|".join([*(pattern for _, pattern in ROLES.values()), "[xyz]"]))
SEA_LEVEL = re.compile(r"\b(?:above )?(?:a?msl|asl|(?:mean )?sea level|orthometric|egm ?\d*)\b")
ELLIPSOID = re.compile(r"\b(?:above )?(?:wgs ?84|ellipsoid(?:al)?|hae)\b")
_NO_UNIT = re.compile(r"(?:\b(?:in|gps|gnss|true|decimal|float|double)\b| )*")


class Meaning(NamedTuple):
    header: str
    name: str  # the header without its unit, case and punctuation
    unit: str | None  # after a "?" if it is not known


def _without_datum(words: list[str]) -> list[str]:
    return ELLIPSOID.sub("", SEA_LEVEL.sub("", " ".join(words))).split()


def _bracketed_unit(written: str, quantity: str) -> str | None:
    """A length's brackets may also hold its datum, as in (ft MSL)."""
    if unit := unit_named(written, quantity):
        return unit
    if quantity == "length":
        written = " ".join(_without_datum(words_of(written)))
        if _NO_UNIT.fullmatch(written):
            return None
        units = (unit_named(word, quantity) for word in written.split())
        return next(filter(None, units), f"?{written}")
    return f"?{written}" if written and quantity in ("accel", "gyro", "speed") else None


def _readings(header: str) -> list[tuple[str, str, bool]]:
    """The ways to take a header: as a name, what may be its unit, and whether that is bracketed."""
    if bracketed := re.fullmatch(r"([^(\[]+)[(\[](.*)[)\]]\s*", header):
        words = words_of(bracketed[1])
        return [("".join(each), bracketed[2], True) for each in (words, _without_datum(words))]
    words = words_of(header)
    return [
        ("".join(each[:n]), " ".join(each[n:]), False)
        for each in (words, _without_datum(words), words_of(zones.IN_HEADER.sub("", header)))
        for n in range(len(each), 0, -1)[: MOST_UNIT_WORDS + 1]
    ]


def _axis_name(name: str, quantity: str, unit: str | None, file: str) -> str:
    """What a bare x, y or z stands for, by its unit or the file's name."""
    if "gravity" in file and quantity == "accel" and "acc" not in file:
        return "gravity" + name
    is_plain = quantity[:3] in file or unit in ("m/s2", "g", "rad/s", "deg/s")
    return quantity + name if is_plain else name


@functools.lru_cache(maxsize=2**14)
def _role_of(header: str, file: str) -> tuple[str, Meaning] | None:
    readings = [each for each in dict.fromkeys(_readings(header)) if _ANY_ROLE.fullmatch(each[0])]
    for role, (quantity, pattern) in ROLES.items() if readings else ():
        for words, written, bracketed in readings:
            unit = (_bracketed_unit if bracketed else unit_named)(written, quantity)
            is_axis = words in ("x", "y", "z") and quantity in _DELTAS
            name = _axis_name(words, quantity, unit, file) if is_axis else words
            if re.fullmatch(pattern, name) and (unit or not written or bracketed):
                if not unit and quantity in _DELTAS and re.search(_DELTAS[quantity], name):
                    unit = INCREMENTS[quantity][0]
                if unit or not name.startswith("offset"):  # which could be of anything
                    return role, Meaning(header, name, unit)
    return None


def _exact(header: str) -> str:
    return header.strip().casefold()


def named(headers: Sequence[str], given: str) -> list[str]:
    """The columns that a flag names: by the whole header, or else by what is before its unit."""
    whole = [header for header in headers if _exact(header) == _exact(given)]
    return whole or [h for h in headers if _exact(re.split(r"[(\[]", h)[0]) == _exact(given)]


def dropped(headers: Sequence[str], hints: Hints) -> set[str]:
    return {header for given in hints.dropped for header in named(headers, given)}


def candidates(headers: Sequence[str], hints: Hints, file: str = "") -> dict[str, list[Meaning]]:
    """For each role that any column could have, those columns from left to right."""
    found: dict[str, list[Meaning]] = {}
    spoken_for = dropped(headers, hints)
    for role, given in hints.columns.items():
        for header in named(headers, given)[:1]:
            written = re.search(r"[(\[](.*)[)\]]", header)
            unit = _bracketed_unit(written[1], ROLES[role][0]) if written else None
            unit = None if unit and unit.startswith("?") else unit
            found[role] = [Meaning(header, "".join(words_of(header)), unit)]
            spoken_for.add(header)
    taken = set(found)
    for header in headers:
        if header not in spoken_for and len(header) < LONGEST_HEADER and not header[:1].isdigit():
            role, meaning = _role_of(header, file.lower()) or ("", None)
            if meaning and role not in taken:
                found.setdefault(role, []).append(meaning)
    return found


def listed(headers: Iterable[str], most: int | None = MOST_LISTED) -> str:
    """Headers for a message, with nothing in them that a terminal would act on."""
    names = ["".join(filter(str.isprintable, header[:LONGEST_HEADER])) for header in headers]
    more = f" and {len(names) - most} more" if most and len(names) > most else ""
    return ", ".join(name.strip() for name in names[:most]) + more


def require_named(tables: Sequence[Sequence[str]], hints: Hints) -> None:
    """Refuse a flag that names a column which none of these rows of headers has."""
    flags = {f"--column {role}={header}": header for role, header in hints.columns.items()}
    flags |= {f"--drop {header}": header for header in hints.dropped}
    for flag, header in flags.items():
        if not any(named(headers, header) for headers in tables):
            every = listed(dict.fromkeys(header for headers in tables for header in headers))
            raise InputError(f"{flag}: no column has that header; the logs have {every or 'none'}")


def checked(hints: Hints) -> Hints:
    """The hints, with each unit under its usual name."""
    # Beside a position, a speed is the ground speed.
    columns = {"speed" if r == "ground_speed" else r: h for r, h in hints.columns.items()}
    for role in columns:
        if role not in ROLES:
            raise InputError(f"--column {role}: no such role; choose from {', '.join(ROLES)}")
    units = {}
    for quantity, written in hints.units.items():
        if quantity not in UNITS:
            raise InputError(f"--unit {quantity}: choose from {', '.join(UNITS)}")
        if (unit := unit_named(written, quantity)) is None:
            raise InputError(f"--unit {quantity}={written}: use {', '.join(UNITS[quantity])}")
        units[quantity] = unit
    if hints.time_zone and zones.zone_named(hints.time_zone) is None:
        raise InputError(
            f"--time-zone {hints.time_zone}: no such zone; write it as Europe/Berlin or +02:00"
        )
    return replace(hints, columns=columns, units=units)
