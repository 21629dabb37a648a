"""A replicated cluster that loses a broker, and a rolling restart: `make soak`."""

import asyncio
import itertools
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from fleetfuse.streams.kafka import connection
from fleetfuse.streams.kafka.broker import LocalBroker, free_port
from fleetfuse.streams.runtime.settings import load_settings
from fleetfuse.streams.simulation.gateway import GatewayMessage
from fleetfuse.streams.store.layout import bucket_for
from tests.harness.cluster import Cluster, require_kafka, wait_until, wait_until_balanced
from tests.harness.fleets import FREQUENT_COMMITS, PATIENT, Traffic, drives, gateway_messages
from tests.harness.stores import (
    assert_every_vehicle_drove,
    assert_store_is_exact,
    reading_all_the_while,
)

pytestmark = pytest.mark.soak


async def count_brokers(broker):
    async with connection.admin(load_settings(bootstrap_servers=broker.address)) as admin:
        return len((await admin.describe_cluster())["brokers"])


@pytest.fixture
def three_brokers(tmp_path):
    require_kafka()
    shared = {
        "controller.quorum.voters": ",".join(f"{n}@127.0.0.1:{free_port()}" for n in (1, 2, 3)),
        "offsets.topic.replication.factor": 3,
        "min.insync.replicas": 2,
    }
    one_cluster = ["--cluster-id=fleetfuse-test-cluster"]
    brokers = {
        n: LocalBroker(tmp_path / f"kafka-{n}", 0, shared | {"node.id": n}, one_cluster)
        for n in (1, 2, 3)
    }
    # None is ready until two run, and each ends with the thread that started it.
    with ThreadPoolExecutor(3) as pool, ExitStack() as stack:
        for broker in brokers.values():
            stack.callback(broker.stop)
        list(pool.map(LocalBroker.start, brokers.values()))
        wait_until(lambda: asyncio.run(count_brokers(brokers[1])) == 3, "all to register")
        yield brokers


def replicas(cluster):
    topic = cluster.settings.topic("imu")
    return cluster.administer(lambda admin: admin.describe_topics([topic]))[0]["partitions"]


def test_killing_each_of_three_brokers_in_turn_under_load_changes_no_row(three_brokers, tmp_path):
    fleet, servers = drives(32, 400), ",".join(b.address for b in three_brokers.values())
    with Cluster(three_brokers[1], tmp_path) as cluster:
        cluster.settings = cluster.settings.model_copy(update={"bootstrap_servers": servers})
        cluster.environment["FLEETFUSE_BOOTSTRAP_SERVERS"] = servers
        led = Counter()
        with reading_all_the_while(cluster.store):
            with Traffic(cluster, fleet, seconds=300):
                workers = [cluster.start(**FREQUENT_COMMITS) for _ in range(2)]
                for node, broker in three_brokers.items():
                    wait_until(lambda: all(len(p["isr"]) == 3 for p in replicas(cluster)), "sync")
                    wait_until_balanced(workers)
                    led[node] = sum(partition["leader"] == node for partition in replicas(cluster))
                    broker.process.kill()
                    wait_until(
                        lambda node=node: all(p["leader"] != node for p in replicas(cluster)),
                        "new leaders",
                    )
                    for worker in workers:
                        worker.wait_for("messages_total", worker.metric("messages_total") + 300)
                    broker.start()
            for worker in workers:
                worker.stop()
            cluster.drain(**PATIENT)

    print(f"\npartitions that each broker led when it was killed: {dict(led)}")
    assert min(led.values()) > 0
    assert_store_is_exact(cluster.store, fleet)


def test_restarting_three_workers_in_turn_pauses_the_others_vehicles_for_under_a_second(cluster):
    """A pause is the time between two positions from one partition, by the broker's clock."""
    template, count = gateway_messages({"": drives(2, 120)["v1"]}), 240
    messages = sorted(
        (
            GatewayMessage(m.due_us + n * 1_000_000 // count, f"v{n}", m.sensor, m.samples)
            for m in template
            for n in range(count)
        ),
        key=lambda message: message.due_us,
    )
    del cluster.environment["FLEETFUSE_SESSION_TIMEOUT_SECONDS"]
    workers = {name: cluster.start(group_instance_id=name, **PATIENT) for name in "abc"}
    wait_until(lambda: sorted(w.metric("partitions") for w in workers.values()) == [2, 3, 3], "all")
    sending, restarts = cluster.in_background(cluster.send_messages, messages, 1.0), []
    for name in "abc":
        time.sleep(15)
        began_ms, share = time.time() * 1000, workers[name].metric("partitions")
        workers[name].stop()
        workers[name] = cluster.start(group_instance_id=name, **PATIENT)
        workers[name].wait_for("positions_total")
        own = {event["partition"] for event in workers[name].events("partition_taken")}
        restarts.append((began_ms, time.time() * 1000 + 3000, own))
        assert len(own) == share
    assert not sending.done()
    sending.result()
    for worker in workers.values():
        worker.stop()
    for worker in [cluster.start("--until-idle", 1, group_instance_id=name) for name in "abc"]:
        worker.finish()

    times = defaultdict(list)
    for record in cluster.consume("positions"):
        times[bucket_for(record.key.decode(), 8)].append(record.timestamp)
    pauses = defaultdict(list)
    for (began_ms, ended_ms, own), number in itertools.product(restarts, range(8)):
        pairs = itertools.pairwise(sorted(times[number]))
        pauses[number in own] += [max(b - a for a, b in pairs if b > began_ms and a < ended_ms)]
    print(f"\nlongest pause {max(pauses[False])} ms; of the restarted one {max(pauses[True])} ms")
    assert max(pauses[False]) < 1000
    assert_every_vehicle_drove(cluster.store, drives(2, 120)["v1"], count)
