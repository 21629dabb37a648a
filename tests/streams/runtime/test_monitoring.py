"""Rules, routing and dashboards, on a real Prometheus and Alertmanager."""

import json
import math
import re
import subprocess
import threading
import time
import urllib.parse
from contextlib import ExitStack, suppress
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest
import yaml

from dashboards import build
from fleetfuse.streams.kafka.broker import LocalBroker, free_port
from tests.harness.cluster import Cluster, fetch, require_kafka, tool, wait_until
from tests.harness.driving import drive_with_fault
from tests.harness.fleets import gateway_messages
from tests.harness.ingest import FIX, IngestProcess, path_of
from tests.harness.loopback import (
    idle_until,
    metric_value,
    play_messages,
    published_on,
    retimed,
    split_at,
    start_worker,
)
from tests.harness.stores import read

ROOT = Path(__file__).resolve().parents[3]
DEPLOY = ROOT / "deploy" / "prometheus"


def load(name):
    return yaml.safe_load((DEPLOY / name).read_text())


def test_every_rule_is_tested_quiet_and_firing_and_has_its_runbook_entry():
    subprocess.run([tool("promtool"), "test", "rules", DEPLOY / "rules.test.yml"], check=True)
    checks = [
        check for test in load("rules.test.yml")["tests"] for check in test["alert_rule_test"]
    ]
    entries = re.findall(r"^## (\w+)$", (ROOT / "docs" / "runbook.md").read_text(), re.MULTILINE)

    for rule in (rule for group in load("rules.yml")["groups"] for rule in group["rules"]):
        name = rule["alert"]
        assert {bool(check["exp_alerts"]) for check in checks if check["alertname"] == name} == {
            True,
            False,
        }
        assert rule["annotations"]["runbook"] == f"docs/runbook.md#{name.lower()}"
        assert name in entries


def test_the_dashboards_are_as_their_script_writes_them():
    assert {
        path: path.read_text() for path in (ROOT / "dashboards").glob("*.json")
    } == build.files()


@pytest.fixture
def monitoring(tmp_path):
    """Gives a function that starts both on a worker and ingest, and their notifications."""
    programs, notifications = (
        (tool("prometheus"), tool("prometheus-alertmanager", "alertmanager")),
        [],
    )

    class Webhook(BaseHTTPRequestHandler):
        def do_POST(self):
            notifications.append(
                (self.path, json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            )
            self.send_response(200)
            self.end_headers()

    def watch(*processes):
        own, manager = f"127.0.0.1:{free_port()}", f"127.0.0.1:{free_port()}"
        config = load("prometheus.yml") | {"rule_files": [str(DEPLOY / "rules.yml")]}
        config["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
        config["alerting"]["alertmanagers"][0]["static_configs"] = [{"targets": [manager]}]
        config["scrape_configs"] = [
            {
                "job_name": job["job_name"],
                "static_configs": [{"targets": [f"127.0.0.1:{each.port}"]}],
            }
            for job, each in zip(config["scrape_configs"], processes, strict=False)
        ]
        routing = (DEPLOY / "alertmanager.yml").read_text().replace(":9099", f":{hook.server_port}")
        (tmp_path / "prometheus.yml").write_text(yaml.safe_dump(config))
        (tmp_path / "alertmanager.yml").write_text(routing)
        for command in (
            [
                programs[0],
                "--config.file=prometheus.yml",
                "--storage.tsdb.path=tsdb",
                f"--web.listen-address={own}",
            ],
            [
                programs[1],
                "--config.file=alertmanager.yml",
                "--storage.path=am",
                f"--web.listen-address={manager}",
                "--cluster.listen-address=",
            ],
        ):
            process = stack.enter_context(subprocess.Popen(command, cwd=tmp_path))
            stack.callback(process.kill)

        def query(expression):
            with suppress(OSError):
                url = f"http://{own}/api/v1/query?{urllib.parse.urlencode({'query': expression})}"
                results = json.loads(fetch(url))["data"]["result"]
                return [result for result in results if not math.isnan(float(result["value"][1]))]

        return query

    with ExitStack() as stack, HTTPServer(("127.0.0.1", 0), Webhook) as hook:
        threading.Thread(target=hook.serve_forever, daemon=True).start()
        yield watch, notifications
        hook.shutdown()


def test_a_fault_reaches_a_webhook_by_name_and_every_dashboard_query_has_data(cluster, monitoring):
    watch, notifications = monitoring
    worker = cluster.start(checkpoint_seconds=1, wait_seconds=60)
    ingest = IngestProcess(cluster, secret="").ready()
    query = watch(worker, ingest)
    wait_until(lambda: query("fleetfuse_partitions > 0"), "the first scrape")
    wait_until(lambda: query("fleetfuse_ingest_ready"), "the first scrape of ingest")
    assert ingest.ask(path_of("parked", "gnss"), FIX).status == 200

    cluster.send(
        {'van "7"': drive_with_fault(80, at=70), "sound": drive_with_fault(80, at=999)}, pace=15
    )
    route, notification = wait_until(lambda: notifications, "a notification")[0]

    assert route == "/tickets"
    assert [alert["labels"] for alert in notification["alerts"]] == [
        {"alertname": "VehicleDiverged", "severity": "ticket", "vehicle_id": 'van "7"'}
    ]
    for content in build.files().values():
        for target in (t for panel in json.loads(content)["panels"] for t in panel["targets"]):
            assert query(target["expr"].replace("$__rate_interval", "5m")), target["expr"]
    lint = [tool("promtool"), "check", "metrics"]
    subprocess.run(
        lint, input=fetch(f"http://127.0.0.1:{worker.port}/metrics"), text=True, check=True
    )


@pytest.mark.soak
def test_a_worker_that_loses_kafka_pages_within_two_minutes(tmp_path, monitoring):
    watch, notifications = monitoring
    require_kafka()
    with LocalBroker(tmp_path / "kafka") as broker, Cluster(broker, tmp_path) as cluster:
        query = watch(cluster.start())
        wait_until(lambda: query("fleetfuse_partitions > 0"), "the first scrape")

        broker.process.kill()
        lost = time.monotonic()
        route, notification = wait_until(lambda: notifications, "a page", seconds=120)[0]

    print(f"\npaged after {time.monotonic() - lost:.0f} s")
    assert route == "/pager"
    assert [alert["labels"]["alertname"] for alert in notification["alerts"]] == [
        "KafkaUnreachable"
    ]


def test_the_number_of_series_does_not_grow_with_the_fleet(tmp_path):
    def series(vehicles):
        broker = start_worker(tmp_path / str(vehicles), max_alert_series=3)
        play_messages(
            broker,
            gateway_messages({f"v{n}": drive_with_fault(80, at=70) for n in range(vehicles)}),
            commit_every=999,
        )
        idle_until(broker, 81)
        assert metric_value(broker, "vehicles_in_alert", kind="filter_diverged") == vehicles
        return sum(len(family.samples) for family in broker.metrics.registry.collect())

    assert series(12) == series(3) == series(1) + 2


@pytest.mark.parametrize(("stops_at", "story"), [(20, ["raised", "cleared"]), (3, [])])
def test_silence_is_an_alert_only_while_moving(tmp_path, stops_at, story):
    before, after = split_at(gateway_messages({"v": drive_with_fault(40, at=999)}), stops_at)
    play_messages(broker := start_worker(tmp_path), before)
    idle_until(broker, stops_at + 25)
    assert not broker.published
    idle_until(broker, stops_at + 35)
    play_messages(broker, retimed(after, lambda _, message: 40 + message.due_us / 1e6))
    broker.close()

    published = [json.loads(message.value) for message in published_on(broker, "alerts")]
    assert [(alert["kind"], alert["state"]) for alert in published] == [
        ("vehicle_silent", s) for s in story
    ]
    assert read(tmp_path, "alerts").height == len(story)
    assert len({alert["alert_id"] for alert in published}) == len(story) // 2
