"""gpsd's JSON reports, as `gpspipe -w` and `gpsdecode` write them, turned into plain records."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

from fleetfuse.schemas.logs.json_records import Item

CLASSES = (
    "VERSION",
    "DEVICES",
    "DEVICE",
    "WATCH",
    "TPV",
    "SKY",
    "GST",
    "ATT",
    "IMU",
    "PPS",
    "TOFF",
)
MODE_2D, MODE_3D = 2, 3
UNMEASURED = {5: "dead reckoning", 8: "simulated"}  # by a TPV's status
# gpsd's error estimates are meant as 95 %. That is so many sigmas along an axis, and as a radius.
AXIS_95, RADIUS_95 = 1.96, 2.448
HEIGHT, ALTITUDE = "height (m)", "altitude (m MSL)"
IMU_HEADERS = {f"acc_{axis}": f"accel_{axis} (m/s2)" for axis in "xyz"}
IMU_HEADERS |= {f"gyro_{axis}": f"gyro_{axis} (deg/s)" for axis in "xyz"}
TPV_KEYS = {"class", "device", "mode", "status", "time", "lat", "lon", "speed", "track"}
TPV_KEYS |= {"alt", "altHAE", "altMSL", "geoidSep", "epx", "epy", "eph", "epv"}
TPV_KEYS |= {"velN", "velE", "velD"}

Report = dict[str, Any]


def is_report(value: Any) -> bool:
    return isinstance(value, dict) and value.get("class") in CLASSES


class Reports:
    """Gives a table of fixes for each device, and one of its IMU, and notes what is in neither."""

    def __init__(self) -> None:
        self.left_out: dict[tuple[str, ...], Counter[str]] = defaultdict(Counter)  # by table
        self.unused: dict[str, None] = {}
        self._epochs: dict[str, Item] = {}  # each device's latest, which may not be whole yet

    def records(self, items: Iterable[Item]) -> Iterator[Item]:
        for item in items:
            report = item.value if isinstance(item.value, dict) else {}
            kind, device = str(report.get("class")), str(report.get("device", "the receiver"))
            if kind in ("TPV", "GST"):
                yield from self._merge(device, item)
            elif kind in ("ATT", "IMU") and _is_timed_imu(report):
                cells = {header: report.get(key) for key, header in IMU_HEADERS.items()}
                yield Item((f"{kind} of {device}",), item.line, {"time": report["time"], **cells})
            else:
                lack = " without a time and an acceleration of its own" * (kind in ("ATT", "IMU"))
                self.unused[f"class {kind}{lack}"] = None
        for device in list(self._epochs):
            yield from self._close(device)

    def _merge(self, device: str, item: Item) -> Iterator[Item]:
        """gpsd reports an epoch several times, as the receiver's sentences come in."""
        report, table = item.value, (f"TPV of {device}",)
        if report["class"] == "GST":
            report = {"time": report.get("time"), "GST": report}
        if not report.get("time"):
            if "GST" not in report:
                self.left_out[table]["no time" if _has_fix(report) else "no fix"] += 1
            return
        if device in self._epochs and self._epochs[device].value["time"] != report["time"]:
            yield from self._close(device)
        self._epochs.setdefault(device, Item(table, item.line, {})).value.update(report)

    def _close(self, device: str) -> Iterator[Item]:
        table, line, report, _ = self._epochs.pop(device)
        if "class" not in report:  # a GST alone
            return
        self.unused |= {f"TPV's {key}": None for key in report if key not in (*TPV_KEYS, "GST")}
        if not _has_fix(report):
            self.left_out[table]["no fix"] += 1
        elif cause := UNMEASURED.get(report.get("status") if _number(report, "status") else 0):
            self.left_out[table][cause] += 1
        else:
            yield Item(table, line, _fix(report))


def _number(report: Report, key: str) -> float | None:
    value = report.get(key)
    return float(value) if isinstance(value, int | float) and abs(value) < 1e300 else None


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
    if report["mode"] >= MODE_3D:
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
