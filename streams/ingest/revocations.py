"""Which tokens have been revoked: one small object for each, so that no write undoes another."""

import os
import re
from pathlib import Path

from fleetfuse.schemas.errors import FleetfuseError
from fleetfuse.streams.runtime.settings import Settings
from fleetfuse.streams.store.objects import Store

FOLDER = "_state/revocations"
_NAME = re.compile(r"([0-9a-f]+)-([0-9]+)")  # a token's holder and generation


class Revocations:
    def __init__(self, settings: Settings) -> None:
        self.location = settings.revocation_store or settings.store
        self._must_exist = settings.revocation_store is not None  # a store is made on first use
        self._bucket = Store(self.location) if "://" in self.location else None
        self.poll_seconds = 5.0 if self._bucket else 0.5  # S3 charges for each listing

    def _names(self) -> list[str]:
        if self._bucket:
            return [name.rpartition("/")[2] for name in self._bucket.names(FOLDER)]
        folder = Path(self.location, FOLDER)
        try:
            return os.listdir(folder)
        except OSError as error:
            is_lost = self._must_exist and not os.path.isdir(self.location)
            if isinstance(error, FileNotFoundError) and not is_lost:
                return []
            raise FleetfuseError(
                f"cannot list the revoked tokens in {folder}: {error.strerror}; "
                "check revocation_store"
            ) from None

    def generations(self) -> dict[str, int]:
        """The oldest valid generation of each holder that has had a token revoked."""
        valid: dict[str, int] = {}
        for match in filter(None, map(_NAME.fullmatch, self._names())):
            valid[match[1]] = max(valid.get(match[1], 0), int(match[2]) + 1)
        return valid

    def add(self, holder: str, generation: int) -> None:
        store = self._bucket or Store(self.location, create=True)
        store.put(f"{FOLDER}/{holder}-{generation}", b"revoked\n")
