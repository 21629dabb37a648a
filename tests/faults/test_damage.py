"""The commit protocol against damage and zombies."""

import pytest

from fleetfuse.schemas.envelope import VERSION, seal
from fleetfuse.schemas.errors import FleetfuseError
from fleetfuse.streams.store.commit_log import RETAINED, CommitLog, FencedError
from fleetfuse.streams.store.objects import Store
from tests.harness.fleets import PATIENT, drives, gateway_messages
from tests.harness.loopback import idle_until, metric_value, play_messages, split_at, start_worker
from tests.harness.stores import assert_store_is_exact, read


def checkpoints(store):
    return sorted(store.glob("_state/partitions/*/checkpoints/*"))


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    "spoil", [flip_a_bit, pytest.param(lambda path: path.write_bytes(b""), marks=pytest.mark.soak)]
)
def test_damaged_checkpoints_are_named_and_stepped_over_without_a_double_row(cluster, spoil):
    fleet = drives(4, 120)
    worker = cluster.start(checkpoint_seconds=0.2, **PATIENT)
    worker.wait_for("partitions", 8)
    cluster.send(fleet, pace=40)
    worker.stop()
    cluster.drain(**PATIENT)
    by_partition = {path.parent: path for path in checkpoints(cluster.store)}
    for path in by_partition.values():
        spoil(path)

    worker = cluster.drain(**PATIENT)

    named = " ".join(event["detail"] for event in worker.events("checkpoint_damaged"))
    assert all(str(path) in named for path in by_partition.values())
    assert worker.events("file_retracted")
    assert_store_is_exact(cluster.store, fleet)


def claimed(store):
    commit_log = CommitLog(store, 0)
    return commit_log, commit_log.claim(lambda *_: None)


@pytest.mark.parametrize("commits", range(2 * RETAINED))
def test_a_zombie_publishes_nothing_however_far_behind_it_is(tmp_path, commits):
    store = Store(tmp_path)
    zombie, owner = claimed(store)[0], claimed(store)[0]
    for number in range(commits):
        owner.commit({"number": number}, [], [])

    with pytest.raises(FencedError):
        zombie.commit({"number": "zombie"}, [("solutions/zombie.parquet", b"x")], [])

    owner.commit({"number": "last"}, [], [])
    assert claimed(store)[1] == {"number": "last"}
    assert not store.names("solutions") + store.names("_state/partitions/00000/staged")
    assert len(checkpoints(tmp_path)) == RETAINED


def test_with_every_checkpoint_damaged_nothing_is_touched(tmp_path):
    commit_log = claimed(store := Store(tmp_path))[0]
    for number in range(5):
        commit_log.commit({}, [(f"solutions/p00000-{number + 2:012d}.parquet", b"x")], [])
    for path in checkpoints(tmp_path):
        flip_a_bit(path)

    with pytest.raises(FleetfuseError, match="are all damaged"):
        claimed(store)
    assert len(store.names("solutions")) == 5


def test_a_checkpoint_of_a_later_release_is_refused_and_not_taken_for_damage(tmp_path, monkeypatch):
    claimed(store := Store(tmp_path))
    with monkeypatch.context() as later:
        later.setattr("fleetfuse.schemas.envelope.VERSION", VERSION + 1)
        checkpoints(tmp_path)[-1].write_bytes(seal({}))

    with pytest.raises(FleetfuseError, match="upgrade fleetfuse"):
        claimed(store)


def test_a_damaged_evicted_vehicle_is_reported_and_aligns_afresh(tmp_path, caplog):
    first, second = split_at(gateway_messages({"v1": drives(2, 120)["v1"]}), 50)
    play_messages(broker := start_worker(tmp_path, idle_seconds=1, silent_seconds=1), first)
    idle_until(broker, 61)
    (evicted,) = tmp_path.glob("_state/vehicles/*/*/parked")
    flip_a_bit(evicted)
    play_messages(broker, [message for message in second if message.due_us > 62e6])
    broker.close()

    assert metric_value(broker, "damaged_files_total") == 1
    assert str(evicted) in caplog.records[-1].fields["detail"]
    assert read(tmp_path)["time"].is_unique().all()
    assert read(tmp_path)["status"][-1] != "gnss_only"


def test_a_refusal_that_kafka_never_confirmed_is_sent_by_the_next_owner(tmp_path):
    broker = start_worker(tmp_path)
    broker.append("gnss", b"a", b"junk", 1)
    broker.offer()
    broker.worker.work(1)
    broker.worker.release()

    successor = start_worker(tmp_path)
    successor.close()

    assert [message.value for message in successor.published] == [b"junk"]
