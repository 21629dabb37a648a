import os
import signal
from contextlib import nullcontext

import pytest
from hypothesis import settings

from fleetfuse.streams.kafka.broker import LocalBroker
from tests.harness import selection
from tests.harness.cluster import Cluster, require_kafka

settings.register_profile("quick", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("quick")

# The tests start hundreds of short processes. Java's optimiser and BLAS's threads only slow those.
os.environ.setdefault("JAVA_TOOL_OPTIONS", "-XX:TieredStopAtLevel=1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

# A child inherits an ignored signal, but not a handler. Tests send SIGHUP, under `nohup` too.
if signal.getsignal(signal.SIGHUP) is signal.SIG_IGN:
    signal.signal(signal.SIGHUP, lambda *_: None)


@pytest.hookimpl(tryfirst=True)  # before `-m` selects
def pytest_collection_modifyitems(items):
    for item in items:
        if selection.needs_a_server(item):
            item.add_marker("server")
        if selection.is_quick(item):
            item.add_marker("quick")
    items.sort(key=selection.start_rank)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    with selection.forbidding_servers() if selection.is_quick(item) else nullcontext():
        return (yield)


pytest_runtest_setup = pytest_runtest_call  # fixtures run under the same guard


@pytest.fixture(autouse=True)
def no_outside_settings(monkeypatch):
    for name in os.environ:
        if name.startswith(("FLEETFUSE_", "AWS_")) and name != "FLEETFUSE_CACHE_DIR":
            monkeypatch.delenv(name)


@pytest.fixture(scope="session")
def broker(tmp_path_factory):
    require_kafka()
    with LocalBroker(tmp_path_factory.mktemp("kafka")) as running:
        yield running


@pytest.fixture
def cluster(broker, tmp_path):
    """Topics, a group and a store of this test's own."""
    with Cluster(broker, tmp_path) as own:
        yield own
