"""The UBX messages of one epoch, put together as one solution."""

import math

from fleetfuse.schemas.receivers import ubx
from fleetfuse.schemas.receivers.output import Row

MAJOR_AXIS, ECCENTRICITY_SQUARED = 6_378_137.0, 6.694_379_990_14e-3  # of WGS 84
LEAST_RADIUS = 6.3e6  # m; a receiver without a fix writes zeros
LATITUDE_ROUNDS = 3  # each gains two digits on a first guess that is good to a few centimetres
MOST_UNFLAGGED_SIGMA = 1000.0  # m; with no fix type, only the accuracy shows that there is no fix
_ORDER = [form.name for form in reversed(ubx.FORMS.values())]


def _geodetic(x: float, y: float, z: float) -> Row:
    radius = math.hypot(x, y)
    if math.hypot(radius, z) < LEAST_RADIUS:
        return {}
    lat = math.atan2(z, radius * (1 - ECCENTRICITY_SQUARED))
    for _ in range(LATITUDE_ROUNDS):
        normal = MAJOR_AXIS / math.sqrt(1 - ECCENTRICITY_SQUARED * math.sin(lat) ** 2)
        lat = math.atan2(z + ECCENTRICITY_SQUARED * normal * math.sin(lat), radius)
    height = radius * math.cos(lat) + z * math.sin(lat) - MAJOR_AXIS**2 / normal
    lon = math.atan2(y, x)
    return {"lat": math.degrees(lat), "lon": math.degrees(lon), "ellipsoid_height": height}


def local_velocity(values: Row) -> Row:
    """North, east and down from a velocity in ECEF, at the position that is beside it."""
    lat, lon = math.radians(values["lat"]), math.radians(values["lon"])
    outward = values["vx"] * math.cos(lon) + values["vy"] * math.sin(lon)
    return {
        "vel_north": values["vz"] * math.cos(lat) - outward * math.sin(lat),
        "vel_east": values["vy"] * math.cos(lon) - values["vx"] * math.sin(lon),
        "vel_down": -values["vz"] * math.sin(lat) - outward * math.cos(lat),
    }


def _joined(messages: dict[str, Row]) -> Row:
    values: Row = {}
    for name in _ORDER:
        if part := messages.get(name):
            values |= part
            if "x" in part:
                values |= _geodetic(part["x"], part["y"], part["z"])
    return values


def solution(messages: dict[str, Row]) -> tuple[float, Row]:
    """The fix type, and the values that it vouches for."""
    values = messages.get("NAV-PVT") or messages.get("NAV-PVAT") or _joined(messages)
    if (fix_type := values.get("fix_type")) is None:
        is_vague = values.get("horizontal_sigma", 0) > MOST_UNFLAGGED_SIGMA
        fix_type = ubx.NO_FIX if is_vague else values.get("last_fix_type", ubx.SPATIAL)
    return fix_type, values if fix_type in ubx.MEASURED else {}
