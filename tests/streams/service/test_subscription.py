"""A worker on the topics of an earlier release, which lack `frames`, `trips` and `events`."""

from types import SimpleNamespace

import pytest
from aiokafka import TopicPartition

from fleetfuse.schemas.tables import INPUT_TOPICS, INPUTS
from fleetfuse.streams.runtime.settings import load_settings
from fleetfuse.streams.service.subscription import Subscription, UnevenTopicsError
from fleetfuse.streams.simulation.fleet import write_fleet
from tests.harness.cluster import wait_until
from tests.harness.fleets import FREQUENT_COMMITS, PATIENT, as_framed, drives
from tests.harness.stores import assert_store_is_exact, read


def assigned(**numbers):
    return [TopicPartition(f"fleet.{name}", n) for name, some in numbers.items() for n in some]


def test_frames_that_an_older_leader_gave_to_the_wrong_worker_wait_for_a_rebalance():
    consumer = SimpleNamespace(seek=lambda *_: None, partitions_for_topic=lambda _: range(4))
    subscription = Subscription(consumer, load_settings(), INPUT_TOPICS)

    read = subscription.accept(assigned(**dict.fromkeys(INPUTS, (0, 1)), frames=(1, 2)))

    assert read == {0: list(INPUTS), 1: list(INPUT_TOPICS)}
    assert [subscription.is_incomplete() for _ in range(2)] == [True, False]
    with pytest.raises(UnevenTopicsError):
        subscription.accept(assigned(**dict.fromkeys(INPUTS, (0,)) | {"imu": (0, 1)}))


def test_a_worker_runs_without_the_frames_topic_and_reads_it_once_it_is_there(cluster):
    topic, fleet = cluster.settings.topic("frames"), drives(4, 70)
    early, late = ({name: fleet[name] for name in names} for names in (["v0"], ["v1", "v2", "v3"]))
    write_fleet(late.items(), cluster.folder / "late")
    cluster.administer(lambda admin: admin.delete_topics([topic]))
    wait_until(lambda: topic not in cluster.administer(lambda a: a.list_topics()), "its deletion")
    worker = cluster.start(group_instance_id="static", **FREQUENT_COMMITS)
    cluster.send(early)
    worker.wait_for("commits_total")

    refused = cluster.command("send", cluster.folder / "late", "--format=frames", check=False)
    assert refused.returncode == 1
    assert "`fleetfuse topics`" in refused.stderr
    assert "gateways cannot send frames" in cluster.command("topics", "--check").stdout
    cluster.command("topics")
    sent = cluster.command("send", cluster.folder / "late", "--format=frames", "--duplicates=0.1")
    worker.wait_for("messages_total", int(sent.stdout.split()[1]), sensor="frames")
    worker.stop()
    cluster.drain(group_instance_id="static", **PATIENT)

    assert_store_is_exact(cluster.store, early | as_framed(late))


def test_without_their_topics_trips_go_to_the_store_alone_and_nothing_pages(cluster):
    names = {cluster.settings.topic(name) for name in ("trips", "events")}
    cluster.administer(lambda admin: admin.delete_topics(list(names)))
    wait_until(lambda: names.isdisjoint(cluster.administer(lambda a: a.list_topics())), "deletion")
    worker = cluster.start(wait_seconds=1, trip_stop_seconds=10)
    cluster.send({"v": drives(4, 70)["v1"]})

    worker.wait_for("trips_total")
    assert not worker.trouble()
    worker.stop()

    assert read(cluster.store, "trips").height > 0
    assert not worker.events("publish_failed")
    assert names.isdisjoint(cluster.administer(lambda admin: admin.list_topics()))
