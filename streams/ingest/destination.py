"""Where ingest puts what it accepts."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from fleetfuse.schemas.errors import FleetfuseError

MOST_VALUE_BYTES = 1_000_000  # of a message; by default a broker takes 1 MiB with its overhead


class Outgoing(NamedTuple):
    topic: str  # without the prefix: one of `INPUT_TOPICS`, or "rejected"
    value: bytes
    headers: Sequence[tuple[str, bytes]] = ()


class UnavailableError(FleetfuseError):
    """The messages may or may not have been written. Sending them again later is safe."""


class ClosedTopicError(UnavailableError):
    """One topic is missing or forbidden, while the others work."""


class Destination(Protocol):
    @property
    def not_ready(self) -> str:
        """Why nothing can be written now, or empty."""

    async def write(self, vehicle_id: str, messages: Sequence[Outgoing]) -> None:
        """Return once all are safe. Raises `UnavailableError`, or `Refusal` if one is too large."""
