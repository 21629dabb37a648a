"""`run --processes`, on real Kafka."""

import os
import signal
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from fleetfuse.streams.runtime.metrics import Metrics
from tests.harness.cluster import Cluster, fetch, wait_until
from tests.harness.fleets import FREQUENT_COMMITS, PATIENT, drives, gateway_messages
from tests.harness.stores import assert_store_is_exact, read


def pids(command):
    """Of each process's latest start."""
    return {event["process"]: event["pid"] for event in command.events("process_started")}


def is_running(pid):
    with suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    return False


def wait_until_ready(command):
    command.wait_for("partitions")
    wait_until(lambda: not command.trouble(), "every process to be ready")


def test_rows_are_exact_though_a_process_is_killed(cluster):
    fleet = drives(8, 60)
    messages = gateway_messages(fleet)
    half = len(messages) // 2
    cluster.environment["FLEETFUSE_SASL_PASSWORD"] = "never-shown"
    command = cluster.start("--processes", 2, group_instance_id="host", **FREQUENT_COMMITS)
    wait_until_ready(command)
    cluster.send_messages(messages[:half])
    command.wait_for("messages_total", half)
    command.wait_for("commits_total", 2)

    served = text_string_to_metric_families(fetch(f"http://127.0.0.1:{command.port}/metrics"))
    assert {f.name for f in served} == {f.name for f in Metrics().registry.collect()}
    command.wait_for("vehicles", 8)
    assert command.metric("partitions") == 8
    assert "llvmlite" not in Path(f"/proc/{command.process.pid}/maps").read_text()
    killed = pids(command)[2]
    assert "llvmlite" in Path(f"/proc/{killed}/maps").read_text()
    assert "never-shown" not in Path(f"/proc/{killed}/cmdline").read_text()

    os.kill(killed, signal.SIGKILL)
    assert wait_until(command.trouble, "/readyz to fail").startswith("process 2")
    assert command.metric("messages_total") >= half
    cluster.send_messages(messages[half:])
    wait_until_ready(command)
    command.wait_for("messages_total", len(messages))
    wait_until(lambda: command.metric("consumer_lag_messages") == 0, "the lag to end")
    command.stop()

    assert pids(command)[2] != killed
    assert not any(map(is_running, pids(command).values()))
    cluster.start(
        "--processes", 2, "--until-idle", 0.5, group_instance_id="host", **PATIENT
    ).finish()
    assert_store_is_exact(cluster.store, fleet)


def test_an_error_is_printed_once_with_its_usual_status(cluster):
    done = cluster.command(
        "run", "--processes=2", "--metrics-port=0", "--set=topic_prefix=absent", check=False
    )

    assert done.returncode == 1
    assert done.stderr.count("there is no topic") == 1


@pytest.mark.soak
def test_bad_input_has_status_two(cluster):
    done = cluster.command(
        "run", "--processes=2", "--metrics-port=0", "--roads=absent.geojson", check=False
    )

    assert done.returncode == 2
    assert done.stderr.count("absent.geojson") == 1


@pytest.mark.soak
def test_processes_that_are_done_wait_for_the_rest_even_with_no_partition(broker, tmp_path):
    fleet = drives(8, 60)
    with Cluster(broker, tmp_path, partitions=2) as cluster:
        cluster.send(fleet)
        command = cluster.start("--processes", 3, "--until-idle", 1, **PATIENT).finish()

    last = {event["partition"]: event["process"] for event in command.events("partition_taken")}
    assert len(set(last.values())) == 2
    assert_store_is_exact(cluster.store, fleet)


@pytest.mark.soak
def test_until_idle_waits_for_the_work_of_a_killed_process(cluster):
    fleet = drives(8, 60)
    command = cluster.start("--processes", 2, "--until-idle", 5, **PATIENT)
    wait_until_ready(command)
    os.kill(pids(command)[1], signal.SIGKILL)
    cluster.send(fleet)
    command.finish()

    assert len(command.events("process_restarting")) == 1
    assert_store_is_exact(cluster.store, fleet)


@pytest.mark.soak
def test_killing_the_supervisor_leaves_no_orphan(cluster):
    command = cluster.start("--processes", 2)
    wait_until_ready(command)
    assert all(map(is_running, pids(command).values()))
    command.kill()

    wait_until(lambda: not any(map(is_running, pids(command).values())), "the workers to end")


@pytest.mark.soak
def test_ctrl_c_commits_and_stops_a_script_that_calls_run_worker(cluster):
    script = (
        "import sys, fleetfuse\n"
        "values = {'processes': 2, 'checkpoint_seconds': 600, 'wait_seconds': 300}\n"
        "fleetfuse.run_worker(fleetfuse.load_settings(metrics_port=sys.argv[-1], **values))"
    )
    count = cluster.send(drives(8, 60))
    command = cluster.start(command=[sys.executable, "-c", script])
    command.wait_for("messages_total", count)
    assert command.metric("commits_total") == 0
    command.process.send_signal(signal.SIGINT)
    command.finish()

    assert len(command.events("stopped")) == 2
    assert read(cluster.store, "raw/imu").height == 8 * 60 * 50
