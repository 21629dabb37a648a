"""What a column holds and in which unit, from its header."""

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.logs.hints import Hints

GRAVITY = 9.80665  # m/s², standard gravity: the unit g
DEGREE = math.pi / 180
# Factors to the tables' units. An IMU's m/s, rad and deg are increments over one sample.
UNITS: dict[str, dict[str, float]] = {
    "accel": {"m/s2": 1, "g": GRAVITY, "mg": GRAVITY / 1e3, "ft/s2": 0.3048, "m/s": 1, "raw": 1},
    "gyro": {
        **{"rad/s": 1, "mrad/s": 1e-3, "deg/s": DEGREE, "mdeg/s": DEGREE / 1e3},
        **{"deg/h": DEGREE / 3600, "rad": 1, "deg": DEGREE, "raw": 1},
    },
    "speed": {"m/s": 1, "km/h": 1 / 3.6, "knots": 1852 / 3600, "mph": 0.44704, "cm/s": 0.01}
    | {"mm/s": 1e-3, "ft/s": 0.3048},
    "length": {"m": 1, "ft": 0.3048, "cm": 0.01, "mm": 1e-3, "km": 1e3},
    "angle": {"deg": 1, "rad": 1 / DEGREE},
    "latlon": {"deg": 1, "rad": 1 / DEGREE, "e7": 1e-7, "semicircles": 180 / 2**31, "ddmm": 1},
    "time": {"s": 1e6, "ms": 1e3, "us": 1, "ns": 1e-3},
}
INCREMENTS = {"accel": ("m/s",), "gyro": ("rad", "deg")}
_SPELLINGS = {
    "m/s2": "ms2|mps2|mss|msec2|mpersec2|mpers2",
    "ft/s2": "fts2|ftps2",
    "g": "g|gs|gforce",
    "mg": "mg",
    "rad/s": "rads|radps|radsec|radpers|radpersec|rads1|radianspersecond",
    "mrad/s": "mrads",
    "deg/s": "degs|dps|degps|degsec|degpers|degpersec|degrees[s]|degreespersecond",
    "mdeg/s": "mdps|mdegs",
    "deg/h": "degh|deghr|degperh",
    "km/h": "kmh|kph|kmph|kmperh|kmhr",
    "knots": "kn|kt|kts|knots?",
    "mph": "mph",
    "m/s": "mps|mpers|mpersec|ms1",
    "cm/s": "cms|cmps",
    "mm/s": "mms|mmps",
    "ft/s": "fts|fps",
    "ft": "ft|feet",
    "m": "m|meters?|metres?",
    "km": "km",
    "cm": "cm",
    "mm": "mm",
    "deg": "deg|degrees?",
    "rad": "rad|radians?",
    "e7": "e7|dege7",
    "semicircles": "semicircles",
    "ddmm": "ddmm",
    "s": "s|secs?|seconds?",
    "ms": "ms|msec|millis|milliseconds?",
    "us": "us|usec|micros|microseconds?",
    "ns": "ns|nsec|nanos|nanoseconds?",
    "raw": "raw|lsb|counts?",
}

_FROM = "(?:gps|gnss|position|pos|location|loc|fix|field)*"
_VELOCITY = "(?:velocity|vel|v|speed)"
_DOUBT = "(?:accuracy|acc|sigma|std|sd|stdev|error|err|uncertainty)"
_ACCEL = "a|f|acc|accl|accel|acceleration|accelerometer|specificforce|gforce|gf"
_GYRO = (
    "g|w|gyr|gyro|gyroscope|omega|rotationrate|rotrate|angular(?:rate|velocity|vel)|ang(?:vel|rate)"
)
_DELTAS = {
    "accel": "(?:d|delta)(?:v|vel|velocity)|velinc",
    "gyro": "(?:d|delta)(?:theta|ang|angle)",
}
_KIND = "(?:imu|field|sensor|motion|raw|total|scaled|linear|uncal|uncomp|uncalibrated|body|b)*"
# For each role: its quantity, and a pattern for the header without unit, case and punctuation.
ROLES = {
    "vehicle_id": ("", "vehicle|vehicleid|vin|imei|trackerid"),
    "week": ("", "(?:time)?(?:gps|gnss|gpst)?(?:week|wn)(?:number|no)?"),
    "cycle": ("", "gpscycle"),
    "seconds_of_week": (
        "time",
        "(?:time)?(?:gps|gnss|gpst)?(?:i?tow|sow|(?:seconds?|secs?|time)ofweek|weeksec(?:onds)?)",
    ),
    "date": ("", "(?:utc|gps)?date(?:utc)?"),
    "time": (
        "time",
        "(?:utc|unix|epoch|gps|gnss|iso|local|logging|header|sample|field|posix)*"
        "(?:time|timestamp|stamp|datetime|t|ts|utc|epoch|gpst|unix|seconds|elapsed)"
        "(?:utc|unix|gps|iso|iso8601|elapsed|since1970)?",
    ),
    "counter": ("", "(?:packet|sample)?(?:counter|samples?|index)"),
    "lat": ("latlon", f"{_FROM}lat(?:itude)?"),
    "lon": ("latlon", f"{_FROM}(?:lon|lng|long|longitude)"),
    "height": (
        "length",
        f"{_FROM}(?:ellipsoid(?:al)?)?(?:height|alt|altitude|ele|elevation|hae|h)",
    ),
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


class Meaning(NamedTuple):
    header: str
    name: str  # the header without its unit, case and punctuation
    unit: str | None


def _words(text: str) -> list[str]:
    text = unicodedata.normalize("NFKC", text).replace("μ", "u").replace("°", " deg ")
    return re.findall(
        "[a-z0-9]+", re.sub("(?<=[a-z])(?=[A-Z])|(?<=[XYZ])(?=[A-Z])", " ", text).lower()
    )


def unit_named(text: str, quantity: str) -> str | None:
    """The first of the quantity's units that is spelled so."""
    plain = "".join(_words(text))
    if plain == "ms" and "m/s" in UNITS.get(quantity, ()):
        return "m/s"
    return next((u for u in UNITS.get(quantity, ()) if re.fullmatch(_SPELLINGS[u], plain)), None)


def _meaning(header: str, role: str, context: str) -> Meaning | None:
    """`context` is the file's name, which says what a bare x, y and z are."""
    quantity, pattern = ROLES[role]
    if bracketed := re.fullmatch(r"([^(\[]+)[(\[](.*)[)\]]\s*", header):
        readings = [(_words(bracketed[1]), bracketed[2])]
    else:
        words = _words(header)
        readings = [(words[:n], " ".join(words[n:])) for n in range(len(words), 0, -1)[:5]]
    for words, written in readings:
        unit, name = unit_named(written, quantity), "".join(words)
        if name in ("x", "y", "z") and quantity in _DELTAS:
            by_unit = unit in ("m/s2", "g", "rad/s", "deg/s") and "gravity" not in context
            name = quantity + name if quantity[:3] in context or by_unit else name
        if re.fullmatch(pattern, name) and (unit or not written or bracketed):
            if written and not unit and quantity in ("accel", "gyro", "speed"):
                unit = f"?{written}"
            elif not unit and quantity in _DELTAS and re.search(_DELTAS[quantity], name):
                unit = INCREMENTS[quantity][0]
            return Meaning(header, name, unit)
    return None


def _exact(header: str) -> str:
    return header.strip().casefold()


def candidates(headers: Sequence[str], hints: Hints, file: str = "") -> dict[str, list[Meaning]]:
    """For each role that any column could have, those columns from left to right."""
    found: dict[str, list[Meaning]] = {}
    chosen = {_exact(header): role for role, header in hints.columns.items()}
    for header in headers:
        if role := chosen.get(_exact(header)):
            written = re.search(r"[(\[](.*)[)\]]", header)
            unit = unit_named(written[1], ROLES[role][0]) if written else None
            found[role] = [Meaning(header, "".join(_words(header)), unit)]
    taken = set(found)
    for header in headers:
        if _exact(header) not in chosen and len(header) < 200:
            for role in ROLES:
                if meaning := _meaning(header, role, file.lower()):
                    if role not in taken:
                        found.setdefault(role, []).append(meaning)
                    break
    return found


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
    return replace(hints, columns=columns, units=units)
