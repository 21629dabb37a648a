"""The pushes of the Sensor Logger app, which are the same over HTTP and MQTT.

A push's samples depend on nothing but that push, so its repeat gives the same bits. They are those
that `convert` makes of the app's export, except at a push's ends: where `convert` interpolates
towards a reading of the next push, the nearest reading is held.
"""

import codecs
import re
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import msgspec
import numpy as np

from fleetfuse.schemas.errors import Refusal
from fleetfuse.schemas.phone_fixes import PhoneFix, Report, to_samples, whole_stamp
from fleetfuse.schemas.screening import numbers_of
from fleetfuse.schemas.tables import IMU, Samples

STANDARD_GRAVITY = 9.80665  # m/s²
LONGEST_GYRO_GAP_US = 250_000  # that is interpolated over, as by `convert`
MOST_IN_G = 3.0  # a median acceleration below this is in g, as only iOS has it, and not in m/s²
FEWEST_ALONE = 3  # readings, from which a sensor missing beside them is off, not in the next push
TOTAL, LINEAR, GRAVITY = "totalacceleration", "accelerometer", "gravity"
UNCALIBRATED = "accelerometeruncalibrated"
GYROS = ("gyroscope", "gyroscopeuncalibrated")
VECTORS = (TOTAL, LINEAR, GRAVITY, UNCALIBRATED, *GYROS)
NO_GRAVITY = "accelerometer has no gravity in it; turn on Gravity in the app"
_AGENTS = {"ios": re.compile("CFNetwork|Darwin|iPhone"), "android": re.compile("okhttp|Android")}


class Phone(NamedTuple):
    """What is known apart from the push."""

    platform: str = ""  # "ios", "android", or unknown
    standardised: bool = False  # the app's setting by which iOS follows Android


class _Reading(msgspec.Struct, gc=False):
    name: str
    time: Any = None  # ns; like the values, it is checked only for a sensor that is used
    values: msgspec.Raw = msgspec.Raw(b"null")
    accuracy: Any = None  # Android's status of the sensor


class _Push(msgspec.Struct, rename="camel"):
    payload: list[_Reading]
    device_id: str = ""


class _Vector(msgspec.Struct, gc=False):
    x: float | None
    y: float | None
    z: float | None


class _Location(msgspec.Struct, rename="camel"):
    """The fields of a `PhoneFix`, in its order."""

    latitude: float | None
    longitude: float | None
    altitude: float | None = None
    speed: float | None = None
    bearing: float | None = None
    horizontal_accuracy: float | None = None
    vertical_accuracy: float | None = None
    speed_accuracy: float | None = None


class _Series(NamedTuple):
    times_us: Samples  # in order
    values: Samples  # a row of three for each


_PUSH, _VECTOR, _LOCATION = map(msgspec.json.Decoder, (_Push, _Vector, _Location))


def phone_of(query: Mapping[str, str], user_agent: str, standardised: bool) -> Phone:
    """From the query, whose names are those of the app's Metadata.csv, or else the user agent."""
    guess = next((name for name, signs in _AGENTS.items() if signs.search(user_agent)), "")
    platform = query.get("platform", guess).lower()
    stated = query.get("standardisation", str(standardised)).lower()
    if platform not in ("", *_AGENTS) or stated not in ("true", "false"):
        raise Refusal("malformed", "platform is ios or android, and standardisation true or false")
    return Phone(platform, stated == "true")


def _time_us(reading: _Reading) -> int:
    time_ns = reading.time
    return whole_stamp(time_ns // 1000) if isinstance(time_ns, int | float) else 0


def _series(readings: list[_Reading]) -> _Series:
    vectors = [msgspec.structs.astuple(_VECTOR.decode(each.values)) for each in readings]
    times_us, values = np.array(list(map(_time_us, readings))), np.array(vectors, float)
    order = np.lexsort((*values.T, times_us))
    order = order[np.isfinite(values[order]).all(axis=1)]
    return _Series(times_us[order], values[order])


def _beside(series: _Series, other: _Series) -> tuple[_Series, Samples]:
    """The readings that have one of the other sensor near, and its values at their stamps."""
    times, known = series.times_us, other.times_us
    before = known[np.maximum(np.searchsorted(known, times, "right") - 1, 0)]
    after = known[np.minimum(np.searchsorted(known, times), len(known) - 1)]
    has_before, has_after = (np.abs(at - times) <= LONGEST_GYRO_GAP_US for at in (before, after))
    at = np.where(has_before & has_after, times, np.where(has_before, before, after))
    near = has_before | has_after
    values = np.column_stack([np.interp(at[near], known, axis) for axis in other.values.T])
    return _Series(times[near], series.values[near]), values


def _is_in_g(series: _Series) -> bool:
    return bool(np.median(np.linalg.norm(series.values, axis=1)) < MOST_IN_G)


def _is_reversed(sensors: Mapping[str, _Series], phone: Phone, has_status: bool) -> bool:
    """iOS reverses the acceleration unless it is standardised. No push names its platform."""
    if UNCALIBRATED in sensors:
        return _is_in_g(sensors[UNCALIBRATED])
    is_android = TOTAL in sensors or has_status
    return not phone.standardised and (
        phone.platform == "ios" if phone.platform else not is_android
    )


def _specific_force(sensors: Mapping[str, _Series], is_reversed: bool) -> _Series | None:
    sign = -1.0 if is_reversed else 1.0
    if total := sensors.get(TOTAL):
        return _Series(total.times_us, sign * total.values)
    if LINEAR in sensors and GRAVITY in sensors:
        linear, gravity = _beside(sensors[LINEAR], sensors[GRAVITY])
        return _Series(linear.times_us, sign * (linear.values + gravity))
    if raw := sensors.get(UNCALIBRATED):
        return _Series(raw.times_us, raw.values * (-STANDARD_GRAVITY if is_reversed else 1.0))
    return None


def _imu(force: _Series, gyro: _Series | None) -> Samples:
    """A gyro of zero says that there is none, so it must not stand in for one that comes later."""
    if gyro:
        force, rates = _beside(force, gyro)
    elif len(force.times_us) < FEWEST_ALONE:
        return np.empty(0, IMU.dtype)
    else:
        rates = np.zeros_like(force.values)
    samples = np.empty(len(rates), IMU.dtype)
    samples["time_us"] = force.times_us
    numbers_of(IMU, samples)[:] = np.hstack([force.values, rates])
    return samples


def _fix(reading: _Reading) -> PhoneFix:
    fix = PhoneFix(_time_us(reading), *msgspec.structs.astuple(_LOCATION.decode(reading.values)))
    has_no_height = fix.height == 0 and (fix.vertical_sigma or 0) < 0
    return fix._replace(height=None) if has_no_height else fix


def _report(push: _Push, phone: Phone) -> Report:
    readings = defaultdict(list)
    for reading in push.payload:
        readings[reading.name.lower()].append(reading)
    unneeded = (LINEAR, GRAVITY) if TOTAL in readings else ()
    given = {n: _series(readings[n]) for n in VECTORS if n in readings and n not in unneeded}
    vectors = {name: series for name, series in given.items() if len(series.times_us)}
    has_status = any(readings[name][0].accuracy is not None for name in given)
    sensors, notes = {}, []
    if "location" in readings:
        sensors["gnss"] = to_samples(list(map(_fix, readings["location"])))
    if force := _specific_force(vectors, _is_reversed(vectors, phone, has_status)):
        sensors["imu"] = _imu(force, next(filter(None, map(vectors.get, GYROS)), None))
        if lost := len(force.times_us) - len(sensors["imu"]):
            notes.append(f"{lost} reading(s) of acceleration have no gyro reading near; left out")
    elif len(readings.get(LINEAR, ())) >= FEWEST_ALONE and GRAVITY not in given:
        if not sensors:
            raise Refusal("missing_column", NO_GRAVITY)
        notes.append(NO_GRAVITY)
    elif not sensors and len(vectors) < len(given):
        raise Refusal("bad_value", "no sample can be used: x, y or z is not a number")
    elif not sensors:
        notes.append("the push has no location and no acceleration with gravity")
    return Report(push.device_id, sensors, notes)


def decode(body: bytes, phone: Phone) -> Report:
    """Raises `Refusal`. A push of other sensors only, as the app's test is, has no samples."""
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            return _report(_PUSH.decode(body.removeprefix(codecs.BOM_UTF8)), phone)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise Refusal("malformed", f"not a push of Sensor Logger: {error}"[:300]) from None
