from fleetfuse.schemas.tables import INPUT_TOPICS
from fleetfuse.streams.kafka.runs import runs_of
from fleetfuse.streams.worker.loopback import Record
from fleetfuse.streams.worker.merge import Merge


def taken(merge):
    order = []
    while topic := merge.next_topic()[0]:
        order.append((topic.sensor, topic.message().timestamp))
        topic.drop()
    return order


def offered(now_ms, **times):
    merge = Merge(slack_ms=2000)
    for sensor in INPUT_TOPICS:
        if sensor in times:
            merge.offer(sensor, [*runs_of([Record(0, ms, b"v", b"") for ms in times[sensor]])])
        else:
            merge.complete(sensor, now_ms)
    return merge


def test_in_real_time_a_message_does_not_wait_for_the_other_topics():
    merge = offered(10_000, imu=[10_100], gnss=[10_000, 10_400])
    assert taken(merge) == [("gnss", 10_000), ("imu", 10_100), ("gnss", 10_400)]


def test_all_that_a_waiting_message_holds_counts_towards_back_pressure():
    topic = (merge := Merge(slack_ms=0)).topics["imu"]
    merge.offer(
        "imu", [*runs_of([Record(0, 0, bytes(10_000), bytes(20_000), [("trace", bytes(40_000))])])]
    )
    assert 70_000 < topic.size < 72_000
    topic.drop()
    assert topic.size == 0


def test_on_a_backlog_no_topic_runs_ahead_of_another():
    merge = offered(60_000, imu=[10_100], gnss=[10_000, 10_400])
    assert taken(merge) == [("gnss", 10_000), ("imu", 10_100)]
    merge.complete("imu", 10_500)
    assert taken(merge) == [("gnss", 10_400)]


def test_a_worker_is_behind_while_much_newer_messages_wait():
    merge = offered(60_000, imu=[10_000, 59_000])
    assert merge.is_behind()
    merge.topics["imu"].drop()
    assert not merge.is_behind()
