"""S3 fails now and then, and says why in a body that may hold secrets."""

import signal
import time
from concurrent.futures import ThreadPoolExecutor

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from werkzeug import Response

import fleetfuse as api
from fleetfuse.schemas import parquet
from fleetfuse.streams.kafka.broker import free_port
from fleetfuse.streams.store import eviction, files, objects
from fleetfuse.streams.store.objects import Store
from tests.harness.cluster import wait_until
from tests.harness.fleets import PATIENT, Traffic, drives, gateway_messages
from tests.harness.loopback import play_messages, start_worker
from tests.harness.s3 import TOKEN
from tests.harness.stores import KEY, assert_store_is_exact, read


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(objects, "FIRST_PAUSE", 0.005)


def is_parquet(method):
    return lambda request: request.method == method and request.path.endswith(".parquet")


READS = {
    "head": is_parquet("HEAD"),
    "range": is_parquet("GET"),
    "list": lambda request: "list-type" in request.args,
}


@pytest.mark.parametrize("kind", READS)
def test_a_read_outlasts_slow_downs(bucket, written, kind):
    bucket.upload(written, only=["solutions"])
    fault = bucket.fail(503, "SlowDown", when=READS[kind], times=4)
    store = Store(bucket.url)

    with files.opened(store, name := files.data_files(store, "solutions")[0]) as file:
        assert_frame_equal(pl.DataFrame(file.read()), pl.read_parquet(written / name))
    assert fault.fired == 4


@pytest.mark.parametrize("kind", ["head", "range"])
def test_a_file_that_cannot_be_fetched_is_not_called_damaged(bucket, written, kind):
    bucket.upload(written, only=["solutions"])
    store = Store(bucket.url, patience=0)
    name = files.data_files(store, "solutions")[0]
    bucket.fail(503, "SlowDown", when=READS[kind])

    with pytest.raises(api.FleetfuseError, match=r"^cannot read .* 503") as caught:
        files.row_groups(store, [name])
    assert not isinstance(caught.value, api.InputError)


def test_a_file_that_is_damaged_or_empty_is_called_so(bucket):
    store = Store(bucket.url)
    for content in (b"", b"not Parquet, but long enough"):
        store.put("x.parquet", content)
        with pytest.raises(api.InputError, match=r"x\.parquet is damaged"):
            files.row_groups(store, ["x.parquet"])


def test_a_file_that_the_disk_refuses_is_not_called_damaged(tmp_path):
    (tmp_path / "x.parquet").symlink_to("x.parquet")

    with pytest.raises(api.FleetfuseError, match=r"^cannot read .*symbolic links"):
        files.row_groups(Store(tmp_path), ["x.parquet"])


@pytest.mark.parametrize("change", ["replaced", "deleted"])
def test_a_large_file_is_read_in_parts_and_never_from_two_versions(bucket, change):
    rows = pl.select(time=pl.int_range(300_000)).with_columns(x=pl.col("time").sin()).to_arrow()
    store, content = Store(bucket.url), parquet.to_bytes(rows)
    store.put("x.parquet", content)
    with files.opened(store, "x.parquet") as file:
        assert file.read().equals(rows)

    def read_while_it_changes():
        with files.opened(store, "x.parquet") as file:
            store.delete("x.parquet")
            if change == "replaced":
                store.put("x.parquet", bytes(len(content)))
            file.read()

    with pytest.raises(files.VanishedError):
        read_while_it_changes()


def test_a_lazy_track_fails_with_s3s_code_and_without_its_secrets(bucket, written):
    bucket.upload(written, only=["solutions"])
    track = api.best_track(bucket.url)
    fault = bucket.fail(503, "SlowDown", when=is_parquet("GET"), times=3)
    assert_frame_equal(track.collect().drop("source").sort(KEY), read(written))
    assert fault.fired == 3
    bucket.fail(400, "ExpiredToken", when=is_parquet("GET"))

    with pytest.raises(api.FleetfuseError, match="400 ExpiredToken") as caught:
        track.collect()
    assert TOKEN not in str(caught.value)


def test_a_backfill_that_s3_cuts_short_keeps_its_work_and_resumes(bucket, written, cli):
    bucket.upload(written)
    command = "backfill", "--store", bucket.url, "--name", "b", "--processes", 1

    def is_planned():
        return any(request.path.endswith("/plan") for request in bucket.server.requests)

    fault = bucket.fail(403, "AccessDenied", when=lambda r: is_parquet("GET")(r) and is_planned())
    assert "403 AccessDenied" in cli(*command, status=1)
    assert "store/_state/backfills/b/plan" in bucket.names()
    fault.times = 0
    assert "solutions of 2 vehicle(s)" in cli(*command)


def test_a_conflict_is_tried_again_so_one_partition_gets_a_lease(bucket):
    store = Store(bucket.url)
    fault = bucket.fail(409, "ConditionalRequestConflict", times=1)

    assert [eviction.lease(store, "van", 0, partition) for partition in (3, 5)] == [3, 3]
    assert fault.fired


def test_a_lease_that_goes_while_it_is_asked_for_is_asked_for_again(bucket):
    store, reads = Store(bucket.url), iter([False, True])
    eviction.lease(store, "van", 0, 1)

    def delete_first(serve):
        store.delete(eviction.lease_name("van", 0))
        return serve()

    bucket.inject(delete_first, lambda r: r.method == "GET" and next(reads), times=1)
    assert [eviction.lease(store, "van", 0, partition) for partition in (3, 5)] == [3, 3]


def test_a_worker_is_exact_although_answers_of_every_kind_are_lost(bucket, fleet, tmp_path):
    kinds = [
        lambda request: "If-None-Match" in request.headers and "checkpoint" in request.path,
        lambda request: "If-None-Match" in request.headers and "lease" in request.path,
        lambda request: "X-Amz-Copy-Source" in request.headers,
        lambda request: request.path.endswith(".staged"),
        lambda request: "delete" in request.args,
    ]
    faults = [bucket.lose_answers(when=kind, times=2) for kind in kinds]

    play_messages(broker := start_worker(bucket.url), gateway_messages(fleet), commit_every=1000)
    broker.close()

    assert [fault.fired for fault in faults] == [2] * len(kinds)
    assert_store_is_exact(bucket.download(tmp_path), fleet)


OPERATIONS = {
    "get": lambda store: store.get("a"),
    "list": lambda store: store.names("a"),
    "put": lambda store: store.put("a", b"1"),
    "create": lambda store: store.create("a", b"1"),
    "move": lambda store: store.move("a", "b"),
    "delete": lambda store: store.delete("a"),
}


@pytest.mark.parametrize(
    ("status", "code", "cure"),
    [
        (403, "AccessDenied", "permissions"),
        (400, "ExpiredToken", "renew"),
        (404, "NoSuchBucket", "create the bucket"),
        (301, "PermanentRedirect", "AWS_REGION"),
    ],
)
def test_a_refusal_is_not_tried_again_and_names_its_cure(bucket, status, code, cure):
    store, fault = Store(bucket.url), bucket.fail(status, code)

    for count, operation in enumerate(OPERATIONS.values(), 1):
        with pytest.raises(api.FleetfuseError, match=cure) as caught:
            operation(store)
        assert code in str(caught.value)
        assert TOKEN not in str(caught.value)
        assert fault.fired == count


@pytest.mark.parametrize("operation", OPERATIONS)
def test_the_log_has_an_errors_code_and_nothing_else_of_its_body(bucket, caplog, operation):
    bucket.fail(503, "SlowDown", times=2)

    OPERATIONS[operation](Store(bucket.url))

    (fields,) = (record.fields for record in caplog.records if record.msg == "store_retry")
    assert "503 SlowDown" in fields["cause"]
    assert TOKEN not in str(fields)


def test_a_delete_that_is_denied_inside_a_200_is_an_error(bucket):
    entry = f"<Key>store/a</Key><Code>AccessDenied</Code><Message>{TOKEN}</Message>"
    bucket.inject(lambda _: Response(f"<DeleteResult><Error>{entry}</Error></DeleteResult>"))

    with pytest.raises(api.FleetfuseError, match=r"store/a: AccessDenied; check .* permissions"):
        Store(bucket.url).delete("a")


def test_an_answer_that_breaks_off_is_fetched_again(bucket):
    def cut_short(serve):
        whole = serve()
        return Response(iter([whole.data[:10]]), headers=whole.headers)

    store = Store(bucket.url)
    store.put("a", bytes(range(100)))
    fault = bucket.inject(cut_short, times=3)

    assert (store.get("a"), fault.fired) == (bytes(range(100)), 3)


def test_a_missing_bucket_is_not_taken_for_an_empty_store(bucket, cli):
    assert "NoSuchBucket" in cli("vehicle", "show", "v1", "--store", "s3://nowhere", status=1)


def test_a_deadline_set_during_a_request_that_hangs_ends_it(bucket):
    store, fault = Store(bucket.url, patience=float("inf")), bucket.fall_silent()
    with ThreadPoolExecutor(len(OPERATIONS)) as pool:
        hanging = [pool.submit(operation, store) for operation in OPERATIONS.values()]
        wait_until(lambda: fault.fired == len(hanging), "the requests")
        store.deadline = time.monotonic()
        try:
            errors = [future.exception(10) for future in hanging]
        finally:
            bucket.server.awake.set()

    assert all("no answer" in str(error) for error in errors)


def test_a_command_gives_up_on_a_store_that_is_silent_or_down(bucket, monkeypatch):
    monkeypatch.setattr("fleetfuse.streams.store.s3.SILENCE_SECONDS", 0.1)
    bucket.fall_silent()
    with pytest.raises(api.FleetfuseError, match="no answer"):
        Store(bucket.url, patience=0).get("a")

    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{free_port()}")
    with pytest.raises(api.FleetfuseError, match=r"Connection refused.*AWS_ENDPOINT_URL"):
        Store(bucket.url, patience=0).get("a")


@pytest.mark.soak
def test_sigterm_ends_a_worker_within_twenty_seconds_although_s3_is_silent(cluster, bucket):
    cluster.environment |= bucket.environment | {"FLEETFUSE_STORE": bucket.url}
    with Traffic(cluster, drives(8, 300), seconds=200):
        worker = cluster.start(checkpoint_seconds=0.5, **PATIENT)
        worker.wait_for("commits_total")
        bucket.fall_silent()
        worker.wait_for("uncommitted_seconds", 2)
        worker.process.send_signal(signal.SIGTERM)

        assert "error: cannot " in worker.finish(1, seconds=20).log.read_text()
