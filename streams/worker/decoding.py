"""From messages to packed samples that are sound and in order."""

from collections.abc import Iterator

import numpy as np

from fleetfuse.fusion.ordering.queues import in_order, is_increasing
from fleetfuse.schemas import frames, registry
from fleetfuse.schemas.errors import Refusal
from fleetfuse.schemas.messages import bare_frame
from fleetfuse.schemas.receivers.output import TROUBLES, ParsedOutput
from fleetfuse.schemas.screening import CAUSES, EARLIEST_US, screen, vehicle_id_of
from fleetfuse.schemas.tables import INPUTS, Samples
from fleetfuse.streams.kafka.messages import Message
from fleetfuse.streams.runtime import logs
from fleetfuse.streams.worker.context import Context

MOST_TYPE_BYTES = 200  # of a content-type header that are read, so that errors stay short


def content_type(message: Message) -> bytes | None:
    for name, value in message.headers:
        if name.lower() == "content-type":
            return value and value[:MOST_TYPE_BYTES]
    return None


def has_header(message: Message, wanted: str) -> bool:
    for name, _ in message.headers:  # noqa: SIM110 (a generator would slow every message)
        if name == wanted:
            return True
    return False


def vehicle_id_in(message: Message) -> str:
    """The id in the key, without a Schema Registry's frame. Raises `Refusal`."""
    key, id_in_header = message.key, has_header(message, registry.KEY_HEADER)
    if key and (id_in_header or (key[0] < len(registry.PREFIX_BYTES) and registry.is_framed(key))):
        key = registry.unframed_key(key, id_in_header)
    return vehicle_id_of(key)


def screened(context: Context, sensor: str, samples: Samples, now_us: int) -> bytes:
    """The usable samples, packed in time order. Raises `Refusal` if no sample is left."""
    samples, dropped = screen(INPUTS[sensor], samples, (EARLIEST_US, now_us + context.ahead_us))
    for cause, indices in dropped.items():
        context.metrics.refused_samples.labels(cause).inc(len(indices))
    if len(samples) == 0:
        cause = next(iter(dropped))
        raise Refusal(cause, f"no sample can be used: {CAUSES[cause]}")
    ordered = samples if is_increasing(samples) else in_order(samples)[0]
    context.metrics.duplicates[sensor].inc(len(samples) - len(ordered))
    return ordered.tobytes()


def screened_frame(context: Context, value: bytes | None, now_us: int) -> dict[str, bytes]:
    """The usable samples of each sensor that has any. Raises `Refusal` if none has."""
    usable, refusals = {}, []
    for sensor, samples in frames.decode(bare_frame(value)).items():
        try:
            usable[sensor] = screened(context, sensor, samples, now_us)
        except Refusal as refusal:
            refusals.append(refusal)
    if not usable:
        raise refusals[0]
    return usable


def screened_by_sensor(
    context: Context, vehicle_id: str, parsed: ParsedOutput, now_us: int
) -> Iterator[tuple[str, bytes]]:
    """Each sensor's usable samples from parsed NMEA or UBX. Faults are counted and logged."""
    for trouble, count in parsed.troubles.items():
        context.metrics.receiver_troubles.labels(trouble).inc(count)
        logs.warning("receiver", reason=trouble, vehicle_id=vehicle_id, detail=TROUBLES[trouble])
    if parsed.unused:
        context.metrics.receiver_unused.inc(parsed.unused.total())
    if parsed.stray_bytes:
        context.metrics.receiver_stray_bytes.inc(parsed.stray_bytes)
    for sensor, samples in parsed.samples().items():
        try:
            packed = screened(context, sensor, samples, now_us)
        except Refusal as refusal:  # of one sensor; the same bytes may hold others
            logs.warning("samples_refused", reason=refusal.reason, vehicle_id=vehicle_id)
        else:
            yield sensor, packed


def count_in(sensor: str, packed: bytes) -> int:
    return len(packed) // INPUTS[sensor].dtype.itemsize


def stamps_in(sensor: str, packed: bytes) -> Samples:
    return np.frombuffer(packed, INPUTS[sensor].dtype)["time_us"]
