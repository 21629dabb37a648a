"""Which tests `make quick` runs, and in which order test files start.

A test gets the marker `server` if its code, or that of its fixtures, leads to one of `STARTERS`.
That cannot see what the product or a library starts. So a quick test runs under a guard, which
fails it and asks for the marker if it starts a server or a subprocess all the same.
"""

import inspect
import multiprocessing.process
import socket
import subprocess
from contextlib import contextmanager
from types import CodeType

import pytest

from fleetfuse.streams.kafka.broker import LocalBroker

STARTERS = {"subprocess", "socket", "socketserver", "http.server", "werkzeug.serving"}
STARTERS |= {"playwright.sync_api", "distributed", LocalBroker.__module__}
NOT_QUICK = ("server", "slow", "soak")
# Longest first, so that no pytest worker starts a long file when the others are nearly done.
LONGEST_FILES = (
    "streams/backfill/test_backfill.py",
    "streams/kafka/test_security.py",
    "faults/test_rebalancing.py",
    "faults/test_crashes.py",
    "streams/service/test_pipeline.py",
    "faults/test_store_outages.py",
    "streams/cli/test_cli.py",
    "streams/store/test_commands.py",
    "streams/serve/test_restarts.py",
    "streams/report/test_report.py",
    "project/test_docs.py",
    "streams/web/test_map.py",
    "faults/test_damage.py",
)
GUARDED = (
    (subprocess.Popen, "__init__"),
    (multiprocessing.process.BaseProcess, "start"),
    (socket.socket, "listen"),
)


def _names_in(code):
    nested = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*map(_names_in, nested))


def leads_to_a_starter(thing, seen):
    """Follow the global names that the tests' own functions and classes use."""
    if inspect.ismodule(thing):
        return thing.__name__ in STARTERS
    thing = inspect.unwrap(thing) if callable(thing) else thing
    if not (inspect.isfunction(thing) or inspect.isclass(thing)) or thing in seen:
        return False
    seen.add(thing)
    if not thing.__module__.startswith("tests."):
        return thing.__module__ in STARTERS
    if inspect.isclass(thing):
        used = [*thing.__bases__, *vars(thing).values()]
    else:
        used = map(thing.__globals__.get, _names_in(thing.__code__))
    return any(leads_to_a_starter(each, seen) for each in used)


def needs_a_server(item):
    fixtures = (
        each.func for named in item._fixtureinfo.name2fixturedefs.values() for each in named
    )
    seen = set()
    return any(leads_to_a_starter(function, seen) for function in (item.function, *fixtures))


def is_quick(item):
    return not any(map(item.get_closest_marker, NOT_QUICK))


def start_rank(item):
    name = item.nodeid.partition("::")[0].removeprefix("tests/")
    return LONGEST_FILES.index(name) if name in LONGEST_FILES else len(LONGEST_FILES)


@contextmanager
def forbidding_servers():
    """Fails at the block's end, because Dask hangs on an exception while it starts a server."""
    started = []

    def noting(start):
        def note(*arguments, **options):
            started.append(start.__qualname__)
            return start(*arguments, **options)

        return note

    with pytest.MonkeyPatch.context() as monkeypatch:
        for owner, name in GUARDED:
            monkeypatch.setattr(owner, name, noting(getattr(owner, name)))
        yield
    if started:
        pytest.fail(f"a quick test called {started[0]}; mark it `@pytest.mark.server`")
