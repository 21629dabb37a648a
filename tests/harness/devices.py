"""Writing what devices write, independently of our readers."""

import itertools
import math
import struct
from collections import Counter
from datetime import UTC, datetime, timedelta
from functools import reduce

import msgspec
import numpy as np
import polars as pl

from fleetfuse.schemas.logs.conversion import Conversion
from fleetfuse.schemas.logs.hints import Hints
from fleetfuse.schemas.receivers.stored import load_receiver
from fleetfuse.schemas.receivers.stream import Receiver
from fleetfuse.schemas.tables import INPUTS

UNIX = datetime(1970, 1, 1, tzinfo=UTC)


def sentence(body):
    return f"${body}*{reduce(lambda total, c: total ^ ord(c), body, 0):02X}\r\n".encode()


def _angle(degrees, width, sides):
    whole, minutes = divmod(round(abs(degrees) * 60, 7), 60)
    return f"{whole:0{width}.0f}{minutes:010.7f},{sides[degrees < 0]}"


def nmea(time_us, lat, lon, height=100.0, north=0.0, east=0.0, sigma=None):
    time = UNIX + timedelta(microseconds=int(time_us))
    clock, place = f"{time:%H%M%S.%f}", f"{_angle(lat, 2, 'NS')},{_angle(lon, 3, 'EW')}"
    knots, course = math.hypot(north, east) * 3600 / 1852, math.degrees(math.atan2(east, north))
    bodies = [
        f"GNGGA,{clock},{place},1,12,,{height - 47:.4f},M,47.0,M,,",
        f"GNRMC,{clock},A,{place},{knots:.4f},{course % 360:.4f},{time:%d%m%y},,,A",
        *([f"GNGST,{clock},,,,,{sigma[0]},{sigma[0]},{sigma[1]}"] if sigma else []),
    ]
    return b"".join(map(sentence, bodies))


def frame(kind, payload):
    content, a, b = kind + struct.pack("<H", len(payload)) + payload, 0, 0
    for byte in content:
        a = (a + byte) % 256
        b = (b + a) % 256
    return b"\xb5\x62" + content + bytes((a, b))


def gps_time(time_us, leap_seconds=18):
    """The week, and the milliseconds of it."""
    return divmod(time_us // 1000 + (leap_seconds - 315_964_800) * 1000, 604_800_000)


def pvt(time_us, lat, lon, fix_type=3, valid=7, flags=1, flags3=0, size=92):
    time, payload = UNIX + timedelta(microseconds=time_us), bytearray(92)
    struct.pack_into("<IH5BB", payload, 0, gps_time(time_us)[1], *time.timetuple()[:6], valid)
    struct.pack_into("<iBB", payload, 16, time.microsecond * 1000, fix_type, flags)
    struct.pack_into("<4i", payload, 24, round(lon * 1e7), round(lat * 1e7), 123_456, 76_456)
    struct.pack_into("<IIiii", payload, 40, 2828, 3000, 1000, -2000, 500)
    payload[78] = flags3
    return frame(b"\x01\x07", bytes(payload[:size]))


def rawx(time, pseudoranges):
    """Of GPS satellites, by their numbers, at a GPS time."""
    week, second = divmod((time - datetime(1980, 1, 6)).total_seconds(), 604_800)
    payload = struct.pack("<dHbBBB2x", second, int(week), 18, len(pseudoranges), 1, 1)
    for number, metres in pseudoranges.items():
        payload += struct.pack("<ddfBBBBH5Bx", metres, 0, 0, 0, number, 0, 0, 9000, 45, 3, 1, 3, 1)
    return frame(b"\x02\x15", payload)


def esf(tag_ms, values):
    words = [kind << 24 | value % 2**24 for kind, value in values.items()]
    return frame(
        b"\x10\x02", struct.pack(f"<IHH{len(words)}I", tag_ms, len(words) << 11, 0, *words)
    )


def pieces(data, cuts):
    return [data[a:b] for a, b in itertools.pairwise(sorted({0, *cuts, len(data)})) if data[a:b]]


def received(data, clock_us=None, cuts=()):
    """The samples and counts that a worker gets, with a checkpoint after each piece."""
    receiver, found, counts = Receiver(), {}, Counter()
    for piece in [*pieces(data, cuts), b""]:
        parsed = receiver.feed(piece, clock_us, final=not piece)
        receiver = load_receiver(msgspec.msgpack.decode(msgspec.msgpack.encode(receiver)))
        counts += parsed.troubles + parsed.unused + Counter(stray_bytes=parsed.stray_bytes)
        for name, samples in parsed.samples().items():
            found.setdefault(name, []).append(samples)
    samples = {name: np.concatenate(each) for name, each in found.items()}
    return {name: np.empty(0, table.dtype) for name, table in INPUTS.items()} | samples, counts


def convert(out, *paths, **hints):
    """The tables, and the warnings as one text."""
    warnings = []
    names = Conversion(Hints(**hints), lambda _: None, warnings.append).run(paths, out)
    return {name: pl.read_parquet(out / f"{name}.parquet") for name in names}, "\n".join(warnings)
