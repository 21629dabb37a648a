"""The metrics that describe the fleet as it is now."""

import random
from collections import Counter
from collections.abc import Sequence

from fleetfuse.fusion.health.causes import KINDS
from fleetfuse.streams.runtime.metrics import VEHICLE_STATUSES, Metrics
from fleetfuse.streams.worker.entry import Resident

SAMPLED = 50  # vehicles that enter the histograms each time, whatever the size of the fleet


def report(residents: Sequence[Resident], metrics: Metrics, most_series: int) -> None:
    statuses = Counter(resident.status for resident in residents)
    for status in VEHICLE_STATUSES:
        metrics.vehicles.labels(status).set(statuses[status])

    # Critical ones first, then the oldest, so that those which are named stay named.
    alerts = sorted(
        (KINDS[kind] != "critical", raised_us, resident.vehicle_id, kind)
        for resident in residents
        for kind, raised_us in resident.vehicle.alerts.open.items()
    )
    metrics.named_alerts.open = [(name, kind) for *_, name, kind in alerts[:most_series]]
    kinds = Counter(kind for *_, kind in alerts)
    for kind in KINDS:
        metrics.in_alert.labels(kind).set(kinds[kind])

    sample = random.sample(residents, min(len(residents), SAMPLED))
    waiting = sum(resident.vehicle.waiting_samples() for resident in sample)
    metrics.waiting.set(waiting * len(residents) / max(len(sample), 1))
    for resident in sample:
        if resident.status not in ("silent", "no_fix"):
            metrics.sigma.observe(resident.sigma)
        if resident.status == "fused":
            metrics.innovation.observe(resident.vehicle.state.health.consistency.mean_square)
