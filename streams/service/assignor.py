"""Sharing partitions between workers so that a rebalance moves as few as it can."""

import contextlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import msgspec
from aiokafka.coordinator.protocol import (
    ConsumerProtocolMemberAssignment,
    ConsumerProtocolMemberMetadata,
)

from fleetfuse.schemas import stored_names


class Claim(msgspec.Struct, rename=stored_names.key_of(stored_names.SUBSCRIPTION)):
    """What a worker tells the group's leader."""

    held: list[int] = []  # the partitions that it has in memory
    # Kafka starts a rebalance for a member that is not the leader only if this message changes.
    partitions: int = 0
    requests: int = 0  # for a rebalance


def share(partitions: int, held: Mapping[str, Iterable[int]]) -> dict[str, list[int]]:
    """Even shares, in which each member keeps as many as it can of those that it holds."""
    free = dict.fromkeys(range(partitions))
    wanted = {member: [n for n in numbers if n in free] for member, numbers in held.items()}
    members = sorted(wanted, key=lambda member: (-len(wanted[member]), member))
    least, larger = divmod(partitions, len(members))
    quotas = {member: least + (rank < larger) for rank, member in enumerate(members)}
    shares: dict[str, list[int]] = {member: [] for member in members}
    for keeping in (True, False):
        for member in members:
            for number in wanted[member] if keeping else list(free):
                if number in free and len(shares[member]) < quotas[member]:
                    shares[member].append(number)
                    del free[number]
    return {member: sorted(numbers) for member, numbers in shares.items()}


def _held(user_data: bytes | None) -> list[int]:
    with contextlib.suppress(msgspec.DecodeError):
        return msgspec.json.decode(user_data or b"", type=Claim).held
    return []


class StickyAssignor:
    """Gives one worker the same partition numbers of every topic, which aiokafka's does not."""

    # A group agrees on an assignor by name. Workers with Kafka's range assignor can so be members
    # too, as during an upgrade; it also keeps a partition's topics together.
    name, version = "range", 0

    def __init__(self, held: Callable[[], list[int]], partitions: Callable[[], int]) -> None:
        self._held, self._partitions = held, partitions
        self.requests = 0
        self._shared = 0  # the number of partitions that the last assignment shared out

    def is_outdated(self) -> bool:
        """Whether partitions were added since.

        aiokafka's leader looks for that too, but a static one no longer does after a restart.
        """
        return 0 < self._shared < self._partitions()

    def metadata(self, topics: Iterable[str]) -> Any:
        self._shared = 0
        user_data = msgspec.json.encode(Claim(self._held(), self._partitions(), self.requests))
        return ConsumerProtocolMemberMetadata(self.version, sorted(topics), user_data)

    def assign(self, cluster: Any, members: Mapping[str, Any]) -> dict[str, Any]:
        topics = {topic for member in members.values() for topic in member.subscription}
        counts = {topic: len(cluster.partitions_for_topic(topic) or ()) for topic in topics}
        partitions = max(counts.values())
        shares = share(partitions, {name: _held(m.user_data) for name, m in members.items()})
        return {
            name: ConsumerProtocolMemberAssignment(
                self.version,
                [(t, [n for n in shares[name] if n < counts[t]]) for t in member.subscription],
                str(partitions).encode(),
            )
            for name, member in members.items()
        }

    def on_assignment(self, assignment: Any) -> None:
        told = assignment.user_data or b""
        self._shared = int(told) if told.isdigit() else self._partitions()
