"""`make quick` leaves out what starts a server or a subprocess, and refuses what slips in."""

import multiprocessing
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from tests.harness.cluster import Cluster, fleetfuse
from tests.harness.loopback import start_worker
from tests.harness.s3 import Server
from tests.harness.selection import LONGEST_FILES, forbidding_servers, is_quick, leads_to_a_starter


def run_a_command_indirectly():
    return [fleetfuse(name) for name in ("config",)]


def run_a_process():
    process = multiprocessing.get_context("spawn").Process()
    process.start()
    process.join()


def listen():
    with socket.socket() as server:
        server.bind(("127.0.0.1", 0))
        server.listen()


@pytest.mark.parametrize(
    ("thing", "starts"),
    [(run_a_command_indirectly, True), (Cluster, True), (Server, True), (start_worker, False)],
)
def test_code_is_followed_to_what_it_starts(thing, starts):
    assert leads_to_a_starter(thing, set()) == starts


@pytest.fixture
def command():
    return run_a_command_indirectly


def test_a_fixture_that_can_run_a_command_makes_its_test_not_quick(command, request):
    assert not is_quick(request.node)


@pytest.mark.server
@pytest.mark.parametrize(
    "start",
    [
        lambda: subprocess.run([sys.executable, "-c", ""], check=True),
        run_a_process,
        listen,
    ],
    ids=["subprocess", "multiprocessing", "server"],
)
def test_the_guard_fails_a_test_that_starts_something(start):
    with pytest.raises(pytest.fail.Exception, match="mark it"), forbidding_servers():
        start()


def test_the_files_that_start_first_exist():
    assert not [name for name in LONGEST_FILES if not (Path(__file__).parents[1] / name).is_file()]
