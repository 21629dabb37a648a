"""Making sure of the put-if-absent on which every commit and lease rests."""

import secrets

from fleetfuse.schemas.errors import FleetfuseError
from fleetfuse.streams.store.objects import Store


def require_put_if_absent(store: Store) -> None:
    """Some imitations of S3 take the condition and ignore it. Two owners would then both commit."""
    name = f"_state/probe-{secrets.token_hex(8)}"
    store.create(name, b"1", durable=False)
    try:
        overwritten = store.create(name, b"2", durable=False)
    finally:
        store.delete(name)
    if overwritten:
        raise FleetfuseError(
            f"{store.location} ignores put-if-absent, so two workers could both publish the same "
            "rows; use a folder, or a provider and version with conditional writes (If-None-Match)"
        )
