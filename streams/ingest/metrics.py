"""Ingest's Prometheus metrics. None names a vehicle."""

import itertools
from collections.abc import Callable

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram

from fleetfuse.schemas.screening import CAUSES
from fleetfuse.schemas.tables import INPUT_TOPICS

TRANSPORTS = ("http", "mqtt")
KINDS = (*INPUT_TOPICS, "sensorlogger", "osmand")
# Every reason for a refusal, and its HTTP status.
STATUSES = dict.fromkeys((*CAUSES, "bad_key", "malformed", "missing_column", "ragged"), 400) | {
    "no_token": 401,
    "bad_token": 401,
    "revoked_token": 401,
    "other_vehicle": 403,
    "not_local": 403,
    "no_route": 404,
    "bad_method": 405,
    "too_slow": 408,
    "too_large": 413,
    "bad_encoding": 415,
    "too_fast": 429,
    "headers_too_large": 431,
    "internal": 500,
    "busy": 503,
    "unavailable": 503,
}
SECONDS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5)


class IngestMetrics:
    def __init__(self, registry: CollectorRegistry) -> None:
        def counter(name: str, meaning: str, *labels: str) -> Counter:
            return Counter(f"fleetfuse_ingest_{name}", meaning, labels, registry=registry)

        def gauge(name: str, meaning: str, *labels: str) -> Gauge:
            return Gauge(f"fleetfuse_ingest_{name}", meaning, labels, registry=registry)

        accepted = counter("accepted", "Messages acknowledged", "transport", "kind")
        self.refused = counter("refused", "Messages refused or put off", "transport", "reason")
        received = counter("bytes", "Bytes of the messages acknowledged", "transport")
        self.accepted = {(way, k): accepted.labels(way, k) for way in TRANSPORTS for k in KINDS}
        for labels in itertools.product(TRANSPORTS, STATUSES):  # so that `rate` sees the first
            self.refused.labels(*labels)
        self.bytes = {way: received.labels(way) for way in TRANSPORTS}
        self.write_seconds = Histogram(
            "fleetfuse_ingest_write_seconds",
            "Time until Kafka confirmed",
            buckets=SECONDS,
            registry=registry,
        )
        self.not_ready: Callable[[], str] = lambda: "starting"  # gives the reason, or nothing
        gauge("ready", "1 while messages can be taken").set_function(lambda: not self.not_ready())
        self.mqtt_down = gauge("mqtt_down", "1 while there is an MQTT broker, but no subscription")
        self.connections = gauge("connections", "Open HTTP connections")
        buffered = gauge("buffered_bytes", "Bytes that are not yet acknowledged", "transport")
        self.buffered = {way: buffered.labels(way) for way in TRANSPORTS}
