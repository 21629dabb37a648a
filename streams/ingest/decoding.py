"""From what a vehicle sent to messages that the worker will accept."""

import time
import traceback
import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from fleetfuse.schemas import frames, messages, registry
from fleetfuse.schemas.errors import Refusal
from fleetfuse.schemas.phone_fixes import Report
from fleetfuse.schemas.screening import CAUSES, EARLIEST_US, screen, vehicle_id_of
from fleetfuse.schemas.tables import FRAMES, GNSS, INPUTS, Samples, Table
from fleetfuse.streams.ingest.destination import MOST_VALUE_BYTES, Outgoing
from fleetfuse.streams.runtime import logs
from fleetfuse.streams.runtime.settings import Settings

MOST_TYPE_BYTES = 200  # of a content type that are kept
PART_BYTES = 2**19  # of samples in each part of a message that is split
PROTOBUF = (("content-type", messages.CONTENT_TYPES["protobuf"]),)


class Decoded(NamedTuple):
    messages: Sequence[Outgoing]
    notes: Sequence[str] = ()  # on what was left out, for the sender


def checked_id(vehicle_id: str) -> str:
    """Raises `Refusal`. Bytes that are no UTF-8 come here as surrogates."""
    if not vehicle_id:
        raise Refusal("bad_key", "the vehicle id is missing")
    vehicle_id_of(key := vehicle_id.encode(errors="surrogatepass"))
    if key[0] < len(registry.PREFIX_BYTES):  # the worker would read another id out of it
        raise Refusal("bad_key", "the vehicle id starts like a Schema Registry's prefix")
    return vehicle_id


def log_failure(error: Exception) -> Refusal:
    """For a bug. The error's text could hold what was sent, and so a token: only its place goes."""
    place = traceback.extract_tb(error.__traceback__)[-1]
    logs.error("ingest_failed", reason=type(error).__name__, at=f"{place.filename}:{place.lineno}")
    return Refusal("internal", "ingest failed on this message; its log says where")


def inflated(body: bytes) -> bytes:
    """What gzip or deflate data holds."""
    unpacker = zlib.decompressobj(wbits=zlib.MAX_WBITS | 32)
    try:
        plain = unpacker.decompress(body, messages.MOST_BYTES + 1)
    except zlib.error as error:
        raise Refusal("malformed", f"the body is not sound gzip: {error}") from None
    if len(plain) > messages.MOST_BYTES:
        raise Refusal("too_large", f"the body unzips to over {messages.MOST_BYTES} bytes")
    if not unpacker.eof or unpacker.unused_data:
        raise Refusal("malformed", "the gzip body is cut short, or has more after its end")
    return plain


def _starts_soundly(block: frames.Block, span_us: tuple[int, int]) -> bool:
    """Whether a block's first sample is plainly usable, which saves decoding its frame."""
    table, fields = block.table, block.fields
    if "scales" in fields or "satellite" in fields:
        return False
    for column, scale in zip(table.numbers, frames.SCALES[table.name], strict=True):
        values = fields.get(column.name) if column.required else None
        if values and not column.low <= values[0] / scale <= column.high:
            return False
    is_nowhere = table is GNSS and not (fields["lat"][0] or fields["lon"][0])
    return not is_nowhere and span_us[0] <= fields["start_us"] <= span_us[1]


def _parts(table: Table, samples: Samples) -> Iterator[Outgoing]:
    count = PART_BYTES // table.dtype.itemsize
    for start in range(0, len(samples), count):
        yield Outgoing(table.name, messages.encode(table, samples[start : start + count]), PROTOBUF)


class Decoder:
    """Its methods raise `Refusal`, also if samples were sent and none is usable."""

    def __init__(self, settings: Settings) -> None:
        self._ahead_us = round(settings.max_ahead_seconds * 1e6)

    def _span_us(self) -> tuple[int, int]:
        return EARLIEST_US, time.time_ns() // 1000 + self._ahead_us

    def _screened(self, sensors: Mapping[str, Samples]) -> tuple[dict[str, Samples], list[str]]:
        kept, notes, causes = {}, [], list[str]()
        for sensor, samples in sensors.items():
            kept[sensor], dropped = screen(INPUTS[sensor], samples, self._span_us())
            causes += dropped
            notes += [
                f"{len(indices)} sample(s) of {sensor} left out: {CAUSES[cause]}"
                for cause, indices in dropped.items()
            ]
        if causes and not any(map(len, kept.values())):
            raise Refusal(causes[0], f"no sample can be used: {CAUSES[causes[0]]}")
        return kept, notes

    def of_report(self, report: Report) -> Decoded:
        kept, dropped = self._screened(report.sensors)
        parts = [part for name, samples in kept.items() for part in _parts(INPUTS[name], samples)]
        return Decoded(parts, [*report.notes, *dropped])

    def of_message(self, topic: str, value: bytes, content_type: bytes) -> Decoded:
        """A value of an input topic, which goes on as it is unless it must be split."""
        content_type, notes = content_type[:MOST_TYPE_BYTES], list[str]()
        if topic == FRAMES:
            frame = messages.bare_frame(value)
            if not _starts_soundly(frames.blocks(frame)[0], self._span_us()):
                self._screened(frames.decode(frame))
        else:
            samples = messages.decode_any(INPUTS[topic], value, content_type, sent_raw=False)
            if not isinstance(samples, bytes):
                if len(value) > MOST_VALUE_BYTES:
                    return self.of_report(Report("", {topic: samples}))
                notes = self._screened({topic: samples})[1]
        if len(value) > MOST_VALUE_BYTES:
            detail = (
                f"a frame, or NMEA or UBX, may have {MOST_VALUE_BYTES} bytes; send less at once"
            )
            raise Refusal("too_large", detail)
        headers = [("content-type", content_type)] if content_type and topic != FRAMES else []
        return Decoded([Outgoing(topic, value, headers)], notes)
