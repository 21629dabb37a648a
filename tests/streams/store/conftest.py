import logging
import threading

import pytest
from typer.testing import CliRunner

from fleetfuse.schemas.errors import FleetfuseError, InputError
from fleetfuse.streams.cli import app
from tests.harness.fleets import drives, gateway_messages
from tests.harness.loopback import play_messages, retimed, start_worker
from tests.harness.s3 import Bucket, Server


@pytest.fixture(scope="session")
def s3_server():
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = Server()
    threading.Thread(target=server.http.serve_forever, args=(0.05,), daemon=True).start()
    yield server
    server.http.shutdown()


@pytest.fixture
def bucket(s3_server, monkeypatch, no_outside_settings):
    """This process's environment leads to it."""
    s3_server.awake = threading.Event()
    own = Bucket(s3_server)
    for name, value in own.environment.items():
        monkeypatch.setenv(name, value)
    yield own
    s3_server.faults, s3_server.requests, s3_server.ignores_conditions = [], [], False
    s3_server.awake.set()


@pytest.fixture(scope="session")
def fleet():
    return {name: drives(3, 60)[name] for name in ("v1", "v2")}


@pytest.fixture(scope="session")
def written(fleet, tmp_path_factory):
    """A small store with files to merge, in which ten of v2's fixes came late."""
    store, messages = tmp_path_factory.mktemp("written"), gateway_messages(fleet)

    def due(_, message):
        held = (message.vehicle_id, message.sensor) == ("v2", "gnss")
        return 59 if held and 10e6 <= message.due_us < 20e6 else message.due_us / 1e6

    broker = start_worker(store)
    play_messages(broker, sorted(retimed(messages, due), key=lambda m: m.due_us), commit_every=80)
    broker.close()
    return store


@pytest.fixture
def cli():
    """Runs a command in this process, and gives all that it says. Any other exception escapes."""

    def run(*arguments, status=0):
        handlers = logging.root.handlers[:]
        result = CliRunner().invoke(app, list(map(str, arguments)))
        logging.root.handlers[:] = handlers  # the command's own writes to a stream that is closed
        said, failure = result.output, result.exception
        if isinstance(failure, FleetfuseError):
            said += f"error: {failure}"
        elif failure and not isinstance(failure, SystemExit):
            raise failure
        assert (2 if isinstance(failure, InputError) else result.exit_code) == status, said
        return said

    return run
