"""The data folder: its lock, and the small files that last from one run to the next."""

import contextlib
import fcntl
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from fleetfuse.schemas.errors import FleetfuseError, InputError

MARK = "serve.lock"  # locked while the folder is served; it also shows whose folder this is
SECRET_BYTES = 24


def try_lock(file: IO[str]) -> bool:
    """The lock lasts until every process that has this open file has closed it or died."""
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def note_process(file: IO[str], pid: int | None) -> None:
    file.truncate(0)
    print(pid or "", file=file, flush=True)


def noted_process(file: IO[str]) -> int | None:
    file.seek(0)
    return int(text) if (text := file.read().strip()).isdecimal() else None


class DataFolder:
    def __init__(self, path: Path) -> None:
        self.path = path.resolve()
        self.store, self.kafka = self.path / "store", self.path / "kafka"
        self.config = self.path / "serve.toml"
        self.instructions = self.path / "phone.txt"
        self.ingest_port = self.path / "ingest-port"
        self.ingest_secret, self.map_token = self.path / "ingest-secret", self.path / "map-token"

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Create the folder if need be, and keep any other `serve` out of it."""
        with contextlib.ExitStack() as stack:
            try:
                self.path.mkdir(0o700, parents=True, exist_ok=True)  # positions are personal data
                self._refuse_anothers_files()
                mark = stack.enter_context((self.path / MARK).open("a+", errors="replace"))
                if not try_lock(mark):
                    raise FleetfuseError(
                        f"another fleetfuse serve (process {noted_process(mark)}) is using "
                        f"{self.path}; stop it, or choose another --data-dir"
                    )
                note_process(mark, os.getpid())
            except OSError as error:
                why = "it is a file" if self.path.is_file() else error.strerror
                raise InputError(f"cannot keep data in {self.path}: {why}") from None
            yield

    def _refuse_anothers_files(self) -> None:
        if (self.path / MARK).exists():
            return
        for path in (self.store, self.kafka, self.config, self.instructions):
            if path.exists():
                raise InputError(
                    f"{path} exists, and fleetfuse serve did not make it; choose another --data-dir"
                )

    def read(self, path: Path) -> str:
        """Empty if there is no such file."""
        try:
            return path.read_text("utf-8", "replace").strip()
        except FileNotFoundError:
            return ""
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}") from None

    def write(self, path: Path, text: str) -> None:
        """Whole or not at all, also in a power cut, and for this user's eyes only."""
        draft = path.with_name(f".{path.name}.draft")
        try:
            draft.unlink(missing_ok=True)
            descriptor = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
            with open(descriptor, "w", encoding="utf-8", errors="surrogateescape") as file:
                print(text, file=file, flush=True)
                os.fsync(file)
            draft.replace(path)
        except OSError as error:
            raise FleetfuseError(f"{path}: cannot be written: {error.strerror}") from None

    def secret(self, path: Path) -> str:
        """The one in this file, which is generated the first time."""
        if not (secret := self.read(path)):
            self.write(path, secret := secrets.token_urlsafe(SECRET_BYTES))
        return secret
