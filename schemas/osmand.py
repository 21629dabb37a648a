"""The OsmAnd protocol: a fix as a query, a form, or the JSON of Traccar's app or server."""

import re
import time
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta

import msgspec

from fleetfuse.schemas.errors import Refusal
from fleetfuse.schemas.json import EPOCH
from fleetfuse.schemas.phone_fixes import PhoneFix, Report, to_samples, whole_stamp
from fleetfuse.schemas.receivers.epoch import METRES_PER_DOP

KNOT = 1852 / 3600  # m/s
SPEED_UNITS = {"kn": KNOT, "mps": 1.0, "kmh": 1 / 3.6}
LEAST_MS = 1e11  # from which a stamp is in ms: the year 5138 in seconds, and 1973 in ms
NOT_VALID = "the fix says that it is not valid; left out"
_JSON_START = re.compile(rb"(\xef\xbb\xbf)?\s*[{\[]")
_LOST_PLUS = re.compile(r"(?<=:\d\d)(\.\d+)? (?=\d\d:?\d\d$)")  # of an offset, in a query


class _Coords(msgspec.Struct):
    latitude: float
    longitude: float
    altitude: float | None = None
    speed: float | None = None  # m/s
    heading: float | None = None
    accuracy: float | None = None
    altitude_accuracy: float | None = None
    speed_accuracy: float | None = None


class _Location(msgspec.Struct):
    """Of Traccar Client 9."""

    coords: _Coords
    timestamp: str | float | None = None


class _Position(msgspec.Struct, rename="camel"):
    """Of a Traccar server."""

    latitude: float
    longitude: float
    fix_time: str | float | None = None
    valid: bool = True
    outdated: bool = False  # the last known position, in a report that had none
    altitude: float | None = None
    speed: float | None = None  # knots
    course: float | None = None
    accuracy: float | None = None


class _Device(msgspec.Struct, rename="camel"):
    unique_id: str | int = ""


class _Body(msgspec.Struct):
    device_id: str | int = ""
    location: _Location | list[_Location] | None = None
    device: _Device | None = None
    position: _Position | None = None


def _time_us(stamp: str | float | None) -> int:
    """Seconds, milliseconds or ISO 8601, in UTC unless it says otherwise. Without one, now."""
    if stamp is None:
        return time.time_ns() // 1000
    try:
        number = float(stamp)
    except ValueError:
        try:
            moment = datetime.fromisoformat(_LOST_PLUS.sub(r"\1+", str(stamp).strip()))
        except ValueError:
            detail = "timestamp is neither Unix seconds, nor milliseconds, nor ISO 8601"
            raise Refusal("bad_time", detail) from None
        return (moment.replace(tzinfo=moment.tzinfo or UTC) - EPOCH) // timedelta(microseconds=1)
    return whole_stamp(number * (1e3 if number >= LEAST_MS else 1e6))


def _number(fields: Mapping[str, str], *names: str) -> float | None:
    for name in names:
        if (text := fields.get(name, "").strip()) and text.lower() != "null":
            try:
                return float(text)
            except ValueError:
                raise Refusal("malformed", f"{name} is not a number") from None
    return None


def _scaled(value: float | None, factor: float) -> float | None:
    return None if value is None else value * factor


def vehicle_id_in(fields: Mapping[str, str]) -> str | None:
    return fields.get("id", fields.get("deviceid"))


def is_json(body: bytes) -> bool:
    return _JSON_START.match(body) is not None


def decode_fields(fields: Mapping[str, str]) -> Report:
    """The fields of a query or form. Raises `Refusal`."""
    vehicle_id = vehicle_id_in(fields) or ""
    if fields.get("valid", "").strip().lower() in ("false", "0"):
        return Report(vehicle_id, {}, [NOT_VALID])
    if "location" in fields:
        fields = dict(zip(("lat", "lon"), fields["location"].split(","), strict=False), **fields)
    lat, lon = _number(fields, "lat"), _number(fields, "lon")
    if lat is None or lon is None:
        raise Refusal("missing_column", "the fix needs lat and lon, or location=LAT,LON")
    if (unit := SPEED_UNITS.get(fields.get("speedunit", "kn"))) is None:
        raise Refusal("malformed", f"speedunit is one of {', '.join(SPEED_UNITS)}")
    accuracy = _number(fields, "accuracy")
    fix = PhoneFix(
        _time_us(fields.get("timestamp")),
        lat,
        lon,
        _number(fields, "altitude"),
        _scaled(_number(fields, "speed"), unit),
        _number(fields, "bearing", "heading"),
        accuracy if (accuracy or 0) > 0 else _scaled(_number(fields, "hdop"), METRES_PER_DOP),
    )
    return Report(vehicle_id, {"gnss": to_samples([fix])})


def _of_location(location: _Location) -> PhoneFix:
    return PhoneFix(_time_us(location.timestamp), *msgspec.structs.astuple(location.coords))


def _of_position(at: _Position) -> PhoneFix:
    height = at.altitude or None  # Traccar has 0 for a tracker that gives none
    speed = _scaled(at.speed, KNOT)
    time_us = _time_us(at.fix_time)
    return PhoneFix(time_us, at.latitude, at.longitude, height, speed, at.course, at.accuracy)


def decode_json(body: bytes) -> Report:
    """Raises `Refusal`."""
    try:
        sent = msgspec.json.decode(body.removeprefix(b"\xef\xbb\xbf"), type=_Body, strict=False)
    except (ValueError, msgspec.DecodeError, RecursionError) as error:
        raise Refusal("malformed", f"not the JSON of Traccar: {error}"[:300]) from None
    vehicle_id = str(sent.device.unique_id if sent.device else sent.device_id)
    if sent.position:
        if sent.position.outdated or not sent.position.valid:
            return Report(vehicle_id, {}, [NOT_VALID])
        fixes = [_of_position(sent.position)]
    elif sent.location:
        several = sent.location if isinstance(sent.location, list) else [sent.location]
        fixes = list(map(_of_location, several))
    else:
        raise Refusal("missing_column", "the JSON has neither a location nor a position")
    return Report(vehicle_id, {"gnss": to_samples(fixes)})
