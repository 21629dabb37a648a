"""Reading the user's MQTT broker. A message is acknowledged once Kafka has it, or its dead letter.

paho's thread talks to the broker and runs the methods named `_on_…`. The event loop does the rest.
"""

import asyncio
import contextlib
import sys
import threading
import time
from collections.abc import AsyncIterator, Sequence
from typing import Any, NamedTuple
from urllib.parse import quote

from paho.mqtt.client import Client, MQTTMessage

from fleetfuse.schemas import sensorlogger
from fleetfuse.schemas.errors import Refusal
from fleetfuse.schemas.messages import GZIP_MAGIC, MOST_BYTES
from fleetfuse.schemas.tables import INPUT_TOPICS
from fleetfuse.streams.ingest import mqtt_client
from fleetfuse.streams.ingest.decoding import Decoded, Decoder, checked_id, inflated, log_failure
from fleetfuse.streams.ingest.destination import (
    ClosedTopicError,
    Destination,
    Outgoing,
    UnavailableError,
)
from fleetfuse.streams.ingest.metrics import IngestMetrics
from fleetfuse.streams.kafka.messages import MESSAGE_OVERHEAD
from fleetfuse.streams.runtime import logs
from fleetfuse.streams.runtime.settings import Settings

KINDS = (*INPUT_TOPICS, "sensorlogger")
BATCH_MESSAGES = 128  # written at once
BATCH_BYTES = 2**22  # from which a batch takes no further message
RETRY_SECONDS = 0.5  # between attempts to write
RESUBSCRIBE_SECONDS = 5.0  # after the broker refused
STOP_SECONDS = 5.0  # to write what has arrived; the broker sends the rest again
MOST_LETTER_BYTES = 900_000  # of a refused message that are kept, as by the worker
MOST_NAME_CHARACTERS = 256  # of its topic and its key


class Arrival(NamedTuple):
    message: MQTTMessage
    connection: int  # an acknowledgement means something else on a later one

    @property
    def size(self) -> int:
        return len(self.message.payload) + len(self.message.topic) + MESSAGE_OVERHEAD


class Write(NamedTuple):
    source: MQTTMessage
    vehicle_id: str
    messages: Sequence[Outgoing]
    kind: str = ""  # empty for a dead letter


class Subscriber:
    def __init__(
        self, settings: Settings, client: Client, destination: Destination, metrics: IngestMetrics
    ) -> None:
        self._client, self._destination, self._metrics = client, destination, metrics
        self._prefix = settings.mqtt_topic_prefix.removesuffix("/") + "/"
        self._filter = f"$share/{quote(settings.group_id, safe='')}/{self._prefix}#"
        self._decoder = Decoder(settings)
        self._phone = sensorlogger.Phone(standardised=settings.sensorlogger_standardised)
        self._loop, self._connection = asyncio.get_running_loop(), 0
        self.arrivals: asyncio.Queue[Arrival] = asyncio.Queue()
        self._room, self._capacity = threading.Condition(), settings.ingest_buffer_megabytes * 1e6
        self.held, self._is_stopping = 0, False  # bytes that are not yet acknowledged
        self.is_subscribed = False
        self.not_ready = "not yet subscribed to the MQTT broker"  # a later loss leaves HTTP ready
        client.on_connect, client.on_connect_fail = self._on_connect, self._on_connect_fail
        client.on_subscribe, client.on_message = self._on_subscribe, self._on_message
        client.on_disconnect = self._on_disconnect

    def _complain(self, reason: str, detail: str) -> None:
        self.not_ready = self.not_ready and detail
        logs.warning("mqtt_unavailable", reason=reason, detail=detail)

    def _on_connect(self, client: Client, _: Any, flags: Any, code: Any, __: Any) -> None:
        if code.is_failure:
            cure = "check mqtt_username and the password, and that it speaks MQTT 5"
            self._complain("refused", f"the MQTT broker refused to connect ({code}); {cure}")
        else:
            client.subscribe(self._filter, qos=1)

    def _on_connect_fail(self, *_: Any) -> None:
        error = sys.exception()  # paho calls this while it handles the error
        cause = getattr(error, "verify_message", None) or getattr(error, "strerror", None) or error
        detail = f"cannot reach the MQTT broker: {cause}; check its URL and mqtt_ca_file"
        self._complain("unreachable", detail)

    def _on_subscribe(self, client: Client, _: Any, mid: int, codes: Any, __: Any) -> None:
        if codes[0].is_failure:
            self._complain("denied", f"the MQTT broker denies {self._filter}: {codes[0]}")
            return
        if codes[0].value == 0:
            logs.warning("mqtt_qos_0", detail="the broker grants no QoS 1, so messages can be lost")
        self.is_subscribed, self.not_ready = True, ""
        logs.info("mqtt_subscribed", filter=self._filter)

    def _on_disconnect(self, client: Client, _: Any, flags: Any, code: Any, __: Any) -> None:
        self.is_subscribed = False
        self._connection += 1
        if not self._is_stopping:
            logs.warning("mqtt_disconnected", detail=str(code))

    def _on_message(self, client: Client, _: Any, message: MQTTMessage) -> None:
        """With a full buffer this stops the thread, which is all that slows QoS 0."""
        arrival = Arrival(message, self._connection)
        with self._room:
            self._room.wait_for(lambda: self.held < self._capacity or self._is_stopping)
            if not self._is_stopping:
                self.held += arrival.size
                self._loop.call_soon_threadsafe(self.arrivals.put_nowait, arrival)

    def stop_taking(self) -> None:
        with self._room:
            self._is_stopping = True
            self._room.notify()

    async def keep_subscribed(self) -> None:
        while True:
            await asyncio.sleep(RESUBSCRIBE_SECONDS)
            if self._client.is_connected() and not self.is_subscribed:
                self._client.subscribe(self._filter, qos=1)

    async def keep_writing(self) -> None:
        while True:
            batch = [await self.arrivals.get()]
            size = batch[0].size
            while self.arrivals.qsize() and len(batch) < BATCH_MESSAGES and size < BATCH_BYTES:
                batch.append(self.arrivals.get_nowait())
                size += batch[-1].size
            writes = [self._prepared(arrival.message) for arrival in batch]
            while writes := list(filter(None, await asyncio.gather(*map(self._attempt, writes)))):
                await asyncio.sleep(RETRY_SECONDS)
            for message, connection in batch:  # in their order, as MQTT demands
                if connection == self._connection:
                    self._client.ack(message.mid, message.qos)
                self.arrivals.task_done()
            with self._room:
                self.held -= size
                self._room.notify()

    def _prepared(self, message: MQTTMessage) -> Write:
        vehicle_id, _, kind = message.topic[len(self._prefix) :].rpartition("/")
        try:
            messages, notes = self._decoded(vehicle_id, kind, message)
        except Refusal as refusal:
            return self._dead_letter(message, vehicle_id, refusal)
        except Exception as error:  # it would come again for ever, and hold up all others
            return self._dead_letter(message, vehicle_id, log_failure(error))
        if notes:
            logs.warning("samples_left_out", vehicle_id=vehicle_id, detail=notes[0])
        return Write(message, vehicle_id, messages, kind)

    def _decoded(self, vehicle_id: str, kind: str, message: MQTTMessage) -> Decoded:
        if kind not in KINDS:
            kinds = ", ".join(KINDS)
            raise Refusal("no_route", f"publish to {self._prefix}ID/KIND, with one of {kinds}")
        checked_id(vehicle_id)
        if len(value := bytes(message.payload)) > MOST_BYTES:
            raise Refusal("too_large", f"the message has over {MOST_BYTES} bytes")
        if kind in INPUT_TOPICS:
            content_type = getattr(message.properties, "ContentType", "")
            return self._decoder.of_message(kind, value, content_type.encode())
        push = inflated(value) if value.startswith(GZIP_MAGIC) else value
        return self._decoder.of_report(sensorlogger.decode(push, self._phone))

    def _dead_letter(
        self, message: MQTTMessage, vehicle_id: str, refusal: Refusal, keep: int = MOST_LETTER_BYTES
    ) -> Write:
        vehicle_id, origin = vehicle_id[:MOST_NAME_CHARACTERS], message.topic[:MOST_NAME_CHARACTERS]
        headers = {"reason": refusal.reason, "detail": str(refusal), "mqtt-topic": origin}
        if len(message.payload) > keep:
            headers["truncated-from"] = str(len(message.payload))
        encoded = [(name, text.encode(errors="replace")) for name, text in headers.items()]
        if keep:  # or else it is the same letter once more
            self._metrics.refused.labels("mqtt", refusal.reason).inc()
            logs.warning("message_refused", reason=refusal.reason, vehicle_id=vehicle_id)
        letter = Outgoing("rejected", bytes(message.payload[:keep]), encoded)
        return Write(message, vehicle_id, [letter])

    async def _attempt(self, write: Write) -> Write | None:
        """Gives what is still to be written."""
        start, (source, vehicle_id, messages, kind) = time.monotonic(), write
        try:
            if messages:
                await self._destination.write(vehicle_id, messages)
        except (ClosedTopicError, Refusal) as error:
            # One closed topic must not hold up the others, but without any topic all must wait.
            refusal = error if isinstance(error, Refusal) else Refusal("unavailable", str(error))
            if kind and not self._destination.not_ready:
                return self._dead_letter(source, vehicle_id, refusal)
            if kind or self._destination.not_ready:
                return write
            return self._without_dead_letter(write, refusal)
        except UnavailableError:
            return write
        except Exception as error:
            log_failure(error)
            return write
        if kind:
            self._metrics.write_seconds.observe(time.monotonic() - start)
            self._metrics.accepted["mqtt", kind].inc()
            self._metrics.bytes["mqtt"].inc(len(source.payload))
        return None

    def _without_dead_letter(self, write: Write, trouble: Refusal) -> Write | None:
        """A bad message is given up. A sound one that has nowhere to go stays with the broker."""
        letter = write.messages[0]
        headers = dict(letter.headers)
        if headers["reason"] == b"unavailable":
            return self._prepared(write.source)
        if trouble.reason == "too_large" and letter.value:
            refusal = Refusal(headers["reason"].decode(), headers["detail"].decode())
            return self._dead_letter(write.source, write.vehicle_id, refusal, keep=0)
        logs.error("dead_letter_not_written", vehicle_id=write.vehicle_id, detail=str(trouble))
        return None


@contextlib.asynccontextmanager
async def subscribed(
    settings: Settings, destination: Destination, metrics: IngestMetrics
) -> AsyncIterator[Subscriber]:
    with mqtt_client.session_name(settings) as name:
        client = mqtt_client.new_client(settings, name)
        subscriber = Subscriber(settings, client, destination, metrics)
        metrics.mqtt_down.set_function(lambda: not subscriber.is_subscribed)
        metrics.buffered["mqtt"].set_function(lambda: subscriber.held)
        logs.info("mqtt_session", client_id=name)
        chores = [
            asyncio.create_task(chore)
            for chore in (subscriber.keep_writing(), subscriber.keep_subscribed())
        ]
        client.loop_start()
        try:
            yield subscriber
        finally:
            subscriber.stop_taking()
            with contextlib.suppress(TimeoutError):
                patience = 0.0 if destination.not_ready else STOP_SECONDS
                await asyncio.wait_for(subscriber.arrivals.join(), patience)
            for chore in chores:
                chore.cancel()
            client.disconnect()
            await asyncio.to_thread(client.loop_stop)
