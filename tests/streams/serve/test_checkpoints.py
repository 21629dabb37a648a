"""Kafka's offsets outlast runs without Kafka."""

from fleetfuse.streams.serve.checkpoints import newest_contents, put_offsets_back, set_offsets_aside
from fleetfuse.streams.store.commit_log import CommitLog
from fleetfuse.streams.store.objects import Store


def test_two_runs_in_process_change_the_vehicles_but_not_kafkas_offsets(tmp_path):
    store = Store(tmp_path)

    def run(following, vehicles):
        (commit_log := CommitLog(store, 0)).claim(lambda *_: None)
        commit_log.commit({"offsets": {"imu": {"next": following}}, "vehicles": vehicles}, (), [])

    run(7, "on Kafka")
    for following in (20, 30):
        set_offsets_aside(store)
        run(following, "in process")
    put_offsets_back(store)
    assert newest_contents(store) == {
        0: {"offsets": {"imu": {"next": 7}}, "vehicles": "in process"}
    }

    run(9, "on Kafka again")
    put_offsets_back(store)
    assert newest_contents(store)[0]["offsets"] == {"imu": {"next": 9}}
