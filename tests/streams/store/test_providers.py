"""Stores that keep less, or more, than fleetfuse asks of them."""

import pytest

import fleetfuse as api
from fleetfuse.streams.store import layout
from fleetfuse.streams.store.objects import Store
from tests.harness.loopback import start_worker
from tests.harness.stores import read


def test_a_worker_refuses_a_store_that_ignores_put_if_absent_and_leaves_it_empty(bucket):
    bucket.server.ignores_conditions = True

    with pytest.raises(api.FleetfuseError, match="ignores put-if-absent"):
        start_worker(bucket.url)
    assert bucket.names() == []


def test_a_worker_refuses_a_store_that_rejects_put_if_absent(bucket):
    bucket.fail(501, "NotImplemented", when=lambda request: "If-None-Match" in request.headers)

    with pytest.raises(api.FleetfuseError, match=r"501 NotImplemented.*conditional writes"):
        start_worker(bucket.url)
    assert bucket.names() == []


def test_the_probe_takes_four_requests_and_leaves_nothing(bucket):
    bucket.server.requests.clear()

    layout.enter(Store(bucket.url), layout.Identity("group", "fleet", 1))

    assert len(bucket.server.requests) == 4 + 2  # the identity is written, and read
    assert bucket.names() == ["store/_state/store.json"]


def test_a_lost_answer_does_not_pass_for_a_working_put_if_absent(bucket):
    bucket.server.ignores_conditions = True
    fault = bucket.lose_answers(when=lambda request: request.method == "PUT", times=3)

    with pytest.raises(api.FleetfuseError, match="ignores put-if-absent"):
        start_worker(bucket.url)
    assert (fault.fired, bucket.names()) == (3, [])


@pytest.mark.parametrize("command", [["compact"], ["vehicle", "forget", "v1"]])
def test_maintenance_refuses_a_store_that_ignores_put_if_absent(bucket, written, cli, command):
    bucket.upload(written, only=["_state/store.json", "solutions"])
    before, bucket.server.ignores_conditions = bucket.names(), True

    assert "ignores put-if-absent" in cli(*command, "--store", bucket.url, status=1)
    assert bucket.names() == before


@pytest.mark.parametrize(
    ("at_first", "now", "vehicle"),
    [("Enabled", "Suspended", "v2"), (None, "Enabled", "v2"), ("Enabled", "Enabled", "gone")],
)
def test_forget_says_what_a_versioned_bucket_still_holds(
    bucket, written, cli, tmp_path, at_first, now, vehicle
):
    if at_first:
        bucket.set_versioning(at_first)
    bucket.upload(written, only=["_state/store.json", "solutions"])
    bucket.set_versioning(now)

    said = cli("vehicle", "forget", vehicle, "--store", bucket.url, status=1)

    assert "Erased" not in said
    assert "has nothing" not in said
    assert f"noncurrent versions under {bucket.url}/" in said
    assert "NoncurrentVersionExpiration" in said
    assert set(read(bucket.download(tmp_path))["vehicle_id"]) == {"v1", "v2"} - {vehicle}
