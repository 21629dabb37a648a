"""The first demo compiles the filter while Maven fetches Kafka. Scripts play Java and Maven."""

import sys

import psutil
import pytest

from fleetfuse.streams.kafka.broker import NoBrokerError, kafka_command
from tests.harness.cluster import wait_until


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Puts a program on a path that has only Java."""

    def install(name, code):
        (tmp_path / name).write_text(f"#!{sys.executable}\nimport os, sys, time\n{code}")
        (tmp_path / name).chmod(0o755)

    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("FLEETFUSE_CACHE_DIR", str(tmp_path / "cache"))
    install("java", """print('version "17"', file=sys.stderr)""")
    return install


def test_other_work_is_done_during_the_fetch_which_happens_once(install, tmp_path):
    done = tmp_path / "done"
    install("mvn", f"while not os.path.exists({str(done)!r}): time.sleep(0.01)\nos.mkdir('jars')")

    assert kafka_command(done.touch) == kafka_command(pytest.fail)


def test_ctrl_c_ends_maven_and_leaves_no_part_of_kafka(install, tmp_path):
    install("mvn", "os.makedirs(f'jars/{os.getpid()}'); time.sleep(60)")
    started = []

    def interrupt():
        started.extend(wait_until(lambda: list(tmp_path.glob("cache/kafka/*/jars/*")), "Maven"))
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        kafka_command(interrupt)
    assert not psutil.pid_exists(int(started[0].name))
    assert list(tmp_path.glob("cache/kafka/*")) == []


def test_a_missing_or_failing_maven_is_named(install):
    with pytest.raises(NoBrokerError, match="needs Maven"):
        kafka_command()
    install("mvn", "sys.exit('no route to the repository')")
    with pytest.raises(NoBrokerError, match="could not fetch Kafka: no route"):
        kafka_command()
