"""Waiting samples that are kept in the store instead of in memory and in every checkpoint."""

import zlib
from collections.abc import Callable, Iterable
from typing import Any

from fleetfuse.fusion.ordering.queues import Spill
from fleetfuse.streams.runtime import logs
from fleetfuse.streams.store import layout
from fleetfuse.streams.store.commit_log import RETAINED
from fleetfuse.streams.store.objects import Store


class Spills:
    """Each commit writes at most one spill file, which is deleted once no checkpoint needs it."""

    def __init__(
        self, store: Store, last_needed: dict[str, int], on_damage: Callable[[], None]
    ) -> None:
        self.last_needed = last_needed  # for each file, the last checkpoint that refers to it
        self._store = store
        self._on_damage = on_damage
        self._name, self._unwritten = "", bytearray()

    def begin(self, commit_name: str) -> None:
        self._name, self._unwritten = f"{layout.WAITING}/{commit_name}.samples", bytearray()

    def keep(self, samples: bytes) -> dict[str, Any]:
        address = {"name": self._name, "start": len(self._unwritten), "size": len(samples)}
        self._unwritten += samples
        return {**address, "checksum": zlib.crc32(samples)}

    def file(self) -> list[tuple[str, bytearray]]:
        return [(self._name, self._unwritten)] if self._unwritten else []

    def written(self) -> None:
        self.begin("")

    def unneeded(self, spills: Iterable[Spill], sequence: int) -> list[str]:
        self.last_needed |= {spill.address["name"]: sequence for spill in spills}
        names = [name for name, last in self.last_needed.items() if last <= sequence - RETAINED]
        for name in names:
            del self.last_needed[name]
        return names

    def fetch(self, spill: Spill) -> bytes:
        name, start, size = (spill.address[key] for key in ("name", "start", "size"))
        if name == self._name:
            return bytes(self._unwritten[start : start + size])
        samples = bytes(self._store.get(name, (start, size)) or b"")
        if zlib.crc32(samples) == spill.address["checksum"]:
            return samples
        detail = "going on without these samples; raw/ still has them for a backfill"
        logs.error("waiting_samples_damaged", name=self._store.url(name), detail=detail)
        self._on_damage()
        return b""
