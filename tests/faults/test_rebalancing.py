import signal

import pytest
from aiokafka.admin import NewPartitions, NewTopic, RecordsToDelete
from aiokafka.structs import TopicPartition

from fleetfuse.schemas.tables import INPUTS
from fleetfuse.streams.kafka.broker import LocalBroker
from tests.harness.cluster import Cluster, require_kafka, wait_until, wait_until_balanced
from tests.harness.fleets import FREQUENT_COMMITS, PATIENT, Traffic, drives, gateway_messages
from tests.harness.stores import assert_store_is_exact, fused, read, reading_all_the_while


def grow(cluster, count):
    grown = {cluster.settings.topic(sensor): NewPartitions(count) for sensor in INPUTS}
    cluster.administer(lambda admin: admin.create_partitions(grown))
    wait_until(lambda: f"imu: {count}" in cluster.command("topics", check=False).stdout, "growth")


def test_going_from_one_worker_to_three_to_five_to_two_changes_no_row(cluster):
    fleet, workers = drives(32, 200), []
    with reading_all_the_while(cluster.store):
        with Traffic(cluster, fleet, seconds=200):
            for count in (1, 3, 5, 2):
                workers += [cluster.start(**FREQUENT_COMMITS) for _ in range(count - len(workers))]
                while len(workers) > count:
                    workers.pop(0).stop()
                wait_until_balanced(workers)
        for worker in workers:
            worker.stop()
        cluster.drain(**PATIENT)

    assert_store_is_exact(cluster.store, fleet)
    first = cluster.workers[0]  # whose share only shrank, so that it never had to load another
    assert len(first.events("partition_taken")) == 8
    assert len(first.events("partition_kept")) >= 2


def test_a_static_member_restarts_without_a_rebalance_and_still_sees_new_partitions(
    broker, tmp_path
):
    fleet = drives(8, 200)
    with Cluster(broker, tmp_path) as cluster:
        del cluster.environment["FLEETFUSE_SESSION_TIMEOUT_SECONDS"]
        with Traffic(cluster, fleet, seconds=200):
            leader = cluster.start(group_instance_id="a", **FREQUENT_COMMITS)
            leader.wait_for("partitions", 8)
            other = cluster.start(group_instance_id="b", **FREQUENT_COMMITS)
            wait_until_balanced([leader, other])
            before = other.log.read_text().count("partition_")
            leader.stop()
            leader = cluster.start(group_instance_id="a", **FREQUENT_COMMITS)
            wait_until_balanced([leader, other])
            assert other.log.read_text().count("partition_") == before
        leader.stop(), other.stop()
        grow(cluster, 9)
        workers = [cluster.start("--until-idle", 3, group_instance_id=n, **PATIENT) for n in "ab"]
        taken = [e["partition"] for w in workers for e in w.finish().events("partition_taken")]

    assert set(taken) == set(range(9))
    assert_store_is_exact(cluster.store, fleet)


def test_a_frozen_worker_that_wakes_is_fenced_and_rejoins(cluster):
    fleet = drives(32, 200)
    with reading_all_the_while(cluster.store):
        with Traffic(cluster, fleet, seconds=200):
            frozen, other = (
                cluster.start(checkpoint_seconds=3, **PATIENT),
                cluster.start(**FREQUENT_COMMITS),
            )
            wait_until_balanced([frozen, other])
            frozen.wait_for("uncommitted_seconds", 0.01)
            frozen.process.send_signal(signal.SIGSTOP)
            wait_until_balanced([other])
            other.wait_for("commits_total", other.metric("commits_total") + 40)  # prunes its number
            frozen.process.send_signal(signal.SIGCONT)
            frozen.wait_for("fenced_total")
            wait_until_balanced([frozen, other])
        frozen.stop(), other.stop()
        cluster.drain(**PATIENT)

    assert_store_is_exact(cluster.store, fleet)


@pytest.mark.soak
def test_a_broker_restart_changes_no_row(tmp_path):
    require_kafka()
    fleet = drives(8, 200)
    with LocalBroker(tmp_path / "kafka") as broker, Cluster(broker, tmp_path) as cluster:
        with reading_all_the_while(cluster.store), Traffic(cluster, fleet, seconds=200):
            worker = cluster.start(**FREQUENT_COMMITS)
            worker.wait_for("commits_total", 3)
            broker.stop()
            wait_until(lambda: worker.events("kafka_unreachable"), "the worker to miss the broker")
            broker.start()
            worker.wait_for("messages_total", worker.metric("messages_total") + 50)
        assert len(worker.stop().events("partition_taken")) == 8
        cluster.drain(**PATIENT)

    assert_store_is_exact(cluster.store, fleet)


@pytest.fixture
def halfway(broker, tmp_path):
    """A store that has the first half of a drive, and the messages of the second."""
    messages = gateway_messages(drives(4, 120))
    with Cluster(broker, tmp_path, partitions=2) as cluster:
        cluster.send_messages(messages[: len(messages) // 2])
        worker = cluster.start(**PATIENT)
        worker.wait_for("messages_total", len(messages) // 2)
        worker.stop()
        yield cluster, messages[len(messages) // 2 :]


def test_a_store_is_refused_to_another_group(halfway):
    done = halfway[0].command("run", "--set=group_id=other", check=False)

    assert done.returncode == 2
    assert f"belongs to the workers with group_id '{halfway[0].settings.group_id}'" in done.stderr


def test_a_recreated_topic_is_refused_until_it_is_accepted(halfway):
    cluster, rest = halfway
    topic = cluster.settings.topic("imu")
    cluster.administer(lambda admin: admin.delete_topics([topic]))
    wait_until(
        lambda: topic not in cluster.administer(lambda admin: admin.list_topics()), "the deletion"
    )
    again = NewTopic(topic, 2, 1, topic_configs={"message.timestamp.type": "LogAppendTime"})
    cluster.administer(lambda admin: admin.create_topics([again]))
    wait_until(
        lambda: topic in cluster.administer(lambda admin: admin.list_topics()), "the new topic"
    )
    cluster.send_messages(rest + rest[-100:])  # longer than the old log, so the offset exists

    assert "was recreated" in cluster.start().finish(1).log.read_text()
    assert cluster.drain(accept_recreated_topics=True, **PATIENT).events("topic_recreated")
    cluster.drain()
    assert_store_is_exact(cluster.store, drives(4, 120))


def test_messages_lost_to_retention_are_reported_once_and_the_rest_is_processed(halfway):
    cluster, rest = halfway
    cluster.send_messages(rest)
    last = {record.partition: record.offset for record in cluster.consume("imu")}
    gone = {
        TopicPartition(cluster.settings.topic("imu"), p): RecordsToDelete(o - 20)
        for p, o in last.items()
    }
    cluster.administer(lambda admin: admin.delete_records(gone))

    lost = sum(event["count"] for event in cluster.drain(**PATIENT).events("messages_lost"))

    assert lost == sum(message.sensor == "imu" for message in rest) - 2 * 21
    assert not cluster.drain().events("messages_lost")
    assert read(cluster.store).select("vehicle_id", "time").is_unique().all()


def test_partitions_may_grow_while_the_fleet_is_evicted(halfway):
    cluster, rest = halfway
    worker = cluster.start(wait_seconds=1, idle_seconds=1, silent_seconds=1, checkpoint_seconds=0.2)
    worker.wait_for("commits_total")
    wait_until(lambda: worker.metric("vehicles") == 0, "all to be evicted")
    worker.stop()
    grow(cluster, 5)
    cluster.send_messages(rest)

    assert len(cluster.drain(**PATIENT).events("partition_taken")) == 5
    assert {record.partition for record in cluster.consume("imu")} - {0, 1}
    assert_store_is_exact(cluster.store, drives(4, 120), except_flushes=True)
    assert read(cluster.store).tail(100).equals(fused(drives(4, 120)).tail(100))
