"""The metrics that describe the fleet as it is now."""

import random
from collections import Counter
from collections.abc import Sequence

from fleetfuse.fusion.health.causes import KINDS, SEVERITIES
from fleetfuse.streams.runtime.metrics import VEHICLE_STATUSES, Metrics
from fleetfuse.streams.worker.entry import VehicleEntry

SAMPLED_VEHICLES = 50  # that enter the histograms each time, whatever the size of the fleet


def report(entries: Sequence[VehicleEntry], metrics: Metrics, most_series: int) -> None:
    statuses = Counter(entry.status for entry in entries)
    for status in VEHICLE_STATUSES:
        metrics.vehicles.labels(status).set(statuses[status])

    # The most severe first, then the oldest, so that those which are named stay named.
    alerts = sorted(
        (SEVERITIES.index(KINDS[kind]), raised_us, entry.vehicle_id, kind)
        for entry in entries
        for kind, raised_us in entry.vehicle.alerts.open.items()
    )
    metrics.named_alerts.open = [(name, kind) for *_, name, kind in alerts[:most_series]]
    kinds = Counter(kind for *_, kind in alerts)
    for kind in KINDS:
        metrics.in_alert.labels(kind).set(kinds[kind])

    sample = random.sample(entries, min(len(entries), SAMPLED_VEHICLES))
    waiting = sum(entry.vehicle.waiting_samples() for entry in sample)
    metrics.waiting.set(waiting * len(entries) / max(len(sample), 1))
    for entry in sample:
        if entry.status not in ("silent", "no_fix"):
            metrics.sigma.observe(entry.sigma)
        if entry.status == "fused":
            metrics.innovation.observe(entry.vehicle.state.health.consistency.mean_square)
