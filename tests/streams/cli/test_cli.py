import os
import signal
import subprocess
import sys

import polars as pl
import pytest

from fleetfuse.streams.kafka.broker import free_port
from tests.harness.cluster import COMMAND, fleetfuse, require_kafka


def test_help_does_not_load_the_filter():
    code = """
import sys
from streams.cli import app
app(["fuse", "--help"], standalone_mode=False)
print(*sys.modules)
"""
    modules = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()

    assert "typer" in modules
    assert not {"numba", "numpy", "polars", "aiokafka"} & set(modules)


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (["fuse", "nowhere", "--out", "x"], 2, "nowhere: no such file or folder"),
        (["simulate"], 2, "either --out or --bootstrap-servers"),
        (["simulate", "--seconds", "nan", "--out", "x"], 2, "--seconds"),
        (["simulate", "--seconds", "1e9", "--out", "x"], 2, "from 1 to 21600"),
        (["config", "--set", "sasl_password=x"], 2, "set FLEETFUSE_SASL_PASSWORD"),
        (["config", "--config", "none.toml"], 2, "none.toml: cannot be read"),
        (["topics", "--bootstrap-servers", "nocolon"], 2, "HOST:PORT"),
        (
            ["topics", "--bootstrap-servers", "{closed}", "--set=connect_seconds=0"],
            1,
            "cannot reach Kafka",
        ),
        (["vehicle", "show", "a", "--store", "nowhere"], 2, "there is no store"),
    ],
)
def test_an_error_is_a_message_and_a_status(arguments, status, words, tmp_path):
    arguments = [argument.format(closed=f"127.0.0.1:{free_port()}") for argument in arguments]

    done = fleetfuse(*arguments, check=False, cwd=tmp_path)

    assert (done.returncode, words in done.stderr) == (status, True), done.stderr
    assert list(tmp_path.iterdir()) == []


def run_demo(store, **options):
    said = fleetfuse(
        "demo", "--seconds", 150, "--pace", 50, "--vehicles", 3, "--store", store, **options
    ).stdout
    solutions = eval(said.splitlines()[-1], {"pl": pl})
    assert solutions["vehicle_id"].n_unique() == 3
    assert solutions.select("vehicle_id", "time").is_unique().all()
    assert solutions.height > 4490
    assert "against the truth" in said
    assert "The map is at http://127.0.0.1:" in said
    assert "filter_diverged raised" in said
    assert "filter_diverged cleared" in said
    return said


def test_the_demo_runs_through_kafka(tmp_path):
    require_kafka()

    assert "Starting a local Apache Kafka" in run_demo(tmp_path)


def test_without_java_the_demo_says_so_runs_in_process_and_can_run_again(tmp_path):
    bare = {name: value for name, value in os.environ.items() if name != "JAVA_HOME"} | {"PATH": ""}

    for _ in range(2):
        assert "without Kafka, in process: a local Kafka needs Java" in run_demo(tmp_path, env=bare)


def test_the_demo_keeps_off_other_data(tmp_path):
    (tmp_path / "raw").mkdir()

    assert fleetfuse("demo", "--store", tmp_path, "--seconds", 1, check=False).returncode == 2
    assert (tmp_path / "raw").exists()


def test_the_broker_says_ready_has_the_topics_and_stops_cleanly(tmp_path):
    require_kafka()
    port = free_port()
    command = [*COMMAND, "broker", "--port", str(port), "--data-dir", tmp_path / "käfka data"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as broker:
        try:
            assert "ready" in broker.stdout.readline()
            servers = ("--bootstrap-servers", f"127.0.0.1:{port}")
            assert "fleet.imu: 8" in fleetfuse("topics", "--check", *servers).stdout
            assert "Sent" in fleetfuse("simulate", "--vehicles", 2, "--seconds", 5, *servers).stdout
            assert "another --port" in fleetfuse(*command[3:], check=False).stderr
        finally:
            broker.send_signal(signal.SIGTERM)
        assert broker.wait(60) == 0


def test_the_package_runs_as_a_module():
    said = subprocess.check_output([sys.executable, "-m", "fleetfuse", "--version"], text=True)

    assert said == fleetfuse("--version").stdout
