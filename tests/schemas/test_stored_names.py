"""A field cannot be added or renamed without a decision about its stored name."""

import dataclasses

import msgspec
import pytest

from fleetfuse.schemas import stored_names
from fleetfuse.schemas.receivers.stream import Receiver
from fleetfuse.streams.backfill.plan import Request
from fleetfuse.streams.store.layout import Identity
from fleetfuse.streams.worker.outbox import OutboxMessage


def field_names(record):
    return [field.name for field in dataclasses.fields(record)]


def test_every_field_of_a_stored_record_has_a_stored_name():
    assert list(stored_names.BACKFILL_REQUEST.values()) == field_names(Request)
    assert list(stored_names.STORE_IDENTITY.values()) == field_names(Identity)
    assert tuple(stored_names.OUTBOX_MESSAGE.values()) == OutboxMessage._fields


def test_a_renamed_field_of_a_receiver_keeps_its_stored_name():
    assert msgspec.to_builtins(Receiver(most_undated=7))["patience"] == 7
    assert msgspec.convert({"patience": 7}, Receiver).most_undated == 7


def test_a_struct_cannot_be_defined_with_a_field_that_has_no_stored_name():
    with pytest.raises(KeyError, match="new"):
        msgspec.defstruct("Changed", ["new"], rename=stored_names.key_of({"stored": "old"}))
