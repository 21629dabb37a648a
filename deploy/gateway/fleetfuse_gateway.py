#!/usr/bin/env python3
"""Send a vehicle's IMU, GNSS and wheel speed to `fleetfuse ingest`, as frames.

Reads JSON lines or CSV on standard input, and gpsd if asked. Out of coverage the frames wait in a
spool on disk. Needs only Python 3.9 and its standard library. The manual is vehicle-gateway.md.
"""

# A thread for each source queues its lines. The main thread parses them, averages the samples and
# gives finished frames to the spool. One more thread uploads from the spool, oldest frame first.

# ruff: noqa: B905  (zip has no `strict` in Python 3.9)
from __future__ import annotations

import argparse
import codecs
import csv
import fcntl
import http.client
import io
import json
import math
import os
import queue
import random
import re
import signal
import socket
import ssl
import struct
import sys
import threading
import time
import zlib
from array import array
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from itertools import groupby
from typing import Any, NamedTuple
from urllib.parse import SplitResult, quote, urlsplit

# ---- The log ---------------------------------------------------------------------------------

FREE_WARNINGS = 20  # of one kind; after these, one a minute, to spare the journal and the SD card
_warnings: Counter[str] = Counter()
_warned_at: dict[str, float] = {}


def say(text: str) -> None:
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    with suppress(OSError):  # a log on a full disk must not stop the uploads
        os.write(2, f"{printable}\n".encode())


def warn(kind: str, text: str, free: int = FREE_WARNINGS, every_seconds: float = 60) -> None:
    _warnings[kind] += 1
    count, now = _warnings[kind], time.monotonic()
    if count <= free or now - _warned_at[kind] >= every_seconds:
        _warned_at[kind] = now
        say(text if count <= free else f"{text} ({count} like this so far)")


def warn_once(text: str) -> None:
    warn(text, text, 1, math.inf)


class BadInputError(Exception):
    """Of a line, which is then skipped, or of the settings, which ends the program."""


# ---- The frame format: fleetfuse.v1.Frame ------------------------------------------------------


class Column(NamedTuple):
    name: str
    scale: float  # whole numbers in one unit
    low: float  # outside these bounds a value is no measurement
    high: float


def _columns(names: str, scale: float, low: float, high: float) -> list[Column]:
    return [Column(name, scale, low, high) for name in names.split()]


# Sensors and columns are in the order of their fields.
SENSORS = {
    "imu": _columns("accel_x accel_y accel_z", 100, -1e5, 1e5)
    + _columns("gyro_x gyro_y gyro_z", 10_000, -1e5, 1e5),
    "gnss": _columns("lat", 1e7, -90, 90)
    + _columns("lon", 1e7, -180, 360)
    + _columns("height", 100, -1000, 10_000)
    + _columns("vel_north vel_east vel_down", 100, -200, 200)
    + _columns("horizontal_sigma vertical_sigma speed_sigma", 100, 1e-9, 1e7)
    + _columns("heading", 100, -360, 360)
    + _columns("heading_sigma", 100, 1e-9, 360)
    + _columns("ground_speed", 100, 0, 200),
    "speed": _columns("speed", 100, -400, 400),
}
REQUIRED = {"imu": 3, "gnss": 2, "speed": 1}  # how many of a sensor's first columns
VERSION = 1
VERSION_FIELD = 2  # of a frame; its sensors follow
START_FIELD, INTERVALS_FIELD, TICK_FIELD = 1, 2, 15  # of a block; its columns follow the intervals
MEAN_STAMP_US = 1000  # to which a mean's stamp is rounded


class Sample(NamedTuple):
    time_us: int
    numbers: Sequence[float]  # one for each column; a null is NaN


def _varint(number: int) -> bytes:
    encoded = bytearray()
    while number > 0x7F:
        encoded.append(number & 0x7F | 0x80)
        number >>= 7
    encoded.append(number)
    return bytes(encoded)


def _number_field(field: int, number: int) -> bytes:
    return _varint(field << 3) + _varint(number)


def _bytes_field(field: int, content: bytes) -> bytes:
    return _varint(field << 3 | 2) + _varint(len(content)) + content


def _differences(numbers: Sequence[int]) -> list[int]:
    return [numbers[index] - numbers[index - 1] for index in range(1, len(numbers))]


def _block(columns: list[Column], samples: list[Sample]) -> bytes:
    intervals = _differences([sample.time_us for sample in samples])
    tick_us = math.gcd(*intervals) or 1
    block = _number_field(START_FIELD, samples[0].time_us)
    if any(interval != tick_us for interval in intervals):
        ticks = (_varint(interval // tick_us) for interval in intervals)
        block += _bytes_field(INTERVALS_FIELD, b"".join(ticks))
    for place, column in enumerate(columns):
        if math.isnan(samples[0].numbers[place]):
            continue
        whole = [round(sample.numbers[place] * column.scale) for sample in samples]
        if column.low > 0:  # a sigma of zero would mean none
            whole = [max(number, 1) for number in whole]
        changes = _differences(whole)
        sent = [whole[0], *changes] if place == 0 or any(changes) else whole[:1]
        zigzag = (_varint(number << 1 ^ number >> 63) for number in sent)
        block += _bytes_field(INTERVALS_FIELD + 1 + place, b"".join(zigzag))
    return block + _number_field(TICK_FIELD, tick_us) if intervals else block


def encode(sensors: dict[str, list[Sample]]) -> bytes:
    """Each sensor's samples are in time order. A block ends where a null comes or goes."""
    frame = _number_field(VERSION_FIELD, VERSION)
    for field, (sensor, columns) in enumerate(SENSORS.items(), VERSION_FIELD + 1):
        for _, run in groupby(sensors.get(sensor, ()), lambda s: list(map(math.isnan, s.numbers))):
            frame += _bytes_field(field, _block(columns, list(run)))
    return frame


# ---- Averaging, and cutting into frames --------------------------------------------------------

REORDER_US = 500_000  # how far a sensor's readings may be out of order and still join their mean
QUIET_SECONDS = 3.0  # a frame and this are less than the 10 s for which a worker waits
MOST_FIXES = 1000  # in a frame, which bounds its blocks and the memory that it takes


class Window:
    """One sensor's samples within one multiple of the frame length."""

    def __init__(self, sensor: str, period_us: int, now: float) -> None:
        self.sensor, self.period_us = sensor, period_us
        self.opened_at = self.added_at = now
        self.fixes: list[Sample] = []
        self.sums: dict[int, list[float]] = {}  # by period: the count, the offset and each column

    def add(self, sample: Sample, now: float) -> None:
        self.added_at = now
        if self.sensor == "gnss":
            self.fixes.append(sample)
            return
        period, offset_us = divmod(sample.time_us, self.period_us)
        terms = [1, offset_us, *self._as_stored(sample.numbers)]
        sums = self.sums.get(period)
        self.sums[period] = [a + b for a, b in zip(sums, terms)] if sums else terms

    def _as_stored(self, numbers: Sequence[float]) -> Sequence[float]:
        return array("f", numbers) if self.sensor == "imu" else numbers

    def samples(self) -> list[Sample]:
        """The fixes, or the mean of each period, stamped at the mean of its stamps."""
        samples, unit_us = list(self.fixes), math.gcd(self.period_us, MEAN_STAMP_US)
        for period, (count, offsets_us, *sums) in self.sums.items():
            offset_us = min(round(offsets_us / count / unit_us) * unit_us, self.period_us - unit_us)
            means = self._as_stored([total / count for total in sums])
            samples.append(Sample(period * self.period_us + offset_us, means))
        return sorted(samples, key=lambda sample: sample.time_us)


class Framer:
    """Gives `emit` a frame once every sensor in it has moved on, or fallen quiet.

    A sensor is judged by its own latest stamp, not its highest and not the system's clock. So a
    clock may step either way, and what comes too late for its frame goes into another.
    """

    def __init__(self, frame_us: int, period_us: int, emit: Callable[[bytes], None]) -> None:
        self._frame_us, self._period_us, self._emit = frame_us, period_us, emit
        self._open: dict[int, dict[str, Window]] = {}  # by the frame's start, and by sensor
        self._latest_us: dict[str, int] = {}
        self.now = 0.0  # seconds spent waiting for input, so that a slow disk silences no sensor
        self.samples = 0

    def add(self, sensor: str, sample: Sample) -> None:
        start_us = sample.time_us - sample.time_us % self._frame_us
        windows = self._open.setdefault(start_us, {})
        if sensor not in windows:
            windows[sensor] = Window(sensor, self._period_us, self.now)
        windows[sensor].add(sample, self.now)
        self._latest_us[sensor] = sample.time_us
        self.samples += 1
        if len(windows[sensor].fixes) >= MOST_FIXES:
            self._release(start_us, [sensor])

    def _distance_us(self, sensor: str, start_us: int) -> int:
        """How far the sensor is from this frame; negative inside it."""
        latest_us = self._latest_us[sensor]
        return max(latest_us - start_us - self._frame_us, start_us - latest_us - 1)

    def _is_complete(self, window: Window, start_us: int) -> bool:
        margin_us = 0 if window.sensor == "gnss" else REORDER_US
        has_moved_on = self._distance_us(window.sensor, start_us) >= margin_us
        is_quiet = self.now - window.added_at >= QUIET_SECONDS
        is_clock_stuck = self.now - window.opened_at >= 2e-6 * self._frame_us + QUIET_SECONDS
        return has_moved_on or is_quiet or is_clock_stuck

    def cut(self) -> None:
        """Emit what is complete. A sensor that lags by more than a frame is not waited for."""
        held: list[str] = []  # sensors whose later windows must not overtake a waiting one
        for start_us, windows in sorted(self._open.items()):
            complete = [
                sensor
                for sensor, window in windows.items()
                if sensor not in held and self._is_complete(window, start_us)
            ]
            if len(complete) == len(windows) or any(
                self._distance_us(sensor, start_us) >= self._frame_us for sensor in complete
            ):
                self._release(start_us, complete)
            else:
                held += complete

    def flush(self) -> None:
        for start_us, windows in sorted(self._open.items()):
            self._release(start_us, list(windows))

    def _release(self, start_us: int, sensors: list[str]) -> None:
        windows = self._open[start_us]
        self._emit(encode({sensor: windows.pop(sensor).samples() for sensor in sensors}))
        if not windows:
            del self._open[start_us]


# ---- Reading lines: JSON, CSV and gpsd's reports -----------------------------------------------

Record = dict[str, Any]

EARLIEST_US = 978_307_200_000_000  # 2001; a clock that was never set says 1970, 1980 or 2000
LATEST_US = 4_102_444_800_000_000  # 2100; a later stamp is probably in nanoseconds
LONGEST_LINE = 2**18  # characters, which bounds the memory that one takes
LOST_GYRO_US = 5_000_000  # this close to a gyro's reading, a null is a lost reading
KNOWN_NAMES = {"time_us", *(column.name for columns in SENSORS.values() for column in columns)}
SENSOR_OF = {c.name: name for name, each in SENSORS.items() for c in each[: REQUIRED[name]]}


def _number(name: str, value: Any) -> float:
    if value is None:
        return math.nan
    try:
        if not isinstance(value, bool):
            return float(value)
    except (TypeError, ValueError, OverflowError):
        pass
    raise BadInputError(f"{name} is {value!r:.40}, which is not a number")


def _stamp(value: Any) -> int:
    time_us = _number("time_us", value)
    if isinstance(value, str) and re.fullmatch(r"\d\.\d{,11}[eE]\+?\d+", value):
        raise BadInputError(f"time_us is {value}, which has lost digits; write it in full")
    if not EARLIEST_US <= time_us < LATEST_US:
        cure = "it must be Unix microseconds, from a clock that is set"
        raise BadInputError(f"time_us is {'missing' if value is None else value}; {cure}")
    return round(time_us)


def _rows(record: Record) -> Iterable[Record]:
    """A record has one sample, or an array for each column. A plain value then holds for all."""
    if not isinstance(stamps := record.get("time_us"), list):
        return [record]
    arrays = {n: each for n, each in record.items() if isinstance(each, list) and n in KNOWN_NAMES}
    for name, values in arrays.items():
        if len(values) != len(stamps):
            raise BadInputError(f"{name} has {len(values)} values, but time_us has {len(stamps)}")
    return ({**record, **dict(zip(arrays, row))} for row in zip(*arrays.values()))


class Parser:
    """Gives the framer the samples in one source's lines, and names what it skips."""

    def __init__(self, source: str, framer: Framer) -> None:
        self._source, self._framer = source, framer
        self._reports = GpsdReports()
        self._header: list[str] = []
        self._delimiter = ","
        self._gyro_us = 0  # of the gyro's latest reading
        self._line = self.skipped = 0

    def read(self, line: str) -> None:
        self._line += 1
        try:
            record = self._record(line)
            if "class" in record:
                rows = self._reports.read(record, self._framer.now)
            else:
                self._check_names(record)
                rows = _rows(record) if record else ()
            self._take(rows)
        except BadInputError as error:
            self._skip(error)
        self._framer.cut()

    def expire(self, now: float) -> None:
        self._take(self._reports.expire(now))

    def _skip(self, error: BadInputError) -> None:
        self.skipped += 1
        warn("input", f"{self._source}, line {self._line}: skipped: {error}")

    def _record(self, line: str) -> Record:
        if len(line) > LONGEST_LINE:
            raise BadInputError(f"the line has over {LONGEST_LINE} characters; send shorter ones")
        text = line.strip().lstrip("\ufeff")
        if not text or text.startswith("#"):
            return {}
        try:
            record: Record = json.loads(text) if text.startswith("{") else self._csv_record(line)
        except (ValueError, RecursionError, csv.Error) as error:
            raise BadInputError(f"it is neither a whole JSON object nor CSV: {error}") from None
        return record

    def _csv_record(self, line: str) -> Record:
        is_header = "time_us" in line.lower()
        delimiter = max(",;\t", key=line.count) if is_header else self._delimiter
        row = next(csv.reader([line.lstrip("\ufeff")], delimiter=delimiter, skipinitialspace=True))
        cells = [cell.strip() for cell in row]
        if is_header and "time_us" in (names := [cell.lower() for cell in cells]):
            repeated = [name for name in KNOWN_NAMES if names.count(name) > 1]
            self._header, self._delimiter = [] if repeated else names, delimiter
            if repeated:
                raise BadInputError(f"the header has {repeated[0]} twice")
            return {}
        if not self._header:
            raise BadInputError("expected a JSON object, or a CSV header with time_us, in UTF-8")
        if any(cells) and len(cells) != len(self._header):
            raise BadInputError(f"it has {len(cells)} cells, and the header {len(self._header)}")
        return {name: cell for name, cell in zip(self._header, cells) if cell}

    def _check_names(self, record: Record) -> None:
        if not record.keys() <= KNOWN_NAMES:
            names = ", ".join(sorted(record.keys() - KNOWN_NAMES))
            warn("names", f"{self._source}: ignoring the columns {names:.200}", 1, 3600)

    def _take(self, rows: Iterable[Record]) -> None:
        for row in rows:
            sensors = {SENSOR_OF[n] for n, v in row.items() if n in SENSOR_OF and v is not None}
            if not sensors:
                self._skip(BadInputError("it has no value of accel_x, lat or speed"))
            for sensor in sensors:
                try:
                    self._framer.add(sensor, self._sample(sensor, row))
                except BadInputError as error:
                    self._skip(error)

    def _sample(self, sensor: str, row: Record) -> Sample:
        """Screens as a worker does, because one impossible reading would spoil its mean."""
        time_us, columns = _stamp(row.get("time_us")), SENSORS[sensor]
        numbers = [_number(column.name, row.get(column.name)) for column in columns]
        if sensor == "imu" and not all(map(math.isnan, numbers[3:])):
            self._gyro_us = time_us if any(numbers[3:]) else self._gyro_us
        elif sensor == "imu" and abs(time_us - self._gyro_us) > LOST_GYRO_US:
            numbers[3:] = 0.0, 0.0, 0.0  # an accelerometer with no gyro
        for place, (name, _, low, high) in enumerate(columns):
            if not low <= numbers[place] <= high:
                if sensor != "gnss" or place < REQUIRED[sensor]:
                    found = "missing" if row.get(name) is None else numbers[place]
                    raise BadInputError(f"{name} is {found}; it must be from {low:g} to {high:g}")
                numbers[place] = math.nan
        if sensor == "gnss" and not any(numbers[:2]):
            raise BadInputError("the position is 0°, 0°, which is no fix")
        return Sample(time_us, numbers)


MODE_2D, MODE_3D = 2, 3
UNMEASURED = (5, 8)  # a TPV's status for dead reckoning, and for a simulated fix
AXIS_95, RADIUS_95 = 1.96, 2.448  # gpsd's error estimates are meant as 95 %: so many sigmas
EPOCH_SECONDS = 2.0  # after which no more reports of an epoch are expected
DEVICE_SECONDS = 10.0  # of silence, after which another device takes over


class GpsdReports:
    """Turns gpsd's reports into records. It reports an epoch several times, as sentences come."""

    def __init__(self) -> None:
        self._epochs: dict[str, tuple[float, Record]] = {}  # by device: since when, and its reports
        self._followed: dict[str, tuple[str, float]] = {}  # by sensor: a device, and when heard
        self._last_fix_time = None

    def read(self, report: Record, now: float) -> Iterable[Record]:
        kind, device, when = report["class"], str(report.get("device")), report.get("time")
        if kind in ("TPV", "GST") and when:
            is_next = device in self._epochs and self._epochs[device][1]["time"] != when
            closed = self._close(device) if is_next else []
            epoch = self._epochs.setdefault(device, (now, {"time": when}))[1]
            epoch.update(report if kind == "TPV" else {"GST": report}, time_us=_gpsd_stamp(when))
            return closed
        if kind in ("ATT", "IMU") and "acc_x" in report:
            if not when or "timeTag" in report:  # `time` is then only its epoch's
                warn_once("gpsd: ignoring IMU reports that have no UTC time of their own")
            elif self._follows("imu", f"{kind} of {device}", now):
                record = {f"accel_{axis}": report.get(f"acc_{axis}") for axis in "xyz"}
                record |= {f"gyro_{a}": math.radians(_value(report, f"gyro_{a}")) for a in "xyz"}
                return [record | {"time_us": _gpsd_stamp(when)}]
        return []

    def expire(self, now: float) -> list[Record]:
        old = [name for name, (since, _) in self._epochs.items() if now - since >= EPOCH_SECONDS]
        return [fix for device in old for fix in self._close(device)]

    def _follows(self, sensor: str, device: str, now: float) -> bool:
        """Two devices' samples must not mix, but one may come back under another name."""
        followed, heard_at = self._followed.get(sensor, (device, now))
        if device != followed and now - heard_at < DEVICE_SECONDS:
            warn_once(f"gpsd: ignoring {device} while {followed} reports")
            return False
        self._followed[sensor] = device, now
        return True

    def _close(self, device: str) -> list[Record]:
        since, epoch = self._epochs.pop(device)
        has_fix = _value(epoch, "mode") >= MODE_2D and {"lat", "lon", "time_us"} <= epoch.keys()
        if not has_fix or epoch.get("status") in UNMEASURED or epoch["time"] == self._last_fix_time:
            return []
        if not self._follows("gnss", device, since):
            return []
        self._last_fix_time = epoch["time"]
        return [_gpsd_fix(epoch)]


def _gpsd_stamp(when: Any) -> int:
    try:
        if not isinstance(when, str):  # old releases give seconds
            return round(float(when) * 1e6)
        whole, _, fraction = when.removesuffix("Z").partition(".")
        since = datetime.fromisoformat(whole) - datetime(1970, 1, 1)
        return since // timedelta(microseconds=1) + round(float(f"0.{fraction}") * 1e6)
    except (TypeError, ValueError, OverflowError):
        raise BadInputError(f"time is {when!r:.40}, which is not ISO 8601 in UTC") from None


def _value(report: Any, *keys: str) -> float:
    """The first of these that the report has, or NaN."""
    for key in keys:
        with suppress(LookupError, TypeError, ValueError, OverflowError):
            if math.isfinite(value := float(report[key])):
                return value
    return math.nan


def _sigma(report: Any, keys: str, sigmas: float) -> float | None:
    """The root mean square of some errors, each of which is so many sigmas."""
    errors = [_value(report, key) for key in keys.split()]
    is_given = all(error > 0 for error in errors)
    return math.hypot(*errors) / math.sqrt(len(errors)) / sigmas if is_given else None


def _gpsd_fix(epoch: Record) -> Record:
    fix, noise = {name: epoch[name] for name in ("time_us", "lat", "lon")}, epoch.get("GST")
    north, east, speed = (_value(epoch, key) for key in ("velN", "velE", "speed"))
    if math.isnan(north + east):
        course = math.radians(_value(epoch, "track")) if speed else 0.0
        north, east = speed * math.cos(course), speed * math.sin(course)
    fix |= {"ground_speed": speed} if math.isnan(north) else {"vel_north": north, "vel_east": east}
    fix["horizontal_sigma"] = (
        _sigma(noise, "lat lon", 1)
        or _sigma(epoch, "epx epy", AXIS_95)
        or _sigma(epoch, "eph", RADIUS_95)
    )
    if _value(epoch, "mode") == MODE_3D:
        height, altitude = _value(epoch, "altHAE"), _value(epoch, "altMSL", "alt")
        if math.isnan(height):
            height = altitude + _value(epoch, "geoidSep")
        if math.isnan(height) and not math.isnan(altitude):
            warn_once("gpsd: no geoid separation, so heights are above sea level")
            height = altitude
        fix |= {"height": height, "vel_down": _value(epoch, "velD")}
        fix["vertical_sigma"] = _sigma(noise, "alt", 1) or _sigma(epoch, "epv", AXIS_95)
    return fix


# ---- Sources ---------------------------------------------------------------------------------

READ_BYTES = 2**14
PAUSE_SECONDS = 0.1  # between reads of a live source: waking for a line costs more than parsing it
LIVE_BYTES_PER_SECOND = 200_000  # a faster source is a recording, and gets no pause
GPSD_RETRY_SECONDS = 2.0
GPSD_SILENT_SECONDS = 30.0
WATCH = b'?WATCH={"enable":true,"json":true};\n'


def lines_of(read: Callable[[int], bytes]) -> Iterator[list[str]]:
    """Lines in batches, until the end. One that is too long is cut, but stays too long."""
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder("utf-8")("replace"), True)
    rest, rate, read_at = "", 0.0, time.monotonic()
    while chunk := read(READ_BYTES):
        *lines, rest = (rest + decoder.decode(chunk)).split("\n")
        rest = rest[: LONGEST_LINE + 1]
        yield lines
        before, read_at = read_at, time.monotonic()
        rate = rate * math.exp(before - read_at) + len(chunk)  # bytes in about the last second
        if rate < LIVE_BYTES_PER_SECOND and len(chunk) < READ_BYTES:
            time.sleep(PAUSE_SECONDS)
    if rest:
        yield [rest]


def standard_input() -> Iterator[list[str]]:
    try:
        os.set_blocking(0, True)
        yield from lines_of(lambda size: os.read(0, size))
    except OSError as error:
        say(f"cannot read standard input: {error}")


def gpsd(host: str, port: int) -> Iterator[list[str]]:
    """Never ends: it connects again whenever gpsd goes away or falls silent."""
    while True:
        try:
            with socket.create_connection((host, port), GPSD_SILENT_SECONDS) as connection:
                connection.sendall(WATCH)
                yield from lines_of(connection.recv)
            trouble = "it closed the connection"
        except OSError as error:
            trouble = str(error)
        warn("gpsd", f"no reports from gpsd at {host}:{port}: {trouble}; trying again", 1)
        time.sleep(GPSD_RETRY_SECONDS)


# ---- The spool -------------------------------------------------------------------------------

MAGIC = b"\xfeFF\x01"  # starts each record, so that reading can go on after damage
RECORD = struct.Struct("<4sII")  # the magic, and the frame's length and CRC-32
SEGMENT_NAME = re.compile(r"(\d+)-(\d+)\.frames")
# A power cut can undo the progress within one segment. A worker knows a resend among the last 64.
SEGMENT_FRAMES = 32
BLOCK_BYTES = 4096  # in which a file takes up the disk
UNSAVED_SECONDS = 2.0  # a frame that is acknowledged sooner is never written
MOST_UNSAVED_BYTES = 2_000_000  # while the disk refuses writes


class Segment:
    """A file of records. Its name has its number, and how many of its bytes are acknowledged."""

    __slots__ = ("number", "path", "sent", "size")

    def __init__(self, path: str, number: int, sent: int, size: int) -> None:
        self.path, self.number, self.sent, self.size = path, number, sent, size


def _on_disk(size: int) -> int:
    return -(-size // BLOCK_BYTES) * BLOCK_BYTES


def first_record(content: bytes) -> tuple[int, bytes]:
    """The first sound frame, and how many damaged bytes come before its record."""
    start = content.find(MAGIC)
    while 0 <= start <= len(content) - RECORD.size:
        _, length, checksum = RECORD.unpack_from(content, start)
        frame = content[start + RECORD.size : start + RECORD.size + length]
        if frame and len(frame) == length and zlib.crc32(frame) == checksum:
            return start, frame
        start = content.find(MAGIC, start + 1)
    return len(content), b""


class Spool:
    """A queue of frames for two threads: the older ones in segments on disk, the rest in memory.

    Records are only appended. Progress is a rename, which is atomic and rewrites no record.
    """

    def __init__(self, folder: str, cap_bytes: int) -> None:
        self.folder, self.cap_bytes = folder, cap_bytes
        try:
            os.makedirs(folder, 0o700, exist_ok=True)
            self._directory = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
            fcntl.flock(self._directory, fcntl.LOCK_EX | fcntl.LOCK_NB)
            found = [
                Segment(entry.path, int(name[1]), int(name[2]), entry.stat().st_size)
                for entry in os.scandir(folder)
                if (name := SEGMENT_NAME.fullmatch(entry.name))
            ]
        except BlockingIOError:
            os.close(self._directory)
            raise BadInputError(f"another gateway uses {folder}; give each its --spool") from None
        except OSError as error:
            raise BadInputError(f"cannot open the spool: {error}; choose another --spool") from None
        self._segments = deque(sorted(found, key=lambda segment: segment.number))
        self._number = max((segment.number for segment in found), default=0)
        self._room = (
            0  # for frames in the last segment; none in an earlier run's, which may be torn
        )
        self._unsaved: deque[tuple[float, bytes]] = deque()  # each with when it came
        self._unsaved_bytes = 0
        self._changed = threading.Condition()
        self.disk_bytes = sum(_on_disk(segment.size) for segment in found)
        self.has_dropped = False

    def close(self) -> None:
        os.close(self._directory)

    def is_empty(self) -> bool:
        with self._changed:
            return not (self._segments or self._unsaved)

    def append(self, frame: bytes) -> None:
        with self._changed:
            self._unsaved.append((time.monotonic(), frame))
            self._unsaved_bytes += len(frame)
            self._changed.notify()

    def save(self, grace_seconds: float = 0.0) -> bool:
        """Write what is in memory, unless that is one young frame. False if the disk refuses."""
        with self._changed:
            is_alone = len(self._unsaved) == 1 and not self._segments
            if is_alone and time.monotonic() - self._unsaved[0][0] < grace_seconds:
                return True
            try:
                while self._unsaved:
                    self._write(self._unsaved[0][1])
                    self._forget_unsaved()
                    while self.disk_bytes > self.cap_bytes:
                        self._drop(f"{self.folder} is at its cap")
                        self._remove_oldest()
            except OSError as error:
                warn("disk", f"cannot write to the spool, so frames wait in memory: {error}", 1)
                while self._unsaved_bytes > MOST_UNSAVED_BYTES:
                    self._drop("the spool's memory is full")
                    self._forget_unsaved()
            return not self._unsaved

    def oldest(self, wait_seconds: float = 0.0) -> bytes | None:
        """The next frame to send. It stays in the spool until `remove`."""
        with self._changed:
            self._changed.wait_for(lambda: not self.is_empty(), wait_seconds)
            while self._segments:
                if frame := self._read(self._segments[0]):
                    return frame
            return self._unsaved[0][1] if self._unsaved else None

    def remove(self, frame: bytes) -> None:
        """While it was being sent, the frame may have moved to disk, or gone at the cap."""
        with self._changed:
            if self.oldest() == frame:
                if self._segments:
                    self._advance(RECORD.size + len(frame))
                else:
                    self._forget_unsaved()

    def _path(self, number: int, sent: int) -> str:
        return os.path.join(self.folder, f"{number:010}-{sent}.frames")

    def _forget_unsaved(self) -> None:
        self._unsaved_bytes -= len(self._unsaved.popleft()[1])

    def _drop(self, cause: str) -> None:
        self.has_dropped = True
        warn("cap", f"{cause}: dropping the oldest frames", 1)

    def _write(self, frame: bytes) -> None:
        is_new = not (
            self._segments and self._room and self._segments[-1].size < self.cap_bytes // 8
        )
        number = self._number + 1
        segment = Segment(self._path(number, 0), number, 0, 0) if is_new else self._segments[-1]
        record = RECORD.pack(MAGIC, len(frame), zlib.crc32(frame)) + frame
        try:
            with open(segment.path, "ab") as file:
                file.truncate(segment.size)
                file.write(record)
                file.flush()
                os.fsync(file.fileno())
            if is_new:
                os.fsync(self._directory)
        except OSError:
            with suppress(OSError):  # the frame stays in memory, and must not be in both places
                os.truncate(segment.path, segment.size)
            raise
        if is_new:
            self._segments.append(segment)
            self._number, self._room = number, SEGMENT_FRAMES
        self.disk_bytes += _on_disk(segment.size + len(record)) - _on_disk(segment.size)
        segment.size += len(record)
        self._room -= 1

    def _read(self, segment: Segment) -> bytes:
        """Its first frame that is not acknowledged. Without one, the segment is given up."""
        try:
            with open(segment.path, "rb") as file:
                damaged, frame = first_record(file.read(segment.size)[segment.sent :])
        except OSError as error:
            warn("damage", f"leaving a file of the spool for the next start: {error}")
            self.has_dropped = True
            self._pop_oldest()
            return b""
        if damaged:
            warn("damage", f"{segment.path}: skipping {damaged} torn or damaged bytes")
        if not frame:
            self._remove_oldest()
        elif damaged:
            self._advance(damaged)
        return frame

    def _advance(self, count: int) -> None:
        segment = self._segments[0]
        segment.sent += count
        if segment.sent >= segment.size:
            self._remove_oldest()
            return
        with suppress(OSError):  # the segment's removal will say so
            os.rename(segment.path, path := self._path(segment.number, segment.sent))
            segment.path = path

    def _pop_oldest(self) -> Segment:
        segment = self._segments.popleft()
        self.disk_bytes -= _on_disk(segment.size)
        return segment

    def _remove_oldest(self) -> None:
        try:
            os.unlink(self._pop_oldest().path)
            os.fsync(self._directory)
        except OSError as error:
            warn("removal", f"cannot clear the spool, so a restart will send it again: {error}", 1)


# ---- Uploading -------------------------------------------------------------------------------

TIMEOUT_SECONDS = 30.0
FIRST_RETRY_SECONDS, LONGEST_RETRY_SECONDS = 0.5, 30.0
DENIED_RETRY_SECONDS = 60.0  # someone has to mend it, and each try is paid for
LONGEST_RETRY_AFTER_SECONDS = 600
BAD_FRAME = (400, 413, 422)
DENIED = {
    401: "check that the token is right, and not revoked",
    403: "check that the token is this vehicle's",
    404: "check the URL",
}
REFUSED_SHARE = 0.1  # of the cap, on top of it, for the frames that the server refused


class Answer(NamedTuple):
    status: int  # 0 if there was none from ingest
    detail: str
    retry_seconds: float = 0.0


class Link:
    """One kept connection. A request is one write with four headers, because bytes cost money."""

    def __init__(self, url: SplitResult, vehicle: str, token: str, tls: ssl.SSLContext | None):
        self._host, self._port = url.hostname, url.port or (443 if tls else 80)
        self._token, self._tls = token, tls
        self._head = (
            f"POST {url.path.rstrip('/')}/v1/vehicles/{quote(vehicle, '')}/frames HTTP/1.1\r\n"
            f"Host: {url.netloc}\r\n"
            + (f"Authorization: Bearer {token}\r\n" if token else "")
            + "Content-Type: application/x-protobuf\r\nContent-Length: "
        ).encode()
        self._socket: socket.socket | None = None

    def post(self, frame: bytes) -> Answer:
        was_open = self._socket is not None
        try:
            return self._exchange(frame)
        except (OSError, ValueError, http.client.HTTPException) as error:
            self._close()
            if was_open:  # the server or a router has probably closed an idle connection
                return self.post(frame)
            is_distrusted = isinstance(error, ssl.SSLCertVerificationError)
            cure = "; check --ca-file, and this computer's clock" if is_distrusted else ""
            return Answer(0, self._without_token(f"{error}{cure}"))

    def _exchange(self, frame: bytes) -> Answer:
        if self._socket is None:
            self._socket = socket.create_connection((self._host, self._port), TIMEOUT_SECONDS)
            if self._tls:  # no session is resumed: reading `SSLSocket.session` leaks in Python 3.11
                self._socket = self._tls.wrap_socket(self._socket, server_hostname=self._host)
        self._socket.sendall(b"%b%d\r\n\r\n%b" % (self._head, len(frame), frame))
        with http.client.HTTPResponse(self._socket, method="POST") as response:
            response.begin()
            body = response.read(READ_BYTES).decode(errors="replace")
            is_reusable = response.isclosed() and not response.will_close
        if not is_reusable:
            self._close()
        detail = self._without_token(f"{response.status} {response.reason} {body}".strip())
        if response.status < 300 and "html" in response.getheader("Content-Type", ""):
            return Answer(0, "a web page answered in place of ingest; is it a captive portal?")
        wait = response.getheader("Retry-After", "").strip()
        seconds = min(int(wait), LONGEST_RETRY_AFTER_SECONDS) if wait.isdecimal() else 0
        return Answer(response.status, detail, seconds)

    def _without_token(self, text: str) -> str:
        """A proxy's error page may quote the request."""
        return (text.replace(self._token, "[token]") if self._token else text)[:300]

    def _close(self) -> None:
        if self._socket:
            self._socket.close()
        self._socket = None


class Uploader:
    """Sends one frame at a time, so that they arrive in order, and at most one is in doubt."""

    def __init__(self, spool: Spool, link: Link) -> None:
        self._spool, self._link = spool, link
        self._refused_spool: Spool | None = None
        self.sent = self.refused = 0
        self.is_denied = False

    def run(self) -> None:
        while True:
            if frame := self._spool.oldest(3600):
                self._deliver(frame)
                self._spool.remove(frame)

    def _deliver(self, frame: bytes) -> None:
        backoff, failures = FIRST_RETRY_SECONDS, 0
        while True:
            answer = self._link.post(frame)
            if 200 <= answer.status < 300:
                self.sent, self.is_denied = self.sent + 1, False
                if failures:
                    warn("recovery", "uploading again", 1)
                if '"notes"' in answer.detail:
                    warn("notes", f"the server left samples out: {answer.detail}", 1)
                return
            if answer.status in BAD_FRAME:
                self._set_aside(frame, answer)
                return
            cure = f"; {DENIED[answer.status]}" if answer.status in DENIED else ""
            text = f"cannot upload, so frames wait in the spool: {answer.detail}{cure}"
            warn(f"status {answer.status}", text, 1)
            self._spool.save()
            self.is_denied, failures = bool(cure), failures + 1
            # Jitter, so that a fleet does not come back all at once.
            pause = DENIED_RETRY_SECONDS if cure else answer.retry_seconds or backoff
            time.sleep(pause * random.uniform(1, 1.25))
            backoff = min(2 * backoff, LONGEST_RETRY_SECONDS)

    def _set_aside(self, frame: bytes, answer: Answer) -> None:
        """The fault may be the server's, so a refused frame is kept where it blocks nothing."""
        self.refused += 1
        folder = os.path.join(self._spool.folder, "refused")
        warn("refusal", f"the server refused a frame, which goes to {folder}: {answer.detail}")
        try:
            if self._refused_spool is None:
                self._refused_spool = Spool(folder, round(self._spool.cap_bytes * REFUSED_SHARE))
            self._refused_spool.append(frame)
            self._refused_spool.save()
        except BadInputError as error:
            warn("refusal", f"dropping the refused frame: {error}")


# ---- The program -----------------------------------------------------------------------------

PREFIX = "FLEETFUSE_GATEWAY_"
TICK_SECONDS = 0.25
STOP_SECONDS = 2.0  # for which it still uploads after SIGTERM


def _within(low: float, high: float, kind: Callable[[str], float]) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not low <= (value := kind(text)) <= high:
            raise argparse.ArgumentTypeError(f"{text} is not from {low:g} to {high:g}")
        return value

    return number


def _address(text: str) -> tuple[str, int]:
    with suppress(ValueError):
        parts = urlsplit(f"//{text}")
        if parts.hostname and parts.hostname.encode("idna") and not parts.path:
            return parts.hostname, parts.port or 2947
    raise argparse.ArgumentTypeError(f"{text!r} is not HOST or HOST:PORT")


def parse_options(arguments: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog=f"Each option is also a variable, such as {PREFIX}URL. "
        f"The token is in {PREFIX}TOKEN or in --token-file, and never a flag.",
        allow_abbrev=False,
    )

    def option(name: str, value: str, about: str, default: str = "", **more: Any) -> None:
        given = os.environ.get(PREFIX + name.upper().replace("-", "_")) or default or None
        about += f" (default: {default})" if default else ""
        parser.add_argument(f"--{name}", metavar=value, help=about, default=given, **more)

    option("url", "URL", "of fleetfuse ingest, such as https://fleet.example.com")
    option("vehicle", "ID", "the vehicle's id")
    option("token-file", "FILE", "holds what `fleetfuse token ID` printed")
    option("ca-file", "FILE", "certificates to trust in place of the system's")
    option("gpsd", "HOST:PORT", "read gpsd too", type=_address, nargs="?", const="127.0.0.1")
    option("spool", "DIR", "where frames wait (default: ~/.local/state/fleetfuse-gateway/ID)")
    option("spool-megabytes", "MB", "the spool's cap", "100", type=_within(0.05, 1000, float))
    option("frame-seconds", "S", "the length of a frame", "5", type=_within(1, 120, int))
    option("mean-ms", "MS", "the period of each mean", "100", type=_within(10, 100, int))
    patience = "at the end of input, how long uploads may fail before it exits"
    option("drain-seconds", "S", patience, "600", type=_within(0, math.inf, float))
    options, unknown = parser.parse_known_args(arguments)
    if unknown:  # not repeated, because one may be the token
        parser.error(f"unknown arguments; input is on standard input, the token in {PREFIX}TOKEN")
    if not (options.url and options.vehicle):
        parser.error(f"give --url and --vehicle, or {PREFIX}URL and {PREFIX}VEHICLE")
    if not options.vehicle.isprintable() or len(options.vehicle.encode()) > 256:
        parser.error("--vehicle must be printable, and at most 256 bytes long")
    if options.frame_seconds * 1000 % options.mean_ms:
        parser.error("--frame-seconds must be a multiple of --mean-ms")
    default_spool = f"~/.local/state/fleetfuse-gateway/{quote(options.vehicle, '')}"
    options.spool = os.path.expanduser(options.spool or default_spool)
    return options


def open_link(options: argparse.Namespace) -> Link:
    """No error repeats the URL or the token file's name, which may hold the token by mistake."""
    try:
        url = urlsplit(options.url)
        is_plain = re.fullmatch(r"(?i)https?://[!-~]+", options.url) and url.port != 0
    except ValueError:
        is_plain = False
    if not (is_plain and url.hostname) or set(options.url) & set("@?#"):
        raise BadInputError("--url must be like https://HOST:PORT, with no user and no query")
    token = os.environ.get(f"{PREFIX}TOKEN", "").strip()
    if options.token_file:
        try:
            with open(options.token_file, encoding="utf-8-sig", errors="replace") as file:
                token = file.read(READ_BYTES).strip()
        except OSError as error:
            raise BadInputError(f"cannot read --token-file: {error.strerror}") from None
    if not re.fullmatch(r"[!-~]*", token):
        raise BadInputError("the token must be one word in ASCII, as `fleetfuse token` prints it")
    try:
        tls = ssl.create_default_context(cafile=options.ca_file) if url.scheme == "https" else None
    except OSError as error:
        raise BadInputError(f"--ca-file {options.ca_file} must be PEM: {error}") from None
    if token and not tls and url.hostname not in ("127.0.0.1", "::1", "localhost"):
        say("the token and the positions travel in the clear; use https://")
    return Link(url, options.vehicle, token, tls)


class Gateway:
    def __init__(self, options: argparse.Namespace) -> None:
        link = open_link(options)
        self._options = options
        self._spool = Spool(options.spool, round(options.spool_megabytes * 1e6))
        self._uploader = Uploader(self._spool, link)
        frame_us, period_us = options.frame_seconds * 1_000_000, options.mean_ms * 1000
        self._framer = Framer(frame_us, period_us, self._spool.append)
        self._parsers: list[Parser] = []
        self._batches: queue.Queue[tuple[Parser, list[str] | None]] = queue.Queue(2)
        self._is_stopping = self._has_failed = False

    def stop(self, *_: object) -> None:
        self._is_stopping = True

    def run(self) -> int:
        if self._spool.disk_bytes:
            say(f"sending the spool's {self._spool.disk_bytes // 1000} kB first")
        self._start(self._uploader.run)
        if self._options.gpsd:
            self._listen("gpsd", gpsd(*self._options.gpsd))
        if not (self._options.gpsd and os.isatty(0)):
            self._listen("standard input", standard_input())
        try:
            self._read()
        finally:
            for parser in self._parsers:
                parser.expire(math.inf)
            self._framer.flush()
            self._spool.save()
        self._drain()
        return self._report()

    def _start(self, work: Callable[[], None]) -> None:
        """If a thread fails the program ends, so that systemd can start it again."""

        def guarded() -> None:
            try:
                work()
            except BaseException:
                self._is_stopping = self._has_failed = True
                raise

        threading.Thread(target=guarded, daemon=True).start()

    def _listen(self, source: str, batches: Iterator[list[str]]) -> None:
        parser = Parser(source, self._framer)

        def forward() -> None:
            for lines in batches:
                self._batches.put((parser, lines))
            self._batches.put((parser, None))

        self._parsers.append(parser)
        self._start(forward)

    def _read(self) -> None:
        """Until a signal, or the end of standard input if that is the only source."""
        while not self._is_stopping:
            waiting_since = time.monotonic()
            try:
                parser, lines = self._batches.get(timeout=TICK_SECONDS)
            except queue.Empty:
                parser, lines = self._parsers[0], []
            self._framer.now += time.monotonic() - waiting_since
            if lines is None and not self._options.gpsd:
                return
            for line in lines or ():
                parser.read(line)
            for parser in self._parsers:
                parser.expire(self._framer.now)
            self._framer.cut()
            self._spool.save(UNSAVED_SECONDS)

    def _drain(self) -> None:
        """Wait for the spool to empty, as long as uploads get on."""
        uploader, done, since = self._uploader, 0, time.monotonic()
        while not (self._spool.is_empty() or uploader.is_denied):
            if not self._is_stopping and done != uploader.sent + uploader.refused:
                done, since = uploader.sent + uploader.refused, time.monotonic()
            patience = STOP_SECONDS if self._is_stopping else self._options.drain_seconds
            if time.monotonic() - since >= patience:
                return
            time.sleep(0.02)

    def _report(self) -> int:
        spool, uploader, samples = self._spool, self._uploader, self._framer.samples
        skipped = sum(parser.skipped for parser in self._parsers)
        is_saved, is_sent = spool.save(), spool.is_empty()
        say(
            f"read {samples} samples and skipped {skipped}; "
            f"{uploader.sent} frames were sent and {uploader.refused} refused"
        )
        if not is_saved:
            say("the frames in memory are lost, because the spool cannot be written")
        elif not is_sent:
            say(f"{spool.disk_bytes // 1000} kB wait in {spool.folder} for the next start")
        if self._is_stopping:
            return int(self._has_failed or not is_saved)
        if skipped and not samples:
            return 2
        return int(not is_sent or spool.has_dropped or uploader.refused > 0)


def main() -> int:
    try:
        gateway = Gateway(parse_options(sys.argv[1:]))
    except BadInputError as error:
        say(f"error: {error}")
        return 2
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, gateway.stop)
    return gateway.run()


if __name__ == "__main__":
    sys.exit(main())
