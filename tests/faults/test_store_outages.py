"""A store that fails for a while: the worker holds back, and carries on."""

import resource
import signal
import socket
import subprocess
import sys
import time

import boto3
import psutil
import pytest

from fleetfuse.streams.kafka.broker import free_port
from tests.harness.cluster import wait_until
from tests.harness.fleets import PATIENT, Traffic, drives
from tests.harness.stores import assert_store_is_exact, reading_all_the_while

LENGTHS = [5, pytest.param(60, marks=pytest.mark.soak)]
SMALL = {"checkpoint_seconds": 0.5, "buffer_megabytes": 0.2, **PATIENT}


def assert_it_holds_back(worker, seconds):
    worker.wait_for("store_errors_total")
    time.sleep(seconds)
    worker.wait_for("consumer_lag_messages", 50)
    assert worker.metric("buffered_bytes") < 2 * SMALL["buffer_megabytes"] * 2**20
    assert worker.metric("uncommitted_seconds") > seconds


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits a running process")
@pytest.mark.parametrize("seconds", LENGTHS)
def test_a_full_disk(cluster, seconds):
    fleet = drives(32, 200)
    with reading_all_the_while(cluster.store):
        with Traffic(cluster, fleet, seconds=100 + seconds):
            worker = cluster.start(**SMALL)
            worker.wait_for("commits_total", 8)
            process, unlimited = psutil.Process(worker.process.pid), resource.RLIM_INFINITY
            process.rlimit(resource.RLIMIT_FSIZE, (12_000, unlimited))  # room for the log alone
            assert_it_holds_back(worker, seconds)
            process.rlimit(resource.RLIMIT_FSIZE, (unlimited, unlimited))
            worker.wait_for("commits_total", worker.metric("commits_total") + 8)
        worker.stop()
        cluster.drain(**PATIENT)

    assert "File too large" in worker.events("store_retry")[0]["cause"]
    assert_store_is_exact(cluster.store, fleet)


class Relay:
    """Stands between the worker and S3, so that S3 can be down without losing what it holds."""

    SCRIPT = """
import asyncio, sys
async def pipe(reader, writer):
    while data := await reader.read(65536):
        writer.write(data)
        await writer.drain()
    writer.close()
async def relay(reader, writer):
    back, forth = await asyncio.open_connection("127.0.0.1", sys.argv[2])
    await asyncio.gather(pipe(reader, forth), pipe(back, writer), return_exceptions=True)
async def main():
    await (await asyncio.start_server(relay, "127.0.0.1", sys.argv[1])).serve_forever()
asyncio.run(main())
"""

    def __init__(self, target):
        self.port, self._target = free_port(), target
        self.up()

    def up(self):
        self._process = subprocess.Popen(
            [sys.executable, "-c", self.SCRIPT, str(self.port), str(self._target)]
        )
        wait_until(lambda: listens(self.port), "the relay")

    def down(self):
        self._process.kill()
        self._process.wait()


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.fixture
def s3(cluster):
    """Points the cluster's workers at a bucket; gives the relay and a way to download it."""
    port, quiet = free_port(), subprocess.DEVNULL
    command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)]
    with subprocess.Popen(command, stdout=quiet, stderr=quiet) as moto:
        relay = Relay(port)
        try:
            wait_until(lambda: listens(port), "moto")
            keys = {"aws_access_key_id": "dummy", "aws_secret_access_key": "dummy"}
            endpoint = f"http://127.0.0.1:{port}"
            bucket = boto3.resource("s3", "us-east-1", endpoint_url=endpoint, **keys).create_bucket(
                Bucket="fleet"
            )
            cluster.environment |= {name.upper(): value for name, value in keys.items()}
            cluster.environment |= {
                "AWS_ENDPOINT_URL": f"http://127.0.0.1:{relay.port}",
                "AWS_REGION": "us-east-1",
            }
            cluster.environment["FLEETFUSE_STORE"] = "s3://fleet/store"

            def download():
                for entry in bucket.objects.all():
                    (cluster.folder / entry.key).parent.mkdir(parents=True, exist_ok=True)
                    (cluster.folder / entry.key).write_bytes(entry.get()["Body"].read())

            yield relay, download
        finally:
            relay.down()
            moto.kill()


@pytest.mark.parametrize("seconds", LENGTHS)
def test_s3_down_and_then_a_kill(cluster, s3, seconds):
    fleet, (relay, download) = drives(8, 300), s3
    with Traffic(cluster, fleet, seconds=80 + seconds):
        worker = cluster.start(**SMALL | {"checkpoint_seconds": 2})
        worker.wait_for("commits_total", 4)
        relay.down()
        assert_it_holds_back(worker, seconds)
        relay.up()
        worker.wait_for("commits_total", worker.metric("commits_total") + 4)
        worker.kill()
    cluster.drain(**PATIENT)
    download()

    assert_store_is_exact(cluster.store, fleet)
    assert '"aligned": true' in cluster.command("vehicle", "show", "v1").stdout
    missing = cluster.command("run", "--store", "s3://nowhere", check=False)
    assert (missing.returncode, "cannot write s3://nowhere" in missing.stderr) == (1, True)


@pytest.mark.soak
def test_a_worker_told_to_stop_while_the_store_is_down_gives_up_and_says_so(cluster, s3):
    with Traffic(cluster, drives(8, 300), seconds=200):
        worker = cluster.start(**SMALL)
        worker.wait_for("commits_total")
        s3[0].down()
        worker.wait_for("store_errors_total")
        worker.process.send_signal(signal.SIGTERM)

        assert "error: cannot " in worker.finish(1).log.read_text()
