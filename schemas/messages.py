"""From the value of a Kafka message to samples, and back."""

import functools
import zlib
from typing import Any, Literal

import numpy as np

from fleetfuse.schemas import json, protobuf, registry
from fleetfuse.schemas.errors import Refusal
from fleetfuse.schemas.receivers.framing import is_receiver_output
from fleetfuse.schemas.tables import GNSS, MOST_SAMPLES, Samples, Table, satellite_names

Format = Literal["protobuf", "json"]

MOST_BYTES = 8 * 2**20  # also once decompressed
CONTENT_TYPES = {"protobuf": b"application/x-protobuf", "json": b"application/json"}
GZIP_MAGIC = b"\x1f\x8b"
AVRO_MAGIC = (b"Obj\x01", b"\xc3\x01")  # of a container file, and of a single object
_WIDE_JSON = (b"\0{\0", b"\0\0\0{\0\0\0")  # UTF-16 and UTF-32, which look framed


def encode(table: Table, samples: Samples, form: Format = "protobuf") -> bytes:
    return json.encode(table, samples) if form == "json" else protobuf.encode(table, samples)


def decode_any(
    table: Table,
    value: bytes | None,
    content_type: bytes | None,
    sent_raw: bool,
    id_in_header: bool = False,
) -> Samples | bytes:
    """Samples, or the bytes of NMEA or UBX. `sent_raw` says that the vehicle sent such before."""
    stated = _stated(content_type)
    if table is not GNSS or stated in CONTENT_TYPES or id_in_header:
        return decode(table, value, content_type, id_in_header)
    if stated == "receiver":
        return _unpacked(value, unzip=False)
    try:
        return decode(table, value, content_type)
    except Refusal as refusal:
        if refusal.reason == "too_large" or not (sent_raw or is_receiver_output(value or b"")):
            raise
        return _unpacked(value, unzip=False)


def decode(
    table: Table, value: bytes | None, content_type: bytes | None = None, id_in_header: bool = False
) -> Samples:
    """The samples as sent, not yet screened. Raises `Refusal`.

    `id_in_header` says that a header of the message names a schema in a Schema Registry.
    """
    value = _unpacked(value)
    form, body = unframed(value, content_type if _stated(content_type) != "receiver" else None)
    try:
        return assemble(table, (json if form == "json" else protobuf).decode(table, body))
    except Refusal as refusal:
        if refusal.reason == "too_large" or registry.JSON_START.match(body):
            raise
        if b"avro" in (content_type or b"").lower() or value.startswith(AVRO_MAGIC):
            raise Refusal("malformed", registry.AVRO_ADVICE) from None
        if refusal.reason != "ragged" and (id_in_header or body is not value):
            cause = f"the value is framed for a Schema Registry, and may be Avro ({refusal})"
            raise Refusal(refusal.reason, f"{cause}. {registry.AVRO_ADVICE}") from None
        raise


def bare_frame(value: bytes | None) -> bytes:
    """A value of the frames topic, unzipped and without a Schema Registry's prefix."""
    value = _unpacked(value)
    value = registry.payload(value) if registry.is_framed(value) else value
    if registry.JSON_START.match(value):
        raise Refusal("malformed", "a frame is Protobuf; send JSON to each sensor's own topic")
    return value


def unframed(value: bytes, content_type: bytes | None) -> tuple[str | None, bytes]:
    """A value's format, and its bytes without the frame of a Schema Registry, if it has one."""
    form = format_of(value, content_type)
    if value[:1] > b"\x01" or not (form and registry.is_framed(value)):
        return form, value
    if form == "json" and value.startswith(_WIDE_JSON):
        return form, value
    body = registry.payload(value)
    return format_of(body, None), body


@functools.lru_cache(maxsize=64)
def _stated(content_type: bytes | None) -> str | None:
    named = (content_type or b"").lower()
    words = {b"json": "json", b"proto": "protobuf", b"nmea": "receiver", b"ubx": "receiver"}
    return next((form for word, form in words.items() if word in named), None)


def format_of(value: bytes, content_type: bytes | None) -> str | None:
    """The format by the content type, or else by the bytes. None if stated to be NMEA or UBX."""
    if form := _stated(content_type):
        return None if form == "receiver" else form
    return "json" if registry.JSON_START.match(value) else "protobuf"


def _unpacked(value: bytes | None, unzip: bool = True) -> bytes:
    if not value:
        raise Refusal("malformed", "the message is empty")
    if unzip and len(value) <= MOST_BYTES and value.startswith(GZIP_MAGIC):
        value = _gunzip(value)
    if len(value) > MOST_BYTES:
        raise Refusal("too_large", f"the message has over {MOST_BYTES} bytes; send smaller ones")
    return value


def _gunzip(value: bytes) -> bytes:
    unpacker = zlib.decompressobj(wbits=31)
    try:
        plain = unpacker.decompress(value, MOST_BYTES + 1)
    except zlib.error as error:
        raise Refusal("malformed", f"damaged gzip data: {error}") from None
    if len(plain) <= MOST_BYTES and (not unpacker.eof or unpacker.unused_data):
        raise Refusal("malformed", "the gzip data is cut short, or has more after its end")
    return plain


def assemble(table: Table, columns: dict[str, Any]) -> Samples:
    """Samples from columns of equal length."""
    given = {name for name, values in columns.items() if len(values)}
    if missing := ["time_us"] * ("time_us" not in given) + table.lacking(given):
        raise Refusal("missing_column", f"the {table.name} message has no {', '.join(missing)}")
    count = len(columns["time_us"])
    if count > MOST_SAMPLES:
        raise Refusal("too_large", f"the message has {count} samples; the limit is {MOST_SAMPLES}")
    samples = np.empty(count, table.dtype)
    samples["time_us"] = _times(columns["time_us"])
    for column in table.columns:
        values = columns.get(column.name, ())
        if len(values) not in (0, count):
            raise Refusal(
                "ragged", f"{column.name} has {len(values)} values, but time_us has {count}"
            )
        if column.kind.startswith("S"):
            samples[column.name] = satellite_names(values)
        elif isinstance(values, np.ndarray) and len(values):
            samples[column.name] = values
        else:
            with np.errstate(over="ignore"):
                samples[column.name] = values if len(values) else np.nan
    return samples


def _times(values: Any) -> Samples:
    """Stamps as int64. One that is null or does not fit becomes zero, which screening drops."""
    times = np.asarray(values)
    if times.dtype.kind == "i":
        return times
    return np.array([round(t) if t is not None and abs(t) < 2**62 else 0 for t in values], np.int64)
