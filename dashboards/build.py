"""Writes the Grafana dashboards beside this file: `python -m dashboards.build`."""

import json
from pathlib import Path
from typing import Any

Json = dict[str, Any]

SOURCE = {"type": "prometheus", "uid": "${source}"}
SENDING = 'sum(fleetfuse_vehicles{status!="silent"})'
SIZES = {"stat": (6, 4), "timeseries": (12, 8), "table": (24, 8)}  # of a grid 24 wide


def panel(kind: str, title: str, unit: str, queries: dict[str, str]) -> Json:
    shape = {"format": "table", "instant": True} if kind == "table" else {}
    targets = [
        {"refId": chr(ord("A") + number), "expr": query, "legendFormat": legend, **shape}
        for number, (legend, query) in enumerate(queries.items())
    ]
    defaults = {"unit": unit, "min": 0, "color": {"mode": "palette-classic"}}
    fields = {"defaults": defaults, "overrides": []}
    return {
        "type": kind,
        "title": title,
        "datasource": SOURCE,
        "targets": targets,
        "fieldConfig": fields,
    }


def stat(title: str, unit: str, query: str) -> Json:
    return panel("stat", title, unit, {"": query})


def graph(title: str, unit: str, queries: dict[str, str]) -> Json:
    return panel("timeseries", title, unit, queries)


def rate(name: str, by: str = "") -> str:
    return f"sum by ({by}) (rate(fleetfuse_{name}[$__rate_interval]))"


def quantiles(name: str, *shares: float) -> dict[str, str]:
    buckets = rate(f"{name}_bucket", "le")
    return {f"p{share * 100:g}": f"histogram_quantile({share}, {buckets})" for share in shares}


def share_of(status: str) -> str:
    return f'sum(fleetfuse_vehicles{{status="{status}"}}) / {SENDING}'


def process_graphs(job: str) -> list[Json]:
    memory = f'process_resident_memory_bytes{{job="{job}"}}'
    cpu = f'rate(process_cpu_seconds_total{{job="{job}"}}[$__rate_interval])'
    return [
        graph("Memory", "bytes", {"{{instance}}": memory}),
        graph("CPU", "percentunit", {"{{instance}}": cpu}),
    ]


OPEN_ALERTS = {"": "max by (vehicle_id, kind, severity) (fleetfuse_vehicle_alert)"}
PANELS = {
    "Fleet health": [
        stat("Vehicles sending", "short", SENDING),
        stat("Fused", "percentunit", share_of("fused")),
        stat("Bridging an outage", "short", 'sum(fleetfuse_vehicles{status="bridging"})'),
        stat("Open alerts", "short", "sum(fleetfuse_vehicles_in_alert)"),
        graph(
            "Vehicles by status", "short", {"{{status}}": "sum by (status) (fleetfuse_vehicles)"}
        ),
        graph(
            "Open alerts by kind",
            "short",
            {"{{kind}}": "sum by (kind) (fleetfuse_vehicles_in_alert)"},
        ),
        panel("table", "Vehicles in alert", "none", OPEN_ALERTS),
    ],
    "Filter health": [
        graph("Horizontal sigma", "lengthm", quantiles("horizontal_sigma_meters", 0.5, 0.95, 0.99)),
        graph(
            "Mean squared innovation (1 or less if honest)",
            "none",
            quantiles("innovation_mean_square", 0.5, 0.95),
        ),
        graph(
            "Not navigating inertially",
            "percentunit",
            {s: share_of(s) for s in ("gnss_only", "diverged")},
        ),
        graph(
            "Alerts raised each minute",
            "short",
            {"{{kind}}": f"60 * {rate('alerts_total', 'kind')}"},
        ),
    ],
    "Pipeline": [
        stat("Workers", "short", "count(fleetfuse_partitions)"),
        stat("Partitions owned", "short", "sum(fleetfuse_partitions)"),
        stat("Lag", "s", "max(fleetfuse_consumer_lag_seconds)"),
        stat("Oldest uncommitted work", "s", "max(fleetfuse_uncommitted_seconds)"),
        graph("Samples in", "ops", {"{{sensor}}": rate("samples_total", "sensor")}),
        graph("Out", "ops", {name: rate(f"{name}_total") for name in ("solutions", "positions")}),
        graph(
            "From broker to published position",
            "s",
            quantiles("position_latency_seconds", 0.5, 0.99),
        ),
        graph("Messages behind", "short", {"{{instance}}": "fleetfuse_consumer_lag_messages"}),
        graph("Since Kafka answered", "s", {"{{instance}}": "fleetfuse_kafka_silent_seconds"}),
        graph(
            "Workers that cannot publish",
            "short",
            {"{{topic}}": "sum by (topic) (fleetfuse_publish_failing)"},
        ),
        graph("Messages refused", "ops", {"{{reason}}": rate("refused_messages_total", "reason")}),
        graph(
            "Samples that missed the filter",
            "ops",
            {
                name: rate(f"{name}_samples_total")
                for name in ("late", "misplaced", "refused", "duplicate")
            },
        ),
        graph("Commit time", "s", quantiles("commit_duration_seconds", 0.5, 0.99)),
        graph(
            "Store retries and lost partitions",
            "ops",
            {n: rate(f"{n}_total") for n in ("store_errors", "fenced")},
        ),
        *process_graphs("fleetfuse"),
    ],
    "Ingest": [
        stat("Processes ready", "short", "sum(fleetfuse_ingest_ready)"),
        stat("Cut off from MQTT", "short", "sum(fleetfuse_ingest_mqtt_down)"),
        stat("Connections", "short", "sum(fleetfuse_ingest_connections)"),
        stat("Waiting for Kafka", "bytes", "sum(fleetfuse_ingest_buffered_bytes)"),
        graph(
            "Messages accepted",
            "ops",
            {"{{kind}} by {{transport}}": rate("ingest_accepted_total", "kind, transport")},
        ),
        graph("Refused or put off", "ops", {"{{reason}}": rate("ingest_refused_total", "reason")}),
        graph("Received", "Bps", {"{{transport}}": rate("ingest_bytes_total", "transport")}),
        graph("Until Kafka confirms", "s", quantiles("ingest_write_seconds", 0.5, 0.99)),
        *process_graphs("fleetfuse-ingest"),
    ],
}


def dashboard(title: str, panels: list[Json]) -> Json:
    placed, x, y = [], 0, 0
    for number, each in enumerate(panels, 1):
        width, height = SIZES[each["type"]]
        placed.append({"id": number, **each, "gridPos": {"x": x, "y": y, "w": width, "h": height}})
        x, y = (0, y + height) if x + width >= 24 else (x + width, y)
    source = {"name": "source", "label": "Prometheus", "type": "datasource", "query": "prometheus"}
    return {
        "uid": f"fleetfuse-{title.lower().replace(' ', '-')}",
        "title": f"fleetfuse: {title}",
        "tags": ["fleetfuse"],
        "schemaVersion": 39,
        "refresh": "10s",
        "time": {"from": "now-1h", "to": "now"},
        "templating": {"list": [source]},
        "links": [{"type": "dashboards", "tags": ["fleetfuse"], "title": "fleetfuse"}],
        "panels": placed,
    }


def files() -> dict[Path, str]:
    built = (dashboard(title, panels) for title, panels in PANELS.items())
    folder = Path(__file__).parent
    return {folder / f"{each['uid']}.json": json.dumps(each, indent=1) + "\n" for each in built}


if __name__ == "__main__":
    for path, content in files().items():
        path.write_text(content)
