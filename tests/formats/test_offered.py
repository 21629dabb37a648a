"""Every later release offers all that a release offered."""

from pathlib import Path

import pytest

import fleetfuse
from fleetfuse.streams.cli import app
from tests.formats.offered import gone

RELEASED = Path(__file__).with_name("offered-0a1a826.txt")


@pytest.mark.server
def test_nothing_that_was_offered_has_gone():
    assert gone(RELEASED) == []


@pytest.mark.server
def test_a_lost_command_or_a_renamed_argument_is_noticed(monkeypatch):
    monkeypatch.setattr(app, "registered_groups", app.registered_groups[1:])
    monkeypatch.setattr(fleetfuse.Tracker, "restore", lambda data, settings=None: None)

    assert {
        "command fleetfuse fuse: --smooth takes no value",
        "python Tracker.restore: saved may be given by name",
    } < set(gone(RELEASED))
