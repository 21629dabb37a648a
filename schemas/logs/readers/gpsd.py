"""gpsd's JSON reports, as `gpspipe -w` and `gpsdecode` write them, turned into plain records."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

from fleetfuse.schemas.logs.readers.json_records import Item

GREETINGS = ("VERSION", "DEVICES", "DEVICE", "WATCH")  # the classes that a connection begins with
REPORTS = ("SKY", "GST", "ATT", "IMU", "PPS", "TOFF", "RAW", "SUBFRAME", "RTCM2", "RTCM3", "AIS")
MODE_2D, MODE_3D = 2, 3
UNMEASURED: dict[float, str] = {5: "dead reckoning", 8: "simulated"}  # by a TPV's status
# gpsd's error estimates are meant as 95 %. That is so many sigmas along an axis, and as a radius.
AXIS_95, RADIUS_95 = 1.96, 2.448
ID = "vehicle_id"  # which gpsd does not write, but a collector of several vehicles may add
HEIGHT, ALTITUDE = "height (m)", "altitude (m MSL)"
IMU_HEADERS = {"time": "time", ID: ID}
IMU_HEADERS |= {f"acc_{axis}": f"accel_{axis} (m/s2)" for axis in "xyz"}
IMU_HEADERS |= {f"gyro_{axis}": f"gyro_{axis} (deg/s)" for axis in "xyz"}
TPV_KEYS = {"class", "device", "mode", "status", "time", "lat", "lon", "speed", "track"}
TPV_KEYS |= {"alt", "altHAE", "altMSL", "geoidSep", "epx", "epy", "eph", "epv"}
TPV_KEYS |= {"velN", "velE", "velD", ID}

Report = dict[str, Any]
Sender = tuple[str, str]  # a device and a vehicle


def is_report(value: Any) -> bool:
    kind = _class(value)
    return kind in (*GREETINGS, "TPV") or (kind in REPORTS and "device" in value)


class Reports:
    """Gives a table of fixes for each device, and one of its IMU, and notes what is in neither."""

    def __init__(self) -> None:
        self.left_out: dict[tuple[str, ...], Counter[str]] = defaultdict(Counter)  # by table
        self.unused: dict[str, None] = {}
        self._epochs: dict[Sender, Item] = {}  # each one's latest, which may not be whole yet

    def records(self, items: Iterable[Item]) -> Iterator[Item]:
        for item in items:
            report = item.value if isinstance(item.value, dict) else {}
            kind, device = _class(report), str(report.get("device", "the receiver"))
            if kind in ("TPV", "GST"):
                yield from self._merge(device, item)
            elif kind in ("ATT", "IMU") and _is_timed_imu(report):
                cells = {
                    header: report[key] for key, header in IMU_HEADERS.items() if key in report
                }
                yield Item((f"{kind} of {device}",), item.line, cells)
            elif "mode" in report and "lat" in report:
                self.left_out[(f"TPV of {device}",)]["not of the class TPV"] += 1
            else:
                lack = " without a time and an acceleration of its own" * (kind in ("ATT", "IMU"))
                self.unused[f"class {kind}{lack}"] = None
        for sender in list(self._epochs):
            yield from self._close(sender)

    def _merge(self, device: str, item: Item) -> Iterator[Item]:
        """gpsd reports an epoch several times, as the receiver's sentences come in."""
        report, table = item.value, (f"TPV of {device}",)
        sender = device, str(report.get(ID))
        if _class(report) == "GST":
            report = {"time": report.get("time"), "GST": report}
        if not report.get("time"):
            if "GST" not in report:
                self.left_out[table]["no time" if _has_fix(report) else "no fix"] += 1
            return
        if sender in self._epochs and self._epochs[sender].value["time"] != report["time"]:
            yield from self._close(sender)
        self._epochs.setdefault(sender, Item(table, item.line, {})).value.update(report)

    def _close(self, sender: Sender) -> Iterator[Item]:
        table, line, report, _ = self._epochs.pop(sender)
        if "class" not in report:  # a GST alone
            return
        self.unused |= {f"TPV's {key}": None for key in report if key not in (*TPV_KEYS, "GST")}
        if not _has_fix(report):
            self.left_out[table]["no fix"] += 1
        elif cause := UNMEASURED.get(_number(report, "status") or 0):
            self.left_out[table][cause] += 1
        else:
            yield Item(table, line, _fix(report))


def _number(report: Report, key: str) -> float | None:
    try:
        value = float(report[key])
    except (KeyError, TypeError, ValueError, OverflowError):
        return None
    return value if math.isfinite(value) else None


def _class(value: Any) -> str:
    return str(value.get("class")).strip().upper() if isinstance(value, dict) else ""


def _has_fix(report: Report) -> bool:
    return (_number(report, "mode") or 0) >= MODE_2D and "lat" in report and "lon" in report


def _is_timed_imu(report: Report) -> bool:
    """With a `timeTag`, a sample is on the sensor's own clock, and `time` is only its epoch's."""
    return "time" in report and "timeTag" not in report and "acc_x" in report


def _fix(report: Report) -> Report:
    noise = report.get("GST", {}) if isinstance(report.get("GST"), dict) else {}
    speed, track = _number(report, "speed"), _number(report, "track")
    north, east = _number(report, "velN"), _number(report, "velE")
    if (north is None or east is None) and speed is not None and (track is not None or not speed):
        angle = math.radians(track or 0)
        north, east = speed * math.cos(angle), speed * math.sin(angle)
    cells = {
        ID: report.get(ID),
        "time": report["time"],
        "lat (deg)": report["lat"],
        "lon (deg)": report["lon"],
        "vel_north (m/s)": north,
        "vel_east (m/s)": east,
        "speed (m/s)": speed,
        "horizontal_sigma (m)": _sigma(noise, ("lat", "lon"), 1)
        or _sigma(report, ("epx", "epy"), AXIS_95)
        or _sigma(report, ("eph",), RADIUS_95),
    }
    if _number(report, "mode") == MODE_3D:
        cells |= _height(report)
        cells["vel_down (m/s)"] = _number(report, "velD")
        cells["vertical_sigma (m)"] = _sigma(noise, ("alt",), 1) or _sigma(
            report, ("epv",), AXIS_95
        )
    return {header: cell for header, cell in cells.items() if cell is not None}


def _sigma(report: Report, keys: tuple[str, ...], sigmas: float) -> float | None:
    """The root mean square of some errors, each of which is so many sigmas."""
    errors = [_number(report, key) or 0 for key in keys]
    return math.hypot(*errors) / math.sqrt(len(keys)) / sigmas if min(errors) > 0 else None


def _height(report: Report) -> Report:
    """Releases before `altHAE` and `altMSL` have only `alt`, which is mostly above sea level."""
    if (height := _number(report, "altHAE")) is not None:
        return {HEIGHT: height}
    altitude = _number(report, "altMSL" if "altMSL" in report else "alt")
    if altitude is not None and (separation := _number(report, "geoidSep")) is not None:
        return {HEIGHT: altitude + separation}
    return {ALTITUDE: altitude}
