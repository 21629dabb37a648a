"""The units that logs use, and how they are spelled."""

import math
import re
import unicodedata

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
    "km/h": "kmh|kph|kmph|kmperh|kmhr|kilomet(?:er|re)sperhour",
    "knots": "kn|kt|kts|knots?",
    "mph": "mph|mih|milesperhour",
    "m/s": "mps|mpers|mpersec|ms1|msec|met(?:er|re)s(?:per)?sec(?:ond)?",
    "cm/s": "cms|cmps",
    "mm/s": "mms|mmps",
    "ft/s": "fts|fps",
    "ft": "ft|feet|foot",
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
    "ms": "ms|msecs?|millis|milliseconds?",
    "us": "us|usecs?|micros|microseconds?",
    "ns": "ns|nsec|nanos|nanoseconds?",
    "raw": "raw|lsb|counts?",
}


def words_of(text: str) -> list[str]:
    text = unicodedata.normalize("NFKC", text).replace("μ", "u").replace("°", " deg ")
    return re.findall(
        "[a-z0-9]+", re.sub("(?<=[a-z])(?=[A-Z])|(?<=[XYZ])(?=[A-Z])", " ", text).lower()
    )


def unit_named(text: str, quantity: str) -> str | None:
    """The first of the quantity's units that is spelled so."""
    plain = "".join(words_of(text))
    if plain == "ms" and "m/s" in UNITS.get(quantity, ()):
        return "m/s"
    return next((u for u in UNITS.get(quantity, ()) if re.fullmatch(_SPELLINGS[u], plain)), None)
