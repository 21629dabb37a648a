"""The worker's Prometheus metrics. The number of series does not grow with the fleet."""

import math
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    disable_created_metrics,
)
from prometheus_client.core import GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from fleetfuse.fusion.health.causes import KINDS
from fleetfuse.schemas.receivers.output import TROUBLES
from fleetfuse.schemas.screening import CAUSES
from fleetfuse.schemas.tables import EVENT_KINDS, INPUT_TOPICS, INPUTS, VEHICLE_STATUSES, Samples

REFUSALS = (
    *CAUSES,
    "bad_key",
    "malformed",
    "missing_column",
    "ragged",
    "too_large",
    "too_many_waiting",
    "too_many_vehicles",
)
CUT_OFF_SECONDS = 8.0  # without an answer; the worker asks four times a second
# The histograms' buckets.
METRES = (0.1, 0.3, 1, 2, 3, 5, 10, 20, 50, 100, 300, 1000)
SQUARES = (0.1, 0.25, 0.5, 1, 2, 4, 8, 16)
SECONDS = (0.01, 0.025, 0.05, 0.1, 0.15, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300)


class NamedAlerts(Collector):
    """The only series that name a vehicle. They are replaced at once, so no scrape sees a gap."""

    def __init__(self) -> None:
        self.open: Sequence[tuple[str, str]] = ()  # vehicle and kind

    def collect(self) -> Iterator[GaugeMetricFamily]:
        labels = ["vehicle_id", "kind", "severity"]
        family = GaugeMetricFamily("fleetfuse_vehicle_alert", "An open alert", labels=labels)
        for vehicle_id, kind in self.open:
            family.add_metric([vehicle_id, kind, KINDS[kind]], 1)
        yield family


class Lag(Collector):
    """How far the worker is behind. Cut off from Kafka it cannot know, and must not report zero."""

    def __init__(self) -> None:
        self._messages, self._seconds = 0, 0.0
        self._contact_at = math.inf  # silence counts from the first contact on

    def measure(self, messages: int, seconds: float) -> None:
        self._messages, self._seconds = messages, seconds

    def note_contact(self) -> None:
        self._contact_at = time.monotonic()

    def collect(self) -> Iterator[GaugeMetricFamily]:
        silent = max(time.monotonic() - self._contact_at, 0.0)
        is_cut_off = silent > CUT_OFF_SECONDS
        yield GaugeMetricFamily(
            "fleetfuse_kafka_silent_seconds", "Time since Kafka last answered", silent
        )
        yield GaugeMetricFamily(
            "fleetfuse_consumer_lag_messages",
            "Messages in Kafka not yet processed; NaN while Kafka does not answer",
            math.nan if is_cut_off else self._messages,
        )
        yield GaugeMetricFamily(
            "fleetfuse_consumer_lag_seconds",
            "Age of the oldest of them; while Kafka does not answer, the age that it may have",
            max(self._seconds, silent) if is_cut_off else self._seconds,
        )


class BulkHistogram(Collector):
    """A histogram that takes many values at once, at little more than the cost of one."""

    def __init__(self, name: str, meaning: str, bounds: Sequence[float]) -> None:
        self._name, self._meaning, self._bounds = name, meaning, np.array([*bounds, math.inf])
        self._totals = np.zeros(len(self._bounds), np.int64), 0.0  # replaced together

    def observe_all(self, values: Samples) -> None:
        counts = np.bincount(self._bounds.searchsorted(values), minlength=len(self._bounds))
        self._totals = self._totals[0] + counts, self._totals[1] + float(values.sum())

    def collect(self) -> Iterator[HistogramMetricFamily]:
        counts, total = self._totals
        buckets = list(
            zip(map(floatToGoString, self._bounds), counts.cumsum().tolist(), strict=True)
        )
        yield HistogramMetricFamily(self._name, self._meaning, buckets, total)


class Metrics:
    def __init__(self) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        # Counts not yet added to their counters, which would take a lock for every message.
        self.tallies: dict[Counter, int] = defaultdict(int)
        by_sensor = self._by_sensor
        self.messages = by_sensor("messages", "Messages read", INPUT_TOPICS)
        self.samples = by_sensor("samples", "Samples accepted and archived")
        self.late = by_sensor("late_samples", "Samples that came too late for the filter")
        self.duplicates = by_sensor("duplicate_samples", "Samples that had come before")
        self.misplaced = by_sensor(
            "misplaced_samples", "Samples on another partition than their vehicle"
        )
        self.lost = by_sensor(
            "lost_messages", "Messages that Kafka deleted before they were read", INPUT_TOPICS
        )
        self.refused_messages = self._counter("refused_messages", "Messages refused", "reason")
        self.receiver_troubles = self._counter(
            "receiver_troubles", "Faults found in NMEA and UBX", "reason"
        )
        self.receiver_unused = self._counter(
            "receiver_unused", "Sound NMEA sentences, UBX frames and readings that are not used"
        )
        self.receiver_stray_bytes = self._counter(
            "receiver_stray_bytes", "Bytes between NMEA sentences and UBX frames"
        )
        self.refused_samples = self._counter("refused_samples", "Samples dropped", "reason")
        self.solutions = self._counter("solutions", "Solution rows settled")
        self.positions = self._counter("positions", "Live positions published")
        self.commits = self._counter("commits", "Checkpoints committed")
        self.fenced = self._counter("fenced", "Times that another worker had taken a partition")
        self.store_errors = self._counter("store_errors", "Store operations that were tried again")
        self.damaged = self._counter("damaged_files", "State files that failed their checksum")
        self.vehicles = self._gauge("vehicles", "Vehicles in memory", "status")
        self.alerts = self._counter("alerts", "Alerts raised", "kind")
        self.trips = self._counter("trips", "Trips ended")
        self.events = self._counter("events", "Harsh manoeuvres", "kind")
        self.in_alert = self._gauge("vehicles_in_alert", "Vehicles with an open alert", "kind")
        self.named_alerts = NamedAlerts()
        self.registry.register(self.named_alerts)
        self.sigma = self._histogram(
            "horizontal_sigma_meters", "Live sigma, sampled over vehicles", METRES
        )
        self.innovation = self._histogram(
            "innovation_mean_square", "Of GNSS innovations in sigmas, sampled; 1 if honest", SQUARES
        )
        self.partitions = self._gauge("partitions", "Partitions owned")
        self.lag = Lag()
        self.registry.register(self.lag)
        self.publish_failing = self._gauge(
            "publish_failing", "1 while Kafka takes no messages for an output topic", "topic"
        )
        self.unpublished = self._counter(
            "unpublished_messages", "Messages given up because their topic refused them", "topic"
        )
        self.uncommitted = self._gauge("uncommitted_seconds", "Age of the oldest uncommitted work")
        self.buffered = self._gauge("buffered_bytes", "Output not yet in the store")
        self.waiting = self._gauge("waiting_samples", "Samples not yet settled, estimated")
        self.latency = BulkHistogram(
            "fleetfuse_position_latency_seconds",
            "From the broker's append to the position's publication",
            SECONDS,
        )
        self.registry.register(self.latency)
        self.commit_seconds = self._histogram("commit_duration_seconds", "Time to commit", SECONDS)
        # A series that starts at zero lets `increase` see its first event.
        for reason in REFUSALS:
            self.refused_messages.labels(reason)
        for reason in TROUBLES:
            self.receiver_troubles.labels(reason)
        for reason in CAUSES:
            self.refused_samples.labels(reason)
        for kind in KINDS:
            self.alerts.labels(kind)
        for kind in EVENT_KINDS:
            self.events.labels(kind)
        for status in VEHICLE_STATUSES:
            self.vehicles.labels(status)

    def add_tallies(self) -> None:
        while self.tallies:
            counter, count = self.tallies.popitem()
            counter.inc(count)

    def _counter(self, name: str, meaning: str, *labels: str) -> Counter:
        return Counter(f"fleetfuse_{name}", meaning, labels, registry=self.registry)

    def _by_sensor(
        self, name: str, meaning: str, sensors: Iterable[str] = INPUTS
    ) -> dict[str, Counter]:
        counter = self._counter(name, meaning, "sensor")
        return {sensor: counter.labels(sensor) for sensor in sensors}

    def _gauge(self, name: str, meaning: str, *labels: str) -> Gauge:
        return Gauge(f"fleetfuse_{name}", meaning, labels, registry=self.registry)

    def _histogram(self, name: str, meaning: str, buckets: tuple[float, ...]) -> Histogram:
        return Histogram(f"fleetfuse_{name}", meaning, buckets=buckets, registry=self.registry)
