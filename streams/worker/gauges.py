"""The metrics that describe the fleet as it is now."""

import itertools
import random
from collections import Counter
from collections.abc import Sequence

import numpy as np

from fleetfuse.fusion.health.causes import KINDS, SEVERITIES
from fleetfuse.schemas.tables import VEHICLE_STATUSES
from fleetfuse.streams.runtime.metrics import Metrics
from fleetfuse.streams.worker.vehicle_table import VehicleTable

SAMPLED_VEHICLES = 50  # that enter the histograms each time, whatever the size of the fleet


def report(tables: Sequence[VehicleTable], metrics: Metrics, most_series: int) -> None:
    counts = np.zeros(len(VEHICLE_STATUSES), np.int64)
    for table in tables:
        table.listing.count_statuses(counts)
    for status, count in zip(VEHICLE_STATUSES, counts.tolist(), strict=True):
        metrics.vehicles.labels(status).set(count)

    # The most severe first, then the oldest, so that those which are named stay named.
    alerts = sorted(
        (SEVERITIES.index(KINDS[kind]), raised_us, entry.vehicle_id, kind)
        for table in tables
        for entry in table.alerting.values()
        for kind, raised_us in entry.vehicle.alerts.open.items()
    )
    metrics.named_alerts.open = [(name, kind) for *_, name, kind in alerts[:most_series]]
    kinds = Counter(kind for *_, kind in alerts)
    for kind in KINDS:
        metrics.in_alert.labels(kind).set(kinds[kind])

    entries = list(itertools.chain.from_iterable(table.entries.values() for table in tables))
    sample = random.sample(entries, min(len(entries), SAMPLED_VEHICLES))
    waiting = sum(entry.vehicle.waiting_samples() for entry in sample)
    metrics.waiting.set(waiting * len(entries) / max(len(sample), 1))
    for entry in sample:
        if entry.status not in ("silent", "no_fix"):
            metrics.sigma.observe(entry.activity.sigma)
        if entry.status == "fused":
            metrics.innovation.observe(entry.vehicle.state.health.consistency.mean_square)
